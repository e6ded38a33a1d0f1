"""Dynamic programming on exact transition laws."""

import warnings

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_number
from torchfgmc._common.parameters import CPU, Device
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.market import Dynamics, MarketModel
from torchfgmc.market.days import MeanObservation, PeriodMean
from torchfgmc.market.factor_dynamics import narrowed, why_not_affine
from torchfgmc.pricing.bumps import as_leaves, differentiable, jacobian
from torchfgmc.pricing.engine import Derivatives, Engine, device_name
from torchfgmc.pricing.exercise.gamma import gammas
from torchfgmc.pricing.exercise.lattice import FactorLaw
from torchfgmc.pricing.exercise.problem import NO_DECISIONS, SEES_THE_DAY, ExerciseProblem, terms_under
from torchfgmc.pricing.exercise.result import ExerciseResult

_MOST_CONVEXITY = 1e-4  # as a share of the price


def _driving(dynamics: Dynamics, terms: ControlProblem) -> dict[int, Tensor]:
    """The loadings, ``[times]`` or ``[1]``, of the factors that move the price, by position."""
    if isinstance(terms.prices[0], PeriodMean):
        shares, exposures = _within_days(dynamics, terms.prices[0], terms.times)
        loadings = [(shares * exposure).sum(-1) for exposure in exposures]
    else:
        loadings = dynamics.loadings(terms.times, dynamics.commodity(terms.commodity))
    return {i: loading for i, loading in enumerate(loadings) if loading.any()}


def _within_days(dynamics: Dynamics, mean: PeriodMean, times: Tensor) -> tuple[Tensor, list[Tensor]]:
    """``[times, hours]``: each hour's share in a move of the base price, and its exposure to each factor."""
    day = MeanObservation(dynamics, mean, times, times)
    shares = day.weights * day.forwards.level.detach() ** day.forwards.link.elasticity
    return shares / shares.sum(-1, keepdim=True), day.forwards.exposures


@torch.no_grad()
def _hours_move_apart(dynamics: Dynamics, terms: ControlProblem) -> bool:
    """Whether a base price is too far from the one exponential that the lattice would take it for."""
    mean = terms.prices[0]
    if not isinstance(mean, PeriodMean) or dynamics.series[dynamics.commodity(mean.commodity)].link.is_linear:
        return False
    shares, exposures = _within_days(dynamics, mean, terms.times)
    _, variances = dynamics.state_moments(terms.times)
    spreads = [(shares * (one - (shares * one).sum(-1, keepdim=True)) ** 2).sum(-1) for one in exposures]
    convexity = torch.stack([spread * variance for spread, variance in zip(spreads, variances, strict=True)]).sum(0) / 2
    return bool(convexity.max() > _MOST_CONVEXITY)


class DynamicProgramming(Engine):
    """Prices a contract with decisions by backward induction, if it has one price, of one or two independent factors.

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
        if terms.sees_round_trip:
            return SEES_THE_DAY
        if len(terms.prices) > 1:
            return f"its cash depends on {len(terms.prices)} prices, and the limit is 1"
        dynamics = narrowed(model.prepare(validate=False), [terms.commodity])
        if dynamics.affine is None:
            return why_not_affine(dynamics)
        terms = terms_under(terms, dynamics)
        if _hours_move_apart(dynamics, terms):
            return "a day's hours move by different shares, so their mean is no single exponential"
        used = _driving(dynamics, terms)
        correlated = dynamics.affine.factors.correlated
        if len(used) > 2:
            return f"the model has {len(used)} factors, and the limit is 2"
        if correlated and len(used.keys() & set(correlated.positions)) > 1:
            return "the model's factors are correlated"
        return None

    def price(self, contract: Contract, model: MarketModel) -> ExerciseResult:
        from torchfgmc.pricing.exercise.backward import Backward  # loads Numba

        problem = ExerciseProblem.of(contract, self.placed(model))
        dynamics = narrowed(model.prepare(), [problem.terms.commodity])
        if reason := self.obstacle(contract, model):
            raise ValueError(
                f"DynamicProgramming cannot take this: {reason}. Without an engine, torchfgmc.price picks one that can."
            )
        assert dynamics.affine is not None
        factors = dynamics.affine.factors.factors
        times = dynamics.state_times(problem.terms.times)
        used = _driving(dynamics, problem.terms)
        if not used:
            raise ValueError("The commodity's loadings are all 0, so its price is certain. Give it a factor.")
        laws = [FactorLaw(factors[i], loadings, times, problem.links[0]) for i, loadings in used.items()]
        return Backward(problem, laws, self.tolerance).result()

    def derivatives(self, contract: Contract, model: MarketModel) -> Derivatives:
        on_host = DynamicProgramming(self.tolerance, device=CPU)
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*the grids are at their limit")  # a gradient takes coarser ones
            leaves = as_leaves(model)
            first = jacobian(on_host.price(contract, leaves).value[None], differentiable(leaves))
        second = gammas(
            ExerciseProblem.of(contract, model), lambda one, _: on_host.price(contract, one).delta.sum()[None], 1
        )
        return Derivatives(
            self.price(contract, model), {name: slope[None] for name, slope in first.items()}, second, "lattice"
        )
