"""Least-squares Monte Carlo."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_real, check_choice, check_constraint, check_memory
from torchfgmc._common.parameters import float64_device
from torchfgmc.calendars.dates import Time
from torchfgmc.contracts import Contract
from torchfgmc.contracts.exercise.base import number
from torchfgmc.market import MarketModel, Spot
from torchfgmc.market.model import Form
from torchfgmc.market.simulation import Observation, Simulation
from torchfgmc.pricing.engine import Engine
from torchfgmc.pricing.exercise.problem import Expectations, FirstOrder, Problem, terms_of
from torchfgmc.pricing.exercise.regression import RegressionPolicy, Sample
from torchfgmc.pricing.exercise.result import ExerciseResult, make_result
from torchfgmc.pricing.exercise.volumes import VolumeGrid
from torchfgmc.processes.grid import chunks, path_range
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

_LEAST_PATHS = 100
_FITTING_STREAM = 4

Source = Callable[[range], Sample]


class LeastSquaresMonteCarlo(Engine):
    """Prices a ``Swing`` or a ``Storage`` under any model, or on paths of your own.

    It fits a policy on one set of paths and values it on another, so the value is too low but for its standard error.

    Args:
        n_paths: For the valuation, which takes them in chunks.
        seed: From 0 to 2^64 - 1; None draws one from torch's generator at each use.
        n_fit_paths: For the regressions, which hold them all at once.
        levels: If the terms have no exact volume grid, it has from this many levels to twice as many.
        chunk_size: Valuation paths at a time; by default, about 100 MB of them.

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
    ) -> None:
        self.n_paths = len(path_range(as_count("n_paths", n_paths, 2)))
        self.seed = None if seed is None else resolve_seed(seed)
        self.n_fit_paths = as_count("n_fit_paths", n_fit_paths, _LEAST_PATHS)
        self.levels = as_count("levels", levels, 2)
        self.chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
        if self.levels > 10_000:
            raise ValueError(f"levels must be at most 10,000, but got {levels!r}.")

    def price(self, contract: Contract, model: MarketModel) -> ExerciseResult:
        problem, seed = Problem.of(contract, model), resolve_seed(self.seed)
        assert problem.model is not None
        model, times = problem.model, problem.terms.times
        if problem.is_log and min(model._tail_rates(problem.commodity)) <= 2:
            warnings.warn(
                "p_plus is not above 2, so the spot has infinite variance, and the regressions and the standard error "
                "may mislead. Use a lighter upper tail, or DynamicProgramming.",
                RuntimeWarning,
                stacklevel=2,
            )
        with torch.no_grad():
            simulation = Simulation(model, times)
            spot = Observation(model, Spot(getattr(contract, "commodity", None)), times)
            level, exposures = model._affine(torch.cat([times.new_zeros(1), times[:-1]]), times, problem.commodity)

        def source(stream: int) -> Source:
            def draw(paths: range) -> Sample:
                factors = simulation.factors(Uniforms(seed, stream), paths)
                inputs = [spot(factors, times), *(factors if len(factors) > 1 else [])]
                states = torch.stack([x.T for x in inputs], 1)
                shift = torch.zeros_like(states[:, 0])
                for x, start, exposure in zip(factors, model._starts(), exposures, strict=True):
                    shift[0] += start * exposure[0]
                    shift[1:].addcmul_(x.T[:-1], exposure[1:, None])
                foreseen = shift.exp_().mul_(level[:, None]) if problem.is_log else shift.add_(level[:, None])
                return Sample(states, foreseen.neg_().add_(states[:, 0]))

            return draw

        others = [
            value
            for name, value in model.named_parameters().items()
            if name not in ("rate", "x0") and not name.endswith(".prices")
        ]
        n_inputs = 1 if len(model.factors) == 1 else 1 + len(model.factors)
        return self._solve(
            problem, source(_FITTING_STREAM), self.n_fit_paths, source(0), self.n_paths, n_inputs, others
        )

    def price_paths(
        self,
        contract: Contract,
        spot: Any,
        factors: Any = None,
        *,
        rate: float = 0.0,
        form: Form = "additive",
        valuation_date: Time | None = None,
    ) -> ExerciseResult:
        """Price on independent paths of your own: a random ``n_fit_paths``, or half if fewer, fit, and the rest value.

        Args:
            spot: ``[paths, times]``, at the contract's times. Their mean stands for the forward curve.
            factors: ``[paths, times, factors]``, anything else that is known at each time and foretells prices.
            rate: The continuously compounded interest rate, a year.
            form: Whether a date's delta shifts its prices ('additive') or scales them ('log').
            valuation_date: Needed for a contract with dates.
        """
        check_choice("form", form, ("log", "additive"))
        terms, spot = terms_of(contract, valuation_date), _as_paths("spot", spot)
        if spot.shape[1:] != (len(terms),) or len(spot) < 2 * _LEAST_PATHS:
            raise ValueError(
                f"spot must be [paths, times], with at least {2 * _LEAST_PATHS} paths and the contract's {len(terms)} "
                f"times, but has shape {list(spot.shape)}."
            )
        factors = spot[..., None][..., :0] if factors is None else _as_paths("factors", factors)
        if factors.ndim != 3 or factors.shape[:2] != spot.shape:
            raise ValueError(f"factors must be [{len(spot)}, {len(terms)}, factors], but is {list(factors.shape)}.")
        if form == "log":
            check_constraint("spot, with form='log',", spot, constraints.positive)
        device = float64_device(spot.device)
        discount = torch.exp(-number("rate", rate, constraints.real) * terms.times).to(device)
        forward = spot.detach().to(device).mean(0, dtype=torch.float64)
        generator = torch.Generator("cpu").manual_seed(resolve_seed(self.seed))
        order = torch.randperm(len(spot), generator=generator, device="cpu")

        def source(rows: Tensor) -> Source:
            def take(paths: range) -> Sample:
                inputs = [x[rows[paths.start : paths.stop]].to(device).double() for x in (spot[..., None], factors)]
                return Sample(torch.cat(inputs, -1).permute(1, 2, 0).contiguous())

            return take

        n_fit, problem = (
            min(self.n_fit_paths, len(spot) // 2),
            Problem(terms.to(device), forward, discount, form == "log"),
        )
        fitting, valuing = source(order[:n_fit]), source(order[n_fit:])
        return self._solve(problem, fitting, n_fit, valuing, len(spot) - n_fit, 1 + factors.shape[-1], [spot, factors])

    def _solve(
        self,
        problem: Problem,
        fitting: Source,
        n_fit: int,
        valuing: Source,
        n: int,
        n_inputs: int,
        others: list[Tensor],
    ) -> ExerciseResult:
        grid, forward, discount = VolumeGrid(problem.terms, self.levels), problem.forward, problem.discount
        per_path = 2 * len(forward) * (n_inputs + 1) + 4 * len(grid.levels) + 2 * (n_inputs + 6) ** 2
        check_memory(f"n_fit_paths={n_fit:,}", 8.0 * n_fit * per_path, forward.device, "Lower it, or use fewer times.")
        per_path += 12 * grid.size[1]
        size, parts = chunks(range(n), self.chunk_size, per_path // 3)
        check_memory(f"chunk_size={size:,}", 8.0 * size * per_path, forward.device, "Lower it.")
        with torch.no_grad():
            policy = RegressionPolicy(problem, grid, fitting(range(n_fit)))
            sums, hedge, total, squares, centre = forward.new_zeros(3, len(forward)), 0.0, 0.0, 0.0, None
            for part in parts:
                outcome = policy.follow(valuing(part))
                cash, sums, hedge = (
                    outcome.cash - outcome.hedge,
                    sums + outcome.sums,
                    hedge + outcome.hedge.sum().item(),
                )
                centre = cash.mean() if centre is None else centre
                total, squares = total + (cash - centre).sum().item(), squares + (cash - centre).square().sum().item()
        expected = Expectations(*(sums / n))
        value = (expected.cash + expected.slope * (forward - forward.detach())) @ discount - hedge / n
        stderr = math.sqrt(max(squares - total**2 / n, 0.0) / (n - 1) / n)
        value, intrinsic = FirstOrder.apply(value, *others), problem.intrinsic(grid)
        return make_result(problem, expected, policy.boundary, value, intrinsic, stderr=stderr, n_paths=n)


def _as_paths(name: str, paths: Any) -> Tensor:
    tensor = as_real(name, paths)
    check_constraint(name, tensor, constraints.real)
    return tensor
