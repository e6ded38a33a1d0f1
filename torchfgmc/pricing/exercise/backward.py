"""Dynamic programming's choice of grids, and the error that is left."""

import math
import warnings

import numpy as np
import torch

from torchfgmc._common.checks import check_memory
from torchfgmc._common.figures import money
from torchfgmc.pricing.exercise.boundary import Boundary
from torchfgmc.pricing.exercise.chain import FactorChain
from torchfgmc.pricing.exercise.lattice import FactorLaw
from torchfgmc.pricing.exercise.problem import ExerciseProblem, FirstOrder
from torchfgmc.pricing.exercise.result import ExerciseResult, make_result
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.grid import StateGrid

_NODES = {1: (48, 96, 192, 384, 768, 1536), 2: (32, 46, 64, 90, 128, 180, 256)}  # a factor, by the number of factors
_NODES_FOR_LEVELS = {1: 32, 2: 18}
_FIRST_LEVELS, _MOST_LEVELS = 16, 8192
_FIRST_ESTIMATE = 3  # grids that are always solved: two alone may agree by chance
_MOST_BYTES = 5e8  # of decisions and transition matrices; no finer grid is tried beyond it
_MOST_STATES = 1e9  # likewise, of nodes by prices by dates
_STATES_A_LISTING = 30  # to list a node's moves costs about as much as to search them in this many states
_SAFETY = 3  # a kink that falls between nodes makes the lattices converge unevenly
_TAPED_BYTES = 30  # of each state, for a backward pass


class Backward:
    """The levels are refined on a coarse lattice of prices, and the lattice on few levels.

    Their errors add up, nearly, so what finer levels gain on the one is added to the value on the other.
    """

    def __init__(self, problem: ExerciseProblem, laws: list[FactorLaw], tolerance: float) -> None:
        self._problem = problem
        self._laws = laws
        self._tolerance = tolerance
        self._sizes = _NODES[len(laws)]
        self._is_taped = any(law.requires_grad for law in laws)

    def result(self) -> ExerciseResult:
        problem, sizes = self._problem, self._sizes
        grid = grid_of(problem.terms, _FIRST_LEVELS)
        self._check_fits(grid, sizes[_FIRST_ESTIMATE - 1])
        self._notional = grid.levels.max(initial=grid.step) * problem.forward.abs().mean().item()
        values: list[float] = []
        gain = volume_error = 0.0
        if not grid.is_exact:
            grid, gain, volume_error = self._refine_levels(grid)

        def lattice_error() -> float:
            return _error(values, sizes[1] / sizes[0])

        for size in sizes:
            if len(values) >= _FIRST_ESTIMATE and not self._is_affordable(grid, size):
                break
            may_be_last = len(values) + 1 >= _FIRST_ESTIMATE
            choices: dict[int, np.ndarray] = {}
            chain = FactorChain(problem, self._laws, size)
            boundary = Boundary(grid)
            values.append(chain.solve(grid, choices, boundary) if may_be_last else chain.solve(grid))
            allowed = self._allowed(values[-1])
            room = max(allowed - volume_error, allowed / 2)
            if may_be_last and lattice_error() <= room:
                break
        self._check_fits(grid, sizes[len(values) - 1])
        expected = chain.follow(grid, choices)
        del choices

        for size in sizes[len(values) :]:  # the value alone needs no memory for decisions
            if _SAFETY * lattice_error() <= room or grid.work * size ** len(self._laws) > 2 * _MOST_STATES:
                break
            with torch.no_grad():
                values.append(FactorChain(problem, self._laws, size).solve(grid))
            gain += values[-1] - values[-2]
        error = _SAFETY * lattice_error() + volume_error
        error += (chain.mismatch * problem.spot_discount * expected.slope[:, 0]).sum().abs().item()
        value = FirstOrder.apply(problem.present_value(expected.takings, expected.fixed) + gain)
        if not error <= allowed:
            warnings.warn(
                f"The value {money(value.item())} has an estimated error of {money(error, 2)}, above the "
                f"{money(allowed, 2)} "
                f"that tolerance={self._tolerance:g} allows, and the grids are at their limit. Raise the tolerance, or "
                "check with LeastSquaresMonteCarlo.",
                RuntimeWarning,
                stacklevel=3,
            )
        return make_result(problem, expected, value, boundary, error=error)

    def _allowed(self, value: float) -> float:
        return self._tolerance * max(abs(value), 1e-3 * self._notional, 1e-9)

    def _refine_levels(self, first: StateGrid) -> tuple[StateGrid, float, float]:
        """A grid, what the finest grid adds to that, and the error of the sum."""
        with torch.no_grad():
            chain = FactorChain(self._problem, self._laws, _NODES_FOR_LEVELS[len(self._laws)])
        grids = [first]
        values = [chain.solve(first)]
        size = 2 * _FIRST_LEVELS
        while size <= _MOST_LEVELS:
            grid = grid_of(self._problem.terms, size)
            if (
                len(values) >= _FIRST_ESTIMATE
                and grid.work * (math.prod(chain.shape) + _STATES_A_LISTING) > 4 * _MOST_STATES
            ):
                break
            grids.append(grid)
            values.append(chain.solve(grid))
            if len(values) >= _FIRST_ESTIMATE and _error(values, 2) <= self._allowed(values[-1]) / 2:
                break
            size *= 2
        chosen = next(i for i, value in enumerate(values) if abs(value - values[-1]) <= 4 * self._allowed(value))
        while chosen and not self._is_affordable(grids[chosen], self._sizes[_FIRST_ESTIMATE - 1]):
            chosen -= 1
        gain = values[-1] - values[chosen]
        return grids[chosen], gain, _error(values, 2) + abs(gain) / 20

    def _bytes(self, grid: StateGrid, size: int) -> float:
        per_state = _TAPED_BYTES if self._is_taped else 1
        return per_state * grid.n_nodes * size ** len(self._laws) + sum(
            8.0 * size**2 * len(law.jumps) for law in self._laws
        )

    def _is_affordable(self, grid: StateGrid, size: int) -> bool:
        fits = self._bytes(grid, size) < _MOST_BYTES * (3 if self._is_taped else 1)
        return fits and grid.work * size ** len(self._laws) < 4 * _MOST_STATES

    def _check_fits(self, grid: StateGrid, size: int) -> None:
        what = f"{len(grid.terms):,} decisions over {grid.most_nodes:,} levels{' with a gradient' * self._is_taped}"
        fix = "Use fewer times or factors, or LeastSquaresMonteCarlo."
        check_memory(what, self._bytes(grid, size), self._problem.forward.device, fix)


def _error(values: list[float], refinement: float) -> float:
    """The last change, or what the one before predicts for it at second order, if that is more."""
    return max(abs(values[-1] - values[-2]), abs(values[-2] - values[-3]) / refinement**2)
