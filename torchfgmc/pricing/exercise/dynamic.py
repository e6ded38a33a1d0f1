"""Dynamic programming on exact transition laws."""

import math
import warnings

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_memory
from torchfgmc._common.parameters import Device
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.market import Dynamics, MarketModel
from torchfgmc.pricing.engine import Engine, device_name
from torchfgmc.pricing.exercise.boundary import Boundary
from torchfgmc.pricing.exercise.chain import Chain
from torchfgmc.pricing.exercise.lattice import FactorLaw
from torchfgmc.pricing.exercise.problem import NO_DECISIONS, ExerciseProblem, FirstOrder
from torchfgmc.pricing.exercise.result import ExerciseResult, make_result
from torchfgmc.pricing.exercise.volumes import VolumeGrid

_NODES = {1: (48, 96, 192, 384, 768, 1536), 2: (32, 46, 64, 90, 128, 180, 256)}  # a factor, by the number of factors
_LEVELS = (16, 32, 64, 128, 256, 512, 1024)
_FIRST_ESTIMATE = 3  # grids that are always solved: two alone may agree by chance
_MOST_BYTES = 1.2e9  # of decisions and transition matrices; no finer grid is tried beyond it
_MOST_MOVES = 5e9  # likewise, of moves compared
_STATES_A_MOVE = 200  # listing a move costs about as much as comparing it in this many states


def _driving(dynamics: Dynamics, terms: ControlProblem) -> dict[int, Tensor]:
    """The loadings, ``[times]`` or ``[1]``, of the factors that move the price, by position."""
    loadings = dynamics.loadings(terms.times, dynamics.commodity(terms.commodity))
    return {i: loading for i, loading in enumerate(loadings) if loading.any()}


class DynamicProgramming(Engine):
    """Prices a ``Swing`` or a ``Storage`` by backward induction, under one or two independent factors.

    It refines its grids until ``result.error`` is within ``tolerance``, and warns if it reaches its limits first.
    The value has first derivatives in every parameter of the model.

    Args:
        tolerance: Relative to the value, or to 0.1% of the largest volume at the mean forward if that is more.
        device: Where the results go. The induction runs on the CPU.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0, rate=0.05)
    >>> bermudan = fg.Swing(strike=30.0, times=[0.25, 0.5, 0.75, 1.0], max_rights=1, kind="put")
    >>> result = fg.price(bermudan, model, fg.DynamicProgramming(tolerance=1e-3))
    >>> bool(result.error < 1e-3 * result.value), result.boundary["exercise"].shape
    (True, torch.Size([4, 2]))
    """

    def __init__(self, tolerance: float = 5e-4, *, device: Device | None = None) -> None:
        self.tolerance = as_number("tolerance", tolerance, constraints.interval(1e-6, 0.1))
        self.device = device_name(device)

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        terms = contract.as_control_problem(model.timeline)
        if terms is None:
            return NO_DECISIONS
        dynamics = model.prepare(validate=False)
        if dynamics.affine is None:
            return "the model's prices depend on more than a weighted sum of its factors"
        used, correlated = _driving(dynamics, terms), dynamics.affine.factors.correlated
        if len(used) > 2:
            return f"the model has {len(used)} factors, and the limit is 2"
        if correlated and len(used.keys() & set(correlated.positions)) > 1:
            return "the model's factors are correlated"
        return None

    def price(self, contract: Contract, model: MarketModel) -> ExerciseResult:
        problem, dynamics = ExerciseProblem.of(contract, self.placed(model)), model.prepare()
        if reason := self.obstacle(contract, model):
            raise ValueError(f"DynamicProgramming cannot take this model: {reason}. Use LeastSquaresMonteCarlo.")
        assert dynamics.affine is not None
        factors, times = dynamics.affine.factors.factors, dynamics.state_times(problem.terms.times)
        used = _driving(dynamics, problem.terms)
        if not used:
            raise ValueError("The commodity's loadings are all 0, so its price is certain. Give it a factor.")
        laws = [FactorLaw(factors[i], loadings, times, problem.form) for i, loadings in used.items()]
        sizes = _NODES[len(laws)]

        grid = VolumeGrid(problem.terms, _LEVELS[_FIRST_ESTIMATE - 1])
        self._check_fits(grid, laws, sizes[_FIRST_ESTIMATE - 1])
        volume_error = 0.0
        if not grid.is_exact:
            grid, volume_error = self._refine_volumes(problem, laws, sizes)

        values: list[float] = []
        for size in sizes:
            if len(values) >= _FIRST_ESTIMATE and not _is_affordable(grid, laws, size):
                break
            may_be_last = len(values) + 1 >= _FIRST_ESTIMATE
            choices: list[Tensor] = []
            chain, boundary = Chain(problem, laws, size), Boundary(grid)
            values.append(chain.solve(grid, choices, boundary) if may_be_last else chain.solve(grid))
            allowed = self._allowed(problem, values[-1])
            if may_be_last and _error(values, sizes[1] / sizes[0]) <= max(allowed - volume_error, allowed / 2):
                break

        self._check_fits(grid, laws, sizes[len(values) - 1])
        expected = chain.follow(grid, choices)
        error = _error(values, sizes[1] / sizes[0]) + volume_error
        error += (chain.mismatch * problem.discount * expected.slope).sum().abs().item()
        if not error <= allowed:
            warnings.warn(
                f"The value {values[-1]:.6g} has an estimated error of {error:.2g}, above the {allowed:.2g} that "
                f"tolerance={self.tolerance:g} allows, and the grids are at their limit. Raise the tolerance, or check "
                "with LeastSquaresMonteCarlo.",
                RuntimeWarning,
                stacklevel=2,
            )
        value = FirstOrder.apply(problem.present_value(expected.cash, expected.takings))
        return make_result(problem, expected, boundary, value, problem.intrinsic(grid), error=error)

    def _allowed(self, problem: ExerciseProblem, value: float) -> float:
        notional = (problem.terms.upper.max() * problem.forward.abs().mean()).item()
        return self.tolerance * max(abs(value), 1e-3 * notional, 1e-9)

    def _refine_volumes(
        self, problem: ExerciseProblem, laws: list[FactorLaw], sizes: tuple[int, ...]
    ) -> tuple[VolumeGrid, float]:
        """The volume grid and its error, found on the coarsest lattice."""
        with torch.no_grad():
            chain = Chain(problem, laws, sizes[0])
        values: list[float] = []
        for size in _LEVELS:
            finer = VolumeGrid(problem.terms, size)
            if len(values) >= _FIRST_ESTIMATE and not _is_affordable(finer, laws, sizes[_FIRST_ESTIMATE - 1]):
                break
            grid = finer
            values.append(chain.solve(grid))
            if len(values) >= _FIRST_ESTIMATE and _error(values, 2) <= self._allowed(problem, values[-1]) / 2:
                break
        return grid, _error(values, 2)

    @staticmethod
    def _check_fits(grid: VolumeGrid, laws: list[FactorLaw], size: int) -> None:
        is_taped = any(law.requires_grad for law in laws)
        check_memory(
            f"{len(grid.terms):,} decisions over {len(grid.levels):,} levels{' with a gradient' * is_taped}",
            _bytes(grid, laws, size) * (60 if is_taped else 1),
            grid.levels.device,
            "Use fewer times or factors, or LeastSquaresMonteCarlo.",
        )


def _error(values: list[float], refinement: float) -> float:
    """The last change, or what the one before predicts for it at second order, if that is more."""
    return max(abs(values[-1] - values[-2]), abs(values[-2] - values[-3]) / refinement**2)


def _bytes(grid: VolumeGrid, laws: list[FactorLaw], size: int) -> float:
    return grid.size[0] * size ** len(laws) + sum(8.0 * size**2 * len(law.jumps) for law in laws)


def _is_affordable(grid: VolumeGrid, laws: list[FactorLaw], size: int) -> bool:
    work = math.prod(grid.size) * (size ** len(laws) + _STATES_A_MOVE)
    return _bytes(grid, laws, size) < _MOST_BYTES and work < _MOST_MOVES
