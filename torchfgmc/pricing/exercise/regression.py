"""An exercise policy from regressions of the next date's value on today's state."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc.pricing.exercise.boundary import Boundary
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.volumes import VolumeGrid, best_moves

_SPOT_KNOTS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)  # quantiles
_FACTOR_KNOTS = (0.05, 0.25, 0.5, 0.75, 0.95)
_PATHS_FOR_KNOTS = 4096


class Basis:
    """Linear splines in the spot and in each factor, and their products in pairs. States are ``[inputs, paths]``."""

    def __init__(self, state: Tensor) -> None:
        self.mean, deviation = state.mean(1, keepdim=True), state.std(1, keepdim=True)
        self._scale = torch.where(deviation > 1e-12 * self.mean.abs(), 1 / deviation, 0.0)
        ordered = ((state[:, :_PATHS_FOR_KNOTS] - self.mean) * self._scale).sort(1).values
        places = [_SPOT_KNOTS, *[_FACTOR_KNOTS] * (len(state) - 1)]
        self._knots = [
            row[[int(share * len(row)) for share in shares], None] for row, shares in zip(ordered, places, strict=True)
        ]

    def __call__(self, state: Tensor) -> Tensor:
        """``[functions, paths]``."""
        z = (state - self.mean) * self._scale
        hinges = [(row - knots).relu_() for row, knots in zip(z, self._knots, strict=True)]
        return torch.cat([torch.ones_like(z[:1]), z, *hinges, *(z[i] * z[:i] for i in range(1, len(z)))])


class Sample(NamedTuple):
    """Some paths.

    Attributes:
        states: ``[times, inputs, paths]``, whose first input is the spot.
        surprises: ``[times, paths]``, the spot less its forward at the date before; None without a model.
    """

    states: Tensor
    surprises: Tensor | None = None


class Outcome(NamedTuple):
    """Paths under a policy.

    Attributes:
        cash: ``[paths]``, discounted.
        hedge: ``[paths]``, the gain on forwards held from date to date. It has mean 0, and most of the cash's noise.
        sums: ``[4, times]``, over the paths, of the fields of ``Expectations``.
    """

    cash: Tensor
    hedge: Tensor
    sums: Tensor


class RegressionPolicy:
    """Fitted backwards, for every volume level at once."""

    def __init__(self, problem: ExerciseProblem, grid: VolumeGrid, sample: Sample) -> None:
        states, surprises = sample
        self._hedges: list[Tensor] = []  # by date, the forwards to hold into it from each level
        self._problem, self._grid, self.boundary = problem, grid, Boundary(grid)
        self._fits: list[tuple[Basis, Tensor]] = []
        values = states.new_zeros(len(grid.nodes[-1]), states.shape[-1])
        for t in reversed(range(len(states))):
            basis = Basis(states[t])
            functions = basis(states[t])
            # The next surprise is no part of the policy, but as a regressor it takes the noise out of the others.
            noise = functions[:0] if surprises is None else surprises[t + 1 : t + 2]
            scale = noise.square().mean(1).sqrt().clamp(min=1e-150)
            regressors = torch.cat([functions, noise / scale[:, None]])
            fit = values @ regressors.T @ torch.linalg.pinv(regressors @ regressors.T, rtol=1e-11, hermitian=True)
            weights = fit[:, : len(functions)]
            self._fits.insert(0, (basis, weights))
            if len(noise):
                self._hedges.insert(0, fit[:, -1] / scale)
            values, _ = best_moves(grid.stage(t), states[t, 0], problem.discount[t], weights @ functions, False)
            ray = self._ray(states[t, :, :_PATHS_FOR_KNOTS])
            self.boundary.record(t, ray[0], weights @ basis(ray) / problem.discount[t])
        if surprises is not None:
            slope = (values - values.mean()) @ surprises[0] / surprises[0].square().sum().clamp(min=1e-300)
            self._hedges.insert(0, slope * (problem.terms.times[0].item() > 0))

    @staticmethod
    def _ray(state: Tensor) -> Tensor:
        """The mean state of each of 64 groups of paths, in order of spot."""
        groups = min(64, state.shape[1])
        order = state[0].argsort()[: state.shape[1] // groups * groups]
        return state[:, order].reshape(len(state), groups, -1).mean(-1)

    def follow(self, sample: Sample) -> Outcome:
        problem, grid, (states, surprises) = self._problem, self._grid, sample
        level = grid.nodes[0].expand(states.shape[-1])
        node, total, sums = torch.zeros_like(level, dtype=torch.long), torch.zeros_like(level), []
        hedge = torch.zeros_like(level)
        for t, (basis, weights) in enumerate(self._fits):
            if surprises is not None:
                hedge.addcmul_(self._hedges[t].index_select(0, node), surprises[t])
            spot, later = states[t, 0], basis(states[t]).T @ (weights.T / problem.discount[t])
            if grid.is_exact:  # the level is always on a node, whose moves are known
                stage = grid.stage(t)
                left, exposure, fixed = (x.index_select(0, node) for x in (stage.left, stage.exposure, stage.fixed))
                worth = later.gather(1, left)
            else:
                target, left, right, share, exposure, fixed = grid.moves(t, level)
                worth = later.gather(1, left).lerp_(later.gather(1, right), share)
            cash = torch.addcmul(fixed, exposure, spot[:, None])
            best = worth.add_(cash).max(1, keepdim=True).indices
            node, cash, exposure = (x.gather(1, best)[:, 0] for x in (left, cash, exposure))
            level = grid.nodes[t + 1].index_select(0, node) if grid.is_exact else target.gather(1, best)[:, 0]
            total += problem.discount[t] * cash
            slope = exposure @ problem.form.slope(spot, problem.forward[t])
            sums.append(torch.stack([cash.sum(), exposure @ spot, slope, level.sum()]))
        return Outcome(total, hedge, torch.stack(sums, 1))
