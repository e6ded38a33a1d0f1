"""Dynamic programming's choice of grids, and the error that is left."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch

from torchfgmc._common.checks import check_memory
from torchfgmc._common.figures import money
from torchfgmc.pricing.exercise.boundary import Boundary
from torchfgmc.pricing.exercise.chain import FactorChain
from torchfgmc.pricing.exercise.lattice import FactorLaw
from torchfgmc.pricing.exercise.problem import ExerciseProblem, Expectations, FirstOrder
from torchfgmc.pricing.exercise.result import ExerciseResult, make_result
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.grid import StateGrid

_NODES = {1: (48, 96, 192, 384, 768, 1536), 2: (32, 46, 64, 90, 128, 180, 256)}  # a factor, by the number of factors
_NODES_FOR_LEVELS = {1: 32, 2: 18}
_QUICK_NODES_FOR_LEVELS = 9
_LONG = 150  # decisions
_STEP = 1e-4  # of the capacity: a rate that changes over less is a step
_FIRST_LEVELS, _MOST_LEVELS = 16, 8192
_FIRST_ESTIMATE = 3  # grids that are always solved: two alone may agree by chance
_MOST_BYTES = 5e8  # of decisions and transition matrices; no finer grid is tried beyond it
_MOST_STATES = 1e9  # likewise, of nodes by prices by dates
_STATES_A_LISTING = 30  # to list a node's moves costs about as much as to search them in this many states
_SAFETY = 3  # a kink that falls between nodes makes the lattices converge unevenly
_UNEVEN = 0.05  # of a gain, for how far the errors of the levels and of the lattice fail to add up
_TAPED_BYTES = 30  # of each state, for a backward pass


class _Solved(NamedTuple):
    chain: FactorChain
    boundary: Boundary
    expected: Expectations
    gain: float  # what the finest lattice adds to this one's value
    error: float  # of that sum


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
        problem = self._problem
        first = grid_of(problem.terms, _FIRST_LEVELS)
        self._check_fits(first, self._sizes[_FIRST_ESTIMATE - 1])
        self._notional = first.levels.max(initial=first.step) * problem.forward.abs().mean().item()
        for is_quick in [True, False] if self._may_be_quick(first) else [False]:
            found = self._solved(first, is_quick)
            expected = found.expected
            error = (
                found.error + (found.chain.mismatch * problem.spot_discount * expected.slope[:, 0]).sum().abs().item()
            )
            value = FirstOrder.apply(problem.present_value(expected.takings, expected.fixed) + found.gain)
            allowed = self._allowed(value.item())
            if error <= allowed:
                break
        if not error <= allowed:
            warnings.warn(
                f"The value {money(value.item())} has an estimated error of {money(error, 2)}, above the "
                f"{money(allowed, 2)} "
                f"that tolerance={self._tolerance:g} allows, and the grids are at their limit. Raise the tolerance, or "
                "check with LeastSquaresMonteCarlo.",
                RuntimeWarning,
                stacklevel=3,
            )
        return make_result(problem, expected, value, found.boundary, error=error)

    def _may_be_quick(self, first: StateGrid) -> bool:
        """Whether coarser grids are worth it, and safe: under step ratchets the two errors do not add up."""
        if len(self._laws) < 2 or first.is_exact or len(first.terms) < _LONG:
            return False
        return bool((first.terms.knots.diff() > _STEP * first.levels.max()).all())

    def _solved(self, first: StateGrid, is_quick: bool) -> _Solved:
        grid = first
        gain = volume_error = 0.0
        if not first.is_exact:
            n_nodes = _QUICK_NODES_FOR_LEVELS if is_quick else _NODES_FOR_LEVELS[len(self._laws)]
            grid, gain, volume_error = self._refine_levels(first, n_nodes)
        if is_quick and grid is not first:
            found = self._refine_lattice_apart(first, grid, volume_error)
        else:
            found = self._refine_lattice(grid, volume_error)
        return found._replace(gain=gain + found.gain, error=found.error + volume_error)

    def _refine_lattice(self, grid: StateGrid, volume_error: float) -> _Solved:
        values: list[float] = []
        for size in self._sizes:
            if len(values) >= _FIRST_ESTIMATE and not self._is_affordable(grid, size):
                break
            may_be_last = len(values) + 1 >= _FIRST_ESTIMATE
            choices: dict[int, np.ndarray] = {}
            chain = FactorChain(self._problem, self._laws, size)
            boundary = Boundary(grid)
            values.append(chain.solve(grid, choices, boundary) if may_be_last else chain.solve(grid))
            if may_be_last and self._lattice_error(values) <= self._room(values, volume_error):
                break
        self._check_fits(grid, self._sizes[len(values) - 1])
        expected = chain.follow(grid, choices)
        del choices  # the value alone needs no memory for decisions
        followed = values[-1]
        self._go_on(grid, values, volume_error)
        return _Solved(chain, boundary, expected, values[-1] - followed, _SAFETY * self._lattice_error(values))

    def _refine_lattice_apart(self, few: StateGrid, grid: StateGrid, volume_error: float) -> _Solved:
        """On few levels, since two factors by many levels is dear. Only one lattice then meets the whole ``grid``."""
        values: list[float] = []
        self._go_on(few, values, volume_error)
        chosen = next(i for i, value in enumerate(values) if abs(value - values[-1]) <= self._allowed(value) / 2)
        while chosen + 1 < len(values) and self._misses_the_mean(self._sizes[chosen], few, values[-1]):
            chosen += 1
        while chosen and not self._is_affordable(grid, self._sizes[chosen]):
            chosen -= 1
        self._check_fits(grid, self._sizes[chosen])
        choices: dict[int, np.ndarray] = {}
        chain = FactorChain(self._problem, self._laws, self._sizes[chosen])
        boundary = Boundary(grid)
        chain.solve(grid, choices, boundary)
        gain = values[-1] - values[chosen]
        error = _SAFETY * self._lattice_error(values) + _UNEVEN * abs(gain)
        return _Solved(chain, boundary, chain.follow(grid, choices), gain, error)

    @torch.no_grad()
    def _misses_the_mean(self, size: int, grid: StateGrid, value: float) -> bool:
        mismatch = FactorChain(self._problem, self._laws, size).mismatch.max().item()
        return mismatch * grid.levels.max() > self._allowed(value) / 4

    @torch.no_grad()
    def _go_on(self, grid: StateGrid, values: list[float], volume_error: float) -> None:
        """Adds the values on finer lattices, until their error is small enough or the work too great."""
        for size in self._sizes[len(values) :]:
            if len(values) >= _FIRST_ESTIMATE and (
                _SAFETY * self._lattice_error(values) <= self._room(values, volume_error)
                or grid.work * size ** len(self._laws) > 2 * _MOST_STATES
            ):
                break
            values.append(FactorChain(self._problem, self._laws, size).solve(grid))

    def _lattice_error(self, values: list[float]) -> float:
        return _error(values, self._sizes[1] / self._sizes[0])

    def _room(self, values: list[float], volume_error: float) -> float:
        """The error that the lattice may have."""
        allowed = self._allowed(values[-1])
        return max(allowed - volume_error, allowed / 2)

    def _allowed(self, value: float) -> float:
        return self._tolerance * max(abs(value), 1e-3 * self._notional, 1e-9)

    def _refine_levels(self, first: StateGrid, n_nodes: int) -> tuple[StateGrid, float, float]:
        """A grid, what the finest grid adds to that, and the error of the sum."""
        with torch.no_grad():
            chain = FactorChain(self._problem, self._laws, n_nodes)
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
        return grids[chosen], gain, _error(values, 2) + _UNEVEN * abs(gain)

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
