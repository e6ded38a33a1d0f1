"""The Fourier engine, and what it takes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU, Device
from torchfgmc.contracts import Contract, LinearIndex, PathContract
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, check_tolerance
from torchfgmc.market import Dynamics, MarketModel, Underlying
from torchfgmc.market.days import MeanObservation, PeriodMean
from torchfgmc.market.factor_dynamics import narrowed, why_not_affine
from torchfgmc.market.observation import deliveries_of, links_of, observe
from torchfgmc.market.underlyings import Deliveries
from torchfgmc.pricing.bumps import as_leaves, differentiable, jacobian, shifted_curve
from torchfgmc.pricing.engine import HAS_DECISIONS, BookResult, Derivatives, Engine, PriceResult, device_name, headline
from torchfgmc.pricing.fixings import Fixings, fixings_of, holding_of, under_model
from torchfgmc.pricing.fourier.baskets import Basket, basket_puts
from torchfgmc.pricing.fourier.integration import option_values
from torchfgmc.pricing.fourier.state import as_rows, state_of
from torchfgmc.pricing.fourier.under_regimes import RemainingMove, regime_block, regime_obstacle

_LONGEST_DEFAULT = 32 / 365  # of the delivery of a future whose options are approximated without being asked to
_LARGE_ERROR = 1e-3  # of the forward


class Fourier(Engine):
    """Prices without sampling error, to ``tolerance`` times the forward.

    It takes Europeans, digitals and strips on the spot, forwards and one-factor futures; geometric Asians; spreads
    struck at 0; and in the additive form, arithmetic Asians, futures options and spreads at any strike. Calls and
    puts on a future under several factors in the log form are approximated, and the result has their ``error``.
    Under regimes it takes European calls and puts, likewise with an ``error``, but only when it is asked for.
    It works on the CPU, and puts its results on ``device``, or else where the model is.

    Args:
        tolerance: From 1e-11 to 1e-3.
        device: Where the results go.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> round(fg.price(fg.European(strike=30.0, maturity=1.0), model, fg.Fourier()).value.item(), 4)
    4.2088
    """

    def __init__(self, tolerance: float = DEFAULT_TOLERANCE, *, device: Device | None = None) -> None:
        check_tolerance(tolerance)
        self.tolerance, self.device = tolerance, device_name(device)

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        return obstacle(contract, model)

    def is_default_for(self, contract: Contract, model: MarketModel) -> bool:
        # A large book is far cheaper on one set of paths.
        if contract.is_book or self.obstacle(contract, model):
            return False
        (part,) = holding_of(contract).contracts
        dynamics = narrowed(model.prepare(validate=False), [one.commodity for one in part.underlyings])
        if regime_block(dynamics):
            return False
        period = _basket_period(part.underlyings[0], dynamics)
        return period is None or bool(period.starts[-1] - period.starts[0] < _LONGEST_DEFAULT)

    def price(self, contract: Contract, model: MarketModel) -> PriceResult:
        self.check_takes(contract, model)
        holding = holding_of(contract)
        dynamics = self.placed(model).prepare()
        parts = []
        for part in under_model(holding.contracts, dynamics):
            index = part.declarations.index
            assert index is not None
            parts.append(index_value(index, part.underlyings, fixings_of(part, dynamics), dynamics, self.tolerance))

        def result(pick: Callable[[list[Tensor]], Tensor]) -> PriceResult:
            value = dynamics.result(pick([part.value for part in parts]))
            errors = [torch.zeros_like(part.value) if part.error is None else part.error for part in parts]
            is_exact = all(part.error is None for part in parts)
            return PriceResult(
                value, torch.zeros_like(value), error=None if is_exact else dynamics.result(pick(errors))
            )

        if not contract.is_book:
            return result(lambda columns: columns[0].reshape((*dynamics.batch_shape, *contract.shape)))
        quantities = holding.quantities.to(dynamics.device)
        each = result(lambda columns: torch.cat(columns, -1))
        total = result(lambda columns: torch.stack([one.sum(-1) for one in columns], -1) @ quantities)
        gross = result(lambda columns: torch.stack([one.sum(-1) for one in columns], -1) @ quantities.abs())
        return BookResult(each.value, each.stderr, error=each.error, total=replace(total, error=gross.error))

    def derivatives(self, contract: Contract, model: MarketModel) -> Derivatives:
        def columns(variant: MarketModel) -> Tensor:
            return headline(on_host.price(contract, variant)).value.reshape(*model.batch_shape, -1)

        value = headline(self.price(contract, model))
        on_host = Fourier(self.tolerance, device=CPU)
        with torch.enable_grad():
            leaves = as_leaves(model)
            first = jacobian(columns(leaves), differentiable(leaves))
            second = []
            for commodity, curve in enumerate(model.curves):
                shift = {"shift": curve.prices.new_zeros(model.batch_shape).requires_grad_()}
                slope = jacobian(columns(shifted_curve(model, commodity, shift["shift"])), shift, create_graph=True)
                second.append(jacobian(slope["shift"], shift)["shift"][None])
        return Derivatives(value, {name: slope[None] for name, slope in first.items()}, second, "fourier")


class IndexValue(NamedTuple):
    """``[*batch, strikes]``, discounted."""

    value: Tensor
    error: Tensor | None = None


def index_value(
    index: LinearIndex, underlyings: Sequence[Underlying], fixings: Fixings, dynamics: Dynamics, tolerance: float
) -> IndexValue:
    """Of an option that meets no obstacle."""
    dynamics = narrowed(dynamics, [one.commodity for one in underlyings])
    discount = dynamics.discount(fixings.paid_at).movedim(-1, 0)

    def present(values: Tensor) -> Tensor:
        return (values.reshape(-1, *discount.shape) * discount).sum(1).movedim(0, -1)

    first = underlyings[0]
    if regime_block(dynamics):
        values, errors = RemainingMove(dynamics, first, fixings.times).value_today(index, tolerance)
        _warn_if_large(errors, observe(dynamics, first, fixings.times).expected().abs(), first)
        return IndexValue(values * discount[0, ..., None], errors * discount[0, ..., None].detach())
    if isinstance(first, PeriodMean) and not links_of([first], dynamics)[0].is_linear:
        periods = first.deliveries_on(fixings.times, dynamics.timeline)
    elif (period := _basket_period(first, dynamics)) is not None:
        periods = [period]
    else:
        seen = [observe(dynamics, underlying, fixings.times) for underlying in underlyings]
        return IndexValue(present(option_values(index, state_of(index, seen, dynamics), tolerance)))
    basket = Basket.of(dynamics, dynamics.commodity(first.commodity), fixings.times, periods)
    strikes = index.strike.reshape(-1, 1).to(dynamics.device) - periods[0].fixed
    forward = as_rows(basket.values.sum(-1))
    puts, errors = basket_puts(basket, strikes, tolerance)
    _warn_if_large(errors, forward, underlyings[0])
    values = puts if index.kind == "put" else puts + forward - strikes
    return IndexValue(present(values - values.detach().clamp(max=0)), present(errors).detach())


def _warn_if_large(errors: Tensor, forward: Tensor, underlying: Underlying) -> None:
    if (errors > _LARGE_ERROR * forward).any():
        warnings.warn(
            f"Fourier approximates options on {underlying!r} under this model, with an error of up to "
            f"{errors.max().item():.2g}. Check the price with MonteCarlo.",
            RuntimeWarning,
            stacklevel=4,
        )


def _basket_period(underlying: Underlying, dynamics: Dynamics) -> Deliveries | None:
    """A future's deliveries, unless its price is an increasing function of one number, which is priced exactly."""
    period = deliveries_of(underlying, dynamics)
    if period is None or len(period.starts) == 1 or links_of([underlying], dynamics)[0].is_linear:
        return None
    dynamics = narrowed(dynamics, [underlying.commodity])
    loading, *others = dynamics.loadings(period.starts, dynamics.commodity(underlying.commodity))
    keeps_its_sign = bool(((loading > 0).all(-1) | (loading < 0).all(-1)).all())
    return None if keeps_its_sign and not others else period


def obstacle(contract: Contract, model: MarketModel) -> str | None:
    """Why the Fourier engine cannot price a contract, if it cannot."""
    holding = contract.as_holding()
    if holding is None:
        return HAS_DECISIONS
    dynamics = model.prepare(validate=False)
    reasons = (_obstacle_to(part, dynamics) for part in under_model(holding.contracts, dynamics))
    return next((reason for reason in reasons if reason), None)


def _obstacle_to(contract: PathContract, dynamics: Dynamics) -> str | None:
    index = contract.declarations.index
    if index is None:
        return "its payoff is not declared as an option on one number from each path"
    fixings = fixings_of(contract, dynamics)
    if regime_block(narrowed(dynamics, [one.commodity for one in contract.underlyings])):
        return regime_obstacle(index, contract.underlyings[0], fixings.times, dynamics)
    return index_obstacle(index, contract.underlyings, fixings, dynamics)


def index_obstacle(
    index: LinearIndex, underlyings: Sequence[Underlying], fixings: Fixings, dynamics: Dynamics
) -> str | None:
    if reason := why_not_affine(narrowed(dynamics, [one.commodity for one in underlyings])):
        return reason
    link, *others = links_of(underlyings, dynamics)
    if any(other is not link for other in others):
        return "its prices have different forms"
    periods = [one for item in underlyings if (one := deliveries_of(item, dynamics)) is not None]
    is_delivering = any(fixings.times[-1] > one.starts[0] for one in periods)
    has_periods = any(len(one.starts) > 1 or one.fixed for one in periods)
    days = [MeanObservation(dynamics, item, fixings.times) for item in underlyings if isinstance(item, PeriodMean)]
    is_delivering = is_delivering or not all(day.is_known_at_once for day in days)
    has_periods = has_periods or bool(days)
    if is_delivering and len(fixings.paid_at) > 1:
        return "it runs into its underlying's delivery"
    if link.is_linear:
        return None
    if index.average == "arithmetic" or (index.average and (has_periods or len(underlyings) > 1)):
        return "it sums exponentials of several states"
    if index.weights != (1.0,):
        is_difference = len(index.weights) == 2 and index.weights[0] > 0 > index.weights[1] and index.payout is None
        has_strike = bool(index.strike.any()) or index.strike.requires_grad
        if not is_difference or has_strike or has_periods or is_delivering:
            return "a spread in the log form needs a strike of 0 and single deliveries"
    elif has_periods and is_delivering:
        return "a future in the log form needs an expiry before its delivery"
    elif index.payout is not None and days:
        return "a digital in the log form needs a single delivery, and a day has many hours"
    elif index.payout is not None and _basket_period(underlyings[0], dynamics) is not None:
        return "a digital on a future in the log form needs one factor"
    return None
