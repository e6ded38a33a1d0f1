"""Least-squares Monte Carlo."""

import warnings
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_number, as_real, check_choice, check_constraint, check_memory
from torchfgmc._common.parameters import Device
from torchfgmc.calendars.calendar import Calendar
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import ControlProblem, LevelProblem
from torchfgmc.market import MarketModel
from torchfgmc.market.curves import RateCurve, as_rate
from torchfgmc.market.dynamics import discount_factors
from torchfgmc.market.factor_dynamics import narrowed
from torchfgmc.market.links import LINKS, Form
from torchfgmc.pricing.engine import device_name
from torchfgmc.pricing.exercise.problem import NO_DECISIONS, SEES_THE_DAY, ExerciseProblem, control_problem_of
from torchfgmc.pricing.exercise.result import ExerciseResult
from torchfgmc.pricing.exercise.sampled import Policy, SampledEngine
from torchfgmc.pricing.exercise.sources import PathSource, StoredPaths
from torchfgmc.processes.options import path_range
from torchfgmc.sampling.uniforms import resolve_seed

_FIT_PATHS = 20_000
_FIT_VALUES = 25 * 10**6  # over all the paths, when no engine is named
_VALUED_DATES = 2 * 10**7  # likewise
_LEAST_PATHS = 100
# A long contract under several factors gets hedges, and then needs fewer paths for a smaller error.
_LONG = 200  # decisions
_HEDGES = 3
_HEDGED_FIT_PATHS = 3000
_HEDGED_TOLERANCE = 0.002


class LeastSquaresMonteCarlo(SampledEngine):
    """Prices a contract with decisions under any model, or on paths of your own.

    It fits a policy on one set of paths and values it on another, so the value is too low but for its standard error.

    Args:
        n_paths: For the valuation, which takes them in chunks.
        seed: From 0 to 2^64 - 1; None draws one from torch's generator at each use.
        n_fit_paths: For the regressions, which hold them all at once.
        levels: If the terms have no exact volume grid, it has from this many levels to twice as many.
        chunk_size: Valuation paths at a time; by default, about 150 MB of them.
        device: Where the paths are drawn and the results go. The regressions run on the CPU.
        hedges: Forwards on each price, for delivery at even steps up to the last decision, that serve as control
            variates beside the spot. With several factors, 3 of them can cut the standard error several times.
        tolerance: Stop after any fifth of ``n_paths``, if the standard error is within this share of the value.
        distributed: Share the valuation's chunks between the ranks, once torch.distributed has a process group.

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
        n_fit_paths: float = _FIT_PATHS,
        levels: int = 50,
        chunk_size: float | None = None,
        device: Device | None = None,
        hedges: int = 0,
        tolerance: float | None = None,
        distributed: bool = True,
    ) -> None:
        self.n_paths = len(path_range(as_count("n_paths", n_paths, 2)))
        self.seed = None if seed is None else resolve_seed(seed)
        self.n_fit_paths = as_count("n_fit_paths", n_fit_paths, _LEAST_PATHS)
        self.device = device_name(device)
        self.levels = as_count("levels", levels, 2)
        self.chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
        self.hedges = as_count("hedges", hedges, 0, most=12)
        self.tolerance = None if tolerance is None else as_number("tolerance", tolerance, constraints.unit_interval)
        self.distributed = distributed
        if self.levels > 10_000:
            raise ValueError(f"levels must be at most 10,000, but got {levels!r}.")

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        terms = contract.as_control_problem(model.timeline)
        return NO_DECISIONS if terms is None else SEES_THE_DAY if terms.sees_round_trip else None

    def sized_for(self, contract: Contract, model: MarketModel) -> Self:
        """With fewer paths for a contract of many decisions, so that it fits in memory and in a minute."""
        terms = control_problem_of(contract, model.timeline)
        self.n_fit_paths = min(self.n_fit_paths, affordable_fit_paths(terms, model))
        self.n_paths = min(self.n_paths, max(_VALUED_DATES // len(terms), 10 * _LEAST_PATHS))
        if isinstance(terms, LevelProblem) and len(terms) >= _LONG and _n_states(terms, model) > 1:
            self.hedges = _HEDGES
            self.n_fit_paths = min(self.n_fit_paths, _HEDGED_FIT_PATHS)
            self.tolerance = _HEDGED_TOLERANCE
        return self

    def policy(self, problem: ExerciseProblem, paths: PathSource, n_paths: int | None = None) -> Policy:
        from torchfgmc.pricing.exercise.regression import RegressionPolicy  # loads Numba
        from torchfgmc.pricing.exercise.states import grid_of

        if problem.model is not None:
            dynamics = problem.model.prepare(validate=False)
            if any(dynamics.tail_index(dynamics.commodity(price.commodity)) <= 2 for price in problem.terms.prices):
                warnings.warn(
                    "p_plus is not above 2, so the spot has infinite variance, and the regressions and the standard "
                    "error may mislead. Use a lighter upper tail, or DynamicProgramming.",
                    RuntimeWarning,
                    stacklevel=3,
                )
        grid = grid_of(problem.terms, self.levels)
        n = n_paths or self.n_fit_paths
        per_path = len(problem.terms) * sum(map(len, paths.fitting(range(1)))) + 4 * grid.most_nodes + 300
        check_memory(f"n_fit_paths={n:,}", 8.0 * n * per_path, problem.forward.device, "Lower it, or use fewer times.")
        return RegressionPolicy(problem, grid, map(paths.fitting, self.parts(problem, range(n))), n)

    def price_paths(
        self,
        contract: Contract,
        spot: Any,
        factors: Any = None,
        *,
        rate: float | RateCurve = 0.0,
        form: Form = "additive",
        valuation_date: Time | None = None,
        calendar: Calendar | str | None = None,
    ) -> ExerciseResult:
        """Price on independent paths of your own: a random ``n_fit_paths``, or half if fewer, fit, and the rest value.

        Args:
            spot: ``[paths, times]``, at the contract's times. Their mean stands for the forward curve.
            factors: ``[paths, times, factors]``, anything else that is known at each time and foretells prices.
                Without them, running means of the spot are used if they foretell anything, and a warning says so.
            rate: The continuously compounded interest rate, a year, or a ``RateCurve``.
            form: Whether a date's delta shifts its prices ('additive') or scales them ('log').
            valuation_date: Needed for a contract with dates.
            calendar: The market's time zone and holidays.
        """
        check_choice("form", form, LINKS)
        timeline = Timeline(valuation_date, calendar)
        terms = control_problem_of(contract, timeline)
        spot = _as_paths("spot", spot)
        if spot.shape[1:] != (len(terms),) or len(spot) < 2 * _LEAST_PATHS:
            raise ValueError(
                f"spot must be [paths, times], with at least {2 * _LEAST_PATHS} paths and the contract's {len(terms)} "
                f"times, but has shape {list(spot.shape)}."
            )
        if len(terms.prices) > 1 or terms.sees_round_trip:
            raise ValueError(
                "price_paths takes a contract on one price that is decided a time at a time. For the best plan on each "
                "of your paths, use torchfgmc.dispatch."
            )
        factors = None if factors is None else _as_paths("factors", factors)
        if factors is not None and (factors.ndim != 3 or factors.shape[:2] != spot.shape):
            raise ValueError(f"factors must be [{len(spot)}, {len(terms)}, factors], but is {list(factors.shape)}.")
        if LINKS[form].floor >= 0:
            check_constraint(f"spot, with form={form!r},", spot, constraints.positive)
        dates = (terms.spot_paid_at, terms.fixed_paid_at)
        discounts = [discount_factors(as_rate(rate, timeline), times).detach().cpu() for times in dates]
        if discounts[0].ndim != 1:
            raise ValueError(f"rate must be one number or one RateCurve, but got {rate!r:.80}.")
        forward = spot.detach().cpu().mean(0, dtype=torch.float64)[:, None]
        problem = ExerciseProblem(terms, forward, discounts[0], discounts[1], [LINKS[form]], device=spot.device)
        n_fit = min(self.n_fit_paths, len(spot) // 2)
        paths = StoredPaths(spot, factors, n_fit, resolve_seed(self.seed))
        with torch.no_grad():
            policy = self.policy(problem, paths, n_fit)
        return self.valued(problem, policy, paths, len(spot) - n_fit, [spot] if factors is None else [spot, factors])


def affordable_fit_paths(terms: ControlProblem, model: MarketModel) -> int:
    """As many as fit in about 200 MB."""
    per_path = len(terms) * (2 * len(terms.prices) + _n_states(terms, model))
    return min(max(_FIT_VALUES // per_path, 5 * _LEAST_PATHS), _FIT_PATHS)


def _n_states(terms: ControlProblem, model: MarketModel) -> int:
    return narrowed(model.prepare(validate=False), [price.commodity for price in terms.prices]).n_states


def _as_paths(name: str, paths: Any) -> Tensor:
    tensor = as_real(name, paths)
    check_constraint(name, tensor, constraints.real)
    return tensor
