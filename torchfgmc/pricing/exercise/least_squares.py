"""Least-squares Monte Carlo."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_real, check_choice, check_constraint, check_memory
from torchfgmc._common.parameters import Device
from torchfgmc.calendars.calendar import Calendar
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts import Contract
from torchfgmc.market import MarketModel
from torchfgmc.market.curves import RateCurve, as_rate
from torchfgmc.market.dynamics import discount_factors
from torchfgmc.market.forms import FORMS, Form
from torchfgmc.pricing.engine import Engine, device_name
from torchfgmc.pricing.exercise.problem import (
    NO_DECISIONS,
    ExerciseProblem,
    Expectations,
    FirstOrder,
    control_problem_of,
)
from torchfgmc.pricing.exercise.regression import RegressionPolicy
from torchfgmc.pricing.exercise.result import ExerciseResult, make_result
from torchfgmc.pricing.exercise.sources import PathSource, SimulatedPaths, StoredPaths
from torchfgmc.pricing.exercise.volumes import VolumeGrid
from torchfgmc.processes.options import chunks, path_range
from torchfgmc.sampling.uniforms import resolve_seed

_LEAST_PATHS = 100


class LeastSquaresMonteCarlo(Engine):
    """Prices a ``Swing`` or a ``Storage`` under any model, or on paths of your own.

    It fits a policy on one set of paths and values it on another, so the value is too low but for its standard error.

    Args:
        n_paths: For the valuation, which takes them in chunks.
        seed: From 0 to 2^64 - 1; None draws one from torch's generator at each use.
        n_fit_paths: For the regressions, which hold them all at once.
        levels: If the terms have no exact volume grid, it has from this many levels to twice as many.
        chunk_size: Valuation paths at a time; by default, about 100 MB of them.
        device: Where the paths are drawn and the results go. The regressions run on the CPU.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel([fg.GaussianOU(b, 0.5) for b in (1, 5, 25)], forward_curve=30.0)
    >>> swing = fg.Swing(strike=30.0, times=[0.25, 0.5, 0.75, 1.0], max_rights=2)
    >>> result = fg.price(swing, model, fg.LeastSquaresMonteCarlo(n_paths=20_000, seed=0))
    >>> bool(result.stderr < 0.01 * result.value)
    True
    """

    def __init__(
        self,
        n_paths: float = 100_000,
        seed: int | None = None,
        *,
        n_fit_paths: float = 20_000,
        levels: int = 50,
        chunk_size: float | None = None,
        device: Device | None = None,
    ) -> None:
        self.n_paths = len(path_range(as_count("n_paths", n_paths, 2)))
        self.seed = None if seed is None else resolve_seed(seed)
        self.n_fit_paths = as_count("n_fit_paths", n_fit_paths, _LEAST_PATHS)
        self.device = device_name(device)
        self.levels = as_count("levels", levels, 2)
        self.chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
        if self.levels > 10_000:
            raise ValueError(f"levels must be at most 10,000, but got {levels!r}.")

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        return NO_DECISIONS if contract.as_control_problem(model.timeline) is None else None

    def price(self, contract: Contract, model: MarketModel) -> ExerciseResult:
        problem, dynamics = ExerciseProblem.of(contract, self.placed(model)), self.placed(model).prepare()
        if dynamics.tail_index(dynamics.commodity(problem.terms.commodity)) <= 2:
            warnings.warn(
                "p_plus is not above 2, so the spot has infinite variance, and the regressions and the standard error "
                "may mislead. Use a lighter upper tail, or DynamicProgramming.",
                RuntimeWarning,
                stacklevel=2,
            )
        with torch.no_grad():
            paths = SimulatedPaths(dynamics, problem.terms, resolve_seed(self.seed))
        supported = {"rate", "rate.zero_rates", "x0", *model.curve_parameters()}
        others = [value for name, value in model.named_parameters().items() if name not in supported]
        return self._solve(problem, paths, self.n_fit_paths, self.n_paths, others)

    def price_paths(
        self,
        contract: Contract,
        spot: Any,
        factors: Any = None,
        *,
        rate: float | RateCurve = 0.0,
        form: Form = "additive",
        valuation_date: Time | None = None,
        calendar: Calendar | None = None,
    ) -> ExerciseResult:
        """Price on independent paths of your own: a random ``n_fit_paths``, or half if fewer, fit, and the rest value.

        Args:
            spot: ``[paths, times]``, at the contract's times. Their mean stands for the forward curve.
            factors: ``[paths, times, factors]``, anything else that is known at each time and foretells prices.
            rate: The continuously compounded interest rate, a year, or a ``RateCurve``.
            form: Whether a date's delta shifts its prices ('additive') or scales them ('log').
            valuation_date: Needed for a contract with dates.
            calendar: The market's time zone and holidays.
        """
        check_choice("form", form, FORMS)
        timeline = Timeline(valuation_date, calendar)
        terms, spot = control_problem_of(contract, timeline), _as_paths("spot", spot)
        if spot.shape[1:] != (len(terms),) or len(spot) < 2 * _LEAST_PATHS:
            raise ValueError(
                f"spot must be [paths, times], with at least {2 * _LEAST_PATHS} paths and the contract's {len(terms)} "
                f"times, but has shape {list(spot.shape)}."
            )
        factors = spot[..., None][..., :0] if factors is None else _as_paths("factors", factors)
        if factors.ndim != 3 or factors.shape[:2] != spot.shape:
            raise ValueError(f"factors must be [{len(spot)}, {len(terms)}, factors], but is {list(factors.shape)}.")
        if FORMS[form].is_exponential:
            check_constraint("spot, with form='log',", spot, constraints.positive)
        dates = (terms.spot_paid_at, terms.fixed_paid_at)
        discounts = [discount_factors(as_rate(rate, timeline), times).detach().cpu() for times in dates]
        if discounts[0].ndim != 1:
            raise ValueError(f"rate must be one number or one RateCurve, but got {rate!r:.80}.")
        forward = spot.detach().cpu().mean(0, dtype=torch.float64)
        problem = ExerciseProblem(terms, forward, discounts[0], discounts[1], FORMS[form], device=spot.device)
        n_fit = min(self.n_fit_paths, len(spot) // 2)
        paths = StoredPaths(spot, factors, n_fit, resolve_seed(self.seed))
        return self._solve(problem, paths, n_fit, len(spot) - n_fit, [spot, factors])

    def _solve(
        self, problem: ExerciseProblem, paths: PathSource, n_fit: int, n: int, others: list[Tensor]
    ) -> ExerciseResult:
        """``others`` are the inputs in which the value has no gradient."""
        grid, forward = VolumeGrid(problem.terms, self.levels), problem.forward
        per_path = 2 * len(forward) * (paths.n_inputs + 1) + 4 * len(grid.levels) + 2 * (paths.n_inputs + 6) ** 2
        check_memory(f"n_fit_paths={n_fit:,}", 8.0 * n_fit * per_path, forward.device, "Lower it, or use fewer times.")
        per_path += 12 * grid.size[1]
        size, parts = chunks(range(n), self.chunk_size, per_path // 3)
        check_memory(f"chunk_size={size:,}", 8.0 * size * per_path, forward.device, "Lower it.")
        with torch.no_grad():
            policy = RegressionPolicy(problem, grid, paths.fitting(range(n_fit)))
            sums = forward.new_zeros(len(Expectations._fields), len(forward))
            hedge, total, squares, centre = 0.0, 0.0, 0.0, None
            for part in parts:
                outcome = policy.follow(paths.valuing(part))
                cash = outcome.cash - outcome.hedge
                centre = cash.mean() if centre is None else centre  # keeps the digits of the variance
                sums += outcome.sums
                hedge += outcome.hedge.sum().item()
                total += (cash - centre).sum().item()
                squares += (cash - centre).square().sum().item()
        expected = Expectations(*(sums / n))
        cash = expected.cash + expected.slope * (forward - forward.detach())
        value = problem.present_value(cash, expected.takings) - hedge / n
        stderr = math.sqrt(max(squares - total**2 / n, 0.0) / (n - 1) / n)
        value, intrinsic = FirstOrder.apply(value, *others), problem.intrinsic(grid)
        return make_result(problem, expected, policy.boundary, value, intrinsic, stderr=stderr, n_paths=n)


def _as_paths(name: str, paths: Any) -> Tensor:
    tensor = as_real(name, paths)
    check_constraint(name, tensor, constraints.real)
    return tensor
