"""The spot on the product of its factors' lattices, and a contract solved on it."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.progress import progress
from torchfgmc.contracts.control import locate
from torchfgmc.pricing.exercise import kronecker
from torchfgmc.pricing.exercise.boundary import Boundary
from torchfgmc.pricing.exercise.lattice import FactorLaw, Lattice
from torchfgmc.pricing.exercise.problem import ExerciseProblem, Expectations
from torchfgmc.pricing.exercise.states import loops
from torchfgmc.pricing.exercise.states.grid import FIXED, VOLUME, Moves, StateGrid
from torchfgmc.pricing.exercise.states.induction import best_moves, last_values
from torchfgmc.sampling.fused import in_threads

_SPOTS_AT_ONCE, _STEPS_AT_ONCE = 2**20, 16


class FactorChain:
    """One or two independent lattices. The spot is scaled so that its mean on them is the forward.

    Attributes:
        mismatch: ``[times]``, in prices: how far that scaling had to move the mean from the model's own.
    """

    def __init__(self, problem: ExerciseProblem, laws: list[FactorLaw], size: int) -> None:
        self._problem = problem
        self._lattices = [Lattice(law, size) for law in laws]
        self.shape = [len(lattice.nodes) for lattice in self._lattices]
        self._zeros = self._lattices[0].nodes.new_zeros(math.prod(self.shape))
        self._centre = torch.stack([self._centres(lattice) for lattice in self._lattices]).sum(0)
        self._forward = problem.forward[:, 0]
        self._block = max(_SPOTS_AT_ONCE // len(self._zeros), 1)
        forward = self._forward.detach()
        miss = (self._centre - sum(law.centre for law in laws)).detach()
        self.mismatch = (problem.links[0].moved(forward, miss) - forward).abs()

    def _centres(self, lattice: Lattice) -> Tensor:
        """``[times]``, of the lattice's share of the shock to the spot."""
        mass = torch.zeros_like(lattice.nodes)
        mass[lattice.origin] = 1
        masses = []
        for t in range(len(self._problem.terms)):
            mass = mass @ lattice.into(t)
            masses.append(mass)
        return self._problem.links[0].centre_of(lattice.law.share[:, None] * lattice.nodes, torch.stack(masses))

    def _spots(self, times: slice) -> Tensor:
        """``[times, states]``."""
        shocks = (lattice.law.share[times, None] * lattice.nodes for lattice in self._lattices)
        shock = functools.reduce(lambda x, y: (x[..., None] + y[:, None]).flatten(1), shocks)
        return self._problem.links[0].moved(self._forward[times, None], shock - self._centre[times, None])

    def _apply(self, matrices: list[Tensor], rows: Tensor) -> Tensor:
        """Each of ``rows [levels, states]`` times the Kronecker product of the matrices."""
        is_taped = any(part.requires_grad for part in (rows, *matrices)) and torch.is_grad_enabled()
        if len(matrices) == 2 and not is_taped and min(self.shape) >= kronecker.LEAST_NODES:
            parts = matrices[0].T, rows.reshape(-1, *self.shape), matrices[1]
            return torch.from_numpy(kronecker.between(*(part.detach().numpy() for part in parts))).flatten(1)
        product = rows.reshape(-1, self.shape[-1]) @ matrices[-1]
        if len(matrices) == 2:
            product = torch.bmm(matrices[0].T.expand(len(rows), -1, -1), product.reshape(-1, *self.shape))
        return product.reshape(len(rows), -1)

    @torch.no_grad()
    def solve(
        self, grid: StateGrid, choices: dict[int, np.ndarray] | None = None, boundary: Boundary | None = None
    ) -> float:
        """The value today. ``choices`` and ``boundary`` are filled in on the way."""
        problem, n_times = self._problem, len(grid.terms)
        # One block for all the choices, since many small ones between the large values would fragment the heap.
        room = None if choices is None else np.empty(grid.n_nodes * len(self._zeros), np.uint8)
        rays = self._rays() if boundary is not None and boundary.prices else None
        for t in progress(range(n_times)[::-1], f"{math.prod(self.shape):,} prices by {len(grid.levels):,} levels"):
            first = t // self._block * self._block
            if t == n_times - 1 or t == first + self._block - 1:
                spots = self._spots(slice(first, t + 1)).numpy()
                prices = np.stack([spots, np.ones_like(spots)], 1) * problem.discounts[first : t + 1]
            if t == n_times - 1:
                later = last_values(grid, prices[-1])
            if boundary is not None and rays is not None:
                spot, corners, weights = (part[t] for part in rays)
                on_ray = np.einsum("npc,pc->np", later[:, corners], weights, order="C")
                boundary.record(t, spot, on_ray, problem.discounts[t, :, 0])
            values, choice = best_moves(grid.stage(t), prices[t - first], later, room)
            if choices is not None and room is not None:
                choices[t], room = choice, room[choice.size :]
            later = self._apply([lattice.into(t).T for lattice in self._lattices], torch.from_numpy(values)).numpy()
        return float(later[0, self._origin])

    @property
    def _origin(self) -> int:
        return sum(lattice.origin * math.prod(self.shape[i + 1 :]) for i, lattice in enumerate(self._lattices))

    def _rays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each time, spots from 5 standard deviations below to 5 above, and the states and weights around each."""
        laws = [lattice.law for lattice in self._lattices]
        mean, variance, share = (
            torch.stack([getattr(law, name) for law in laws])[..., None] for name in ("mean", "variance", "share")
        )
        deviations = torch.sinh(torch.linspace(-2.3, 2.3, 33, dtype=mean.dtype, device=mean.device))
        points = mean + deviations * share * variance / (share**2 * variance).sum(0).sqrt().clamp(min=1e-150)
        index = torch.zeros_like(points[0, ..., None], dtype=torch.long)
        weight = torch.ones_like(points[0, ..., None])
        for lattice, x in zip(self._lattices, points, strict=True):
            left, right, between = locate(lattice.nodes, x.clamp_(lattice.nodes[0], lattice.nodes[-1]))
            index = torch.cat([index * len(lattice.nodes) + node[..., None] for node in (left, right)], -1)
            weight = torch.cat([weight * part[..., None] for part in (1 - between, between)], -1)
        spot = self._problem.links[0].moved(self._forward[:, None], (points * share).sum(0) - self._centre[:, None])
        return spot.numpy(), index.numpy(), weight.numpy()

    def follow(self, grid: StateGrid, choices: dict[int, np.ndarray]) -> Expectations:
        """Carry the joint law of level and factors forward under the choices, differentiably."""
        mass, parts = self._zeros[None].clone(), []
        mass[0, self._origin] = 1
        n_times = len(choices)
        flows = []
        levels = []
        for t in progress(range(n_times), "volumes"):
            mass = self._apply([lattice.into(t) for lattice in self._lattices], mass)
            nodes = grid.nodes(t + 1)
            mass, sums = _Carried.apply(mass, grid.stage(t), choices[t], len(nodes))
            if t == n_times - 1:
                sums = sums + torch.from_numpy(grid.settlement(nodes)).T @ mass
            flows.append(sums)
            levels.append(mass.detach().numpy().sum(1) @ nodes[:, 0])
            if len(flows) == _STEPS_AT_ONCE or t == n_times - 1:
                times = slice(t + 1 - len(flows), t + 1)
                sums = torch.stack(flows)
                spots, flows = self._spots(times), []
                slopes = self._problem.links[0].slope(spots, self._forward[times, None])
                parts.append(
                    torch.stack([sums[:, 0] * spots, sums[:, FIXED], sums[:, VOLUME], sums[:, 0] * slopes]).sum(-1)
                )
        takings, fixed, volume, slope = torch.cat(parts, 1)
        return Expectations(takings, fixed, volume, torch.from_numpy(np.array(levels)), slope[:, None])


class _Carried(torch.autograd.Function):
    """The mass at the next nodes, and the flows that it makes on the way. Both are linear in the mass."""

    @staticmethod
    def forward(ctx: Any, mass: Tensor, moves: Moves, choices: np.ndarray, n_nodes: int) -> tuple[Tensor, Tensor]:
        ctx.moves, ctx.choices = moves, choices
        moved = np.zeros((n_nodes, mass.shape[1]))
        sums = np.zeros((moves.flows.shape[2], mass.shape[1]))
        _carry(mass.detach().numpy(), moved, sums, moves, choices, False)
        return torch.from_numpy(moved), torch.from_numpy(sums)

    @staticmethod
    def backward(ctx: Any, moved: Tensor, sums: Tensor) -> tuple[Tensor | None, ...]:
        mass = np.zeros(ctx.choices.shape)
        _carry(mass, moved.contiguous().numpy(), sums.contiguous().numpy(), ctx.moves, ctx.choices, True)
        return torch.from_numpy(mass), None, None, None


def _carry(
    mass: np.ndarray, moved: np.ndarray, sums: np.ndarray, moves: Moves, choices: np.ndarray, is_adjoint: bool
) -> None:
    in_threads(
        lambda first, end: loops.carry(mass, moved, sums, first, end, moves, choices, is_adjoint),
        mass.shape[1],
        4 * mass.size,
    )
