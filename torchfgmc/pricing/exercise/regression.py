"""An exercise policy from regressions of the next date's value on today's state."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.progress import progress
from torchfgmc.pricing.exercise.basis import PATHS_FOR_KNOTS, Basis
from torchfgmc.pricing.exercise.boundary import Boundary
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.sources import Sample
from torchfgmc.pricing.exercise.states.grid import StateGrid
from torchfgmc.pricing.exercise.states.induction import OperatingPlan, best_moves, follow, last_values
from torchfgmc.sampling.fused import in_threads


class RegressionPolicy:
    """Fitted backwards, for every node of the grid at once, on the ``n_paths`` of some samples.

    Samples with fewer times than there are decisions are of the last ones, and so is the policy.

    Args:
        with_penalties: Also fit how each node's value moves with the surprises in each state, for a dual bound.
    """

    def __init__(
        self,
        problem: ExerciseProblem,
        grid: StateGrid,
        samples: Iterable[Sample],
        n_paths: int,
        with_penalties: bool = False,
    ) -> None:
        self._problem = problem
        self.grid = grid
        self.boundary = Boundary(grid)
        self._fits: dict[int, tuple[Basis, np.ndarray]] = {}
        self._hedges: dict[int, np.ndarray] = {}  # by date, the forwards to hold into it from each node
        self._penalties: dict[int, np.ndarray] = {}
        rows, n_inputs = _by_time(samples, n_paths)
        n_times = len(grid.terms)
        first = n_times - len(rows)
        values = last_values(grid, self._discounted(n_times - 1, rows[-1]))
        for t in progress(range(first, n_times)[::-1], "fitting"):
            now = t - first
            inputs = self._inputs(t, rows[now, :n_inputs])
            surprises = rows[now + 1 : now + 2, n_inputs:].reshape(-1, n_paths)
            basis = Basis(inputs)
            functions = basis(inputs)
            # The next surprise is no part of the policy, but as a regressor it takes the noise out of the others.
            weights, self._hedges[t + 1] = _regress(values, functions, surprises.T)
            self._fits[t] = (basis, weights)
            later = _product(weights, functions.T)
            if with_penalties and len(surprises):
                self._penalties[t + 1] = _regress(
                    values - later, functions[:, :0], _martingales(basis, functions, surprises)
                )[1]
            values = best_moves(grid.stage(t), self._discounted(t, rows[now]), later)[0]
            if grid.terms.triggers:
                ray = _ray(inputs[:, :PATHS_FOR_KNOTS])
                self.boundary.record(t, ray[0], weights @ basis(ray).T, problem.discounts[t, :, 0])
        so_far = rows[0, n_inputs:].T * (problem.terms.times[0].item() > 0)
        self._hedges[first] = _regress(values - values.mean(), np.empty((n_paths, 0)), so_far)[1]

    def _discounted(self, t: int, rows: np.ndarray) -> np.ndarray:
        discounts = self._problem.discounts[t]
        return np.vstack([rows[: len(discounts) - 1], np.ones(rows.shape[1])]) * discounts

    def _inputs(self, t: int, rows: np.ndarray) -> np.ndarray:
        """The first price gives way to the margin."""
        margin = self._problem.terms.margin[t]
        return rows if len(margin) == 1 else np.vstack([margin @ rows[: len(margin)], rows[1:]])

    def later(self, t: int, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value of the nodes after decision t, as ``follow`` takes it, from ``[prices and factors, paths]``."""
        basis, weights = self._fits[t]
        return weights, basis(self._inputs(t, known))

    def plan(self, sample: Sample) -> tuple[OperatingPlan, np.ndarray]:
        """And ``[times, paths]``, the gain on forwards held from date to date: of mean 0, and most of the noise."""

        def work(first: int, end: int) -> tuple[OperatingPlan, np.ndarray]:
            own = Sample(*([part[first:end] for part in parts] for parts in sample))
            rows, n_inputs = _by_time([own], end - first)
            plan = follow(self.grid, self._problem.discounted(own.prices), lambda t: self.later(t, rows[t, :n_inputs]))
            gains = np.zeros((len(rows), end - first))
            for k in range(rows.shape[1] - n_inputs):
                for t in range(len(rows)):
                    gains[t] += self._hedges[t][:, k].take(plan.nodes[t - 1] if t else 0) * rows[t, n_inputs + k]
            return plan, gains

        n = len(sample.prices[0])
        plans, gains = zip(*in_threads(work, n, 200 * n), strict=True)
        return OperatingPlan.join(list(plans)), np.hstack(gains)

    def penalty(self, sample: Sample) -> Callable[[int], np.ndarray]:
        """``[nodes, paths]`` for each decision. It has mean 0 for any holder who cannot see ahead."""
        rows, n_inputs = _by_time([sample], len(sample.prices[0]))

        def charge(t: int) -> np.ndarray:
            if not t:
                return self._hedges[0] @ rows[0, n_inputs:]
            basis = self._fits[t - 1][0]
            functions = basis(self._inputs(t - 1, rows[t - 1, :n_inputs]))
            return _product(self._penalties[t], _martingales(basis, functions, rows[t, n_inputs:]).T)

        return charge


def _by_time(samples: Iterable[Sample], n_paths: int) -> tuple[np.ndarray, int]:
    """``[times, rows, paths]``: the prices, the factors and the surprises; and how many come before the surprises."""
    rows, first = np.empty(0), 0
    for sample in samples:
        parts: Sequence[Tensor] = [*sample.prices, *sample.factors, *sample.surprises]
        if not first:
            rows = np.empty((parts[0].shape[1], len(parts), n_paths))
        for k, part in enumerate(parts):
            rows[:, k, first : first + len(part)] = part.detach().numpy().T
        first += len(parts[0])
    return rows, len(parts) - len(sample.surprises)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """On torch's threads, which NumPy's own would compete with."""
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()


def _regress(values: np.ndarray, functions: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of each, for every row of ``values [nodes, paths]``."""
    scale = np.sqrt(np.square(noise).mean(0)).clip(min=1e-150)
    regressors = torch.from_numpy(np.hstack([functions, noise / scale]))
    inverse = torch.linalg.pinv(regressors.T @ regressors, rtol=1e-11, hermitian=True)
    fit = (torch.from_numpy(values) @ regressors @ inverse).numpy()
    return np.ascontiguousarray(fit[:, : functions.shape[1]]), fit[:, functions.shape[1] :] / scale


def _martingales(basis: Basis, functions: np.ndarray, surprises: np.ndarray) -> np.ndarray:
    """``[paths, any]``: each surprise, times each of some functions of the state before it."""
    return np.hstack([functions[:, : basis.n_smooth] * surprise[:, None] for surprise in surprises])


def _ray(inputs: np.ndarray) -> np.ndarray:
    """The mean inputs of each of 64 groups of paths, in order of the first."""
    groups = min(64, inputs.shape[1])
    order = inputs[0].argsort()[: inputs.shape[1] // groups * groups]
    return np.ascontiguousarray(inputs[:, order].reshape(len(inputs), groups, -1).mean(-1))
