"""A path contract's dates, in the years of a model."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchfgmc.calendars.dates import TimeRule, has_dates
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.payments import payment_times
from torchfgmc.calendars.timeline import DAY, HOUR
from torchfgmc.contracts import PPA, Contract, PathContract
from torchfgmc.contracts.base import Holding
from torchfgmc.contracts.past import Settled
from torchfgmc.market import Dynamics, Future, Underlying
from torchfgmc.market.days import Spans, period_mean
from torchfgmc.market.observation import links_of
from torchfgmc.pricing.periods import as_meant

_LONGEST_WAIT = 45 / 365  # from the end of a delivery to a fixing, which leaves room for any settlement


class Fixings(NamedTuple):
    times: Tensor
    paid_at: Tensor  # [payments]


def under_model(contracts: Sequence[PathContract], dynamics: Dynamics) -> list[PathContract]:
    """As an engine needs them: what is left of each today, and on base prices if its times are days."""
    has_hours = any(dynamics.resolution(0.0, math.inf, commodity) < DAY for commodity in range(len(dynamics.curves)))
    return [_under_model(contract, dynamics, has_hours) for contract in contracts]


def placed_ppa(ppa: PPA, dynamics: Dynamics) -> PPA:
    """What is left of it, by the quarter-hour if the price is. Each price then meets the terms, as in ``dispatch``."""
    left = ppa.as_of(dynamics.timeline)
    periods = left.terms.periods
    spans = Spans(periods.years, periods.hours * HOUR)
    if period_mean(dynamics, periods.years, left.underlyings[0].commodity, spans) is None:
        return left
    return left.in_pieces(periods.in_quarter_hours())


def _under_model(contract: PathContract, dynamics: Dynamics, has_hours: bool) -> PathContract:
    left = placed_ppa(contract, dynamics) if isinstance(contract, PPA) else contract.as_of(dynamics.timeline)
    if isinstance(left, Settled):
        return left
    for underlying in left.underlyings:
        _warn_if_in_delivery(underlying, dynamics)
    if not (has_hours or isinstance(contract.times, TimeRule) or has_dates(contract.times)):
        return left  # which spares a large book the rest
    times = dynamics.grid(left.times, _name_of_times(left))
    spans = Spans(times, left.terms.periods.hours * HOUR) if isinstance(left, PPA) else None
    underlyings, times = as_meant(type(left).__name__, left.underlyings, contract.times, times, dynamics, spans=spans)
    return left.with_attributes(underlyings=underlyings, times=times)


def _name_of_times(contract: PathContract) -> str:
    return "maturity" if hasattr(contract, "maturity") else "times"


def _warn_if_in_delivery(underlying: Underlying, dynamics: Dynamics) -> None:
    if not isinstance(underlying, Future) or underlying.delivered_price is not None:
        return
    first = underlying.start
    if underlying.end is None:
        first, _ = delivery_period(str(first), dynamics.timeline.dated_origin(f"{underlying!r} is for dates").date())
    start = dynamics.timeline.years(first, "start", signed=True).item()
    if start < 0:
        warnings.warn(
            f"{underlying!r} has been in delivery since {dynamics.timeline.describe(start)}, and stands for what is "
            "left of it. For the mean of its whole period, give it the delivered_price so far.",
            stacklevel=2,
        )


def fixings_of(contract: PathContract, dynamics: Dynamics) -> Fixings:
    """Also checks that the contract's terms suit the model."""
    index = contract.declarations.index
    may_be_negative = any(link.floor < 0 for link in links_of(contract.underlyings, dynamics))
    if index is not None and index.average == "geometric" and may_be_negative:
        raise ValueError("average='geometric' needs positive prices, and the additive form's may be negative.")
    name = _name_of_times(contract)
    times = dynamics.grid(contract.times, name)
    _warn_if_long_delivered(contract, dynamics, name, times[-1].item())
    due = times if contract.pays_each_time else times[-1:]
    return Fixings(times, payment_times(contract.payment_date, due, dynamics.timeline))


def _warn_if_long_delivered(contract: PathContract, dynamics: Dynamics, name: str, last: float) -> None:
    timeline = dynamics.timeline
    periods = [underlying.deliveries(timeline, float("inf")) for underlying in contract.underlyings]
    ends = [float("inf") if one is None else (one.starts[-1] + one.lengths[-1]).item() for one in periods]
    if last > max(ends) + _LONGEST_WAIT:
        warnings.warn(
            f"{name} reaches {timeline.describe(last)}, but the delivery of {contract.underlyings[0]!r} ends at "
            f"{timeline.describe(ends[0])}, and its price is fixed from then on. Check the year of each.",
            UserWarning,
            stacklevel=2,
        )


def holding_of(contract: Contract) -> Holding:
    holding = contract.as_holding()
    if holding is None:
        raise ValueError(
            f"A {type(contract).__name__} has exercise decisions, so it has no payoff along a path. "
            "Leave the engine out, and one that takes it is chosen."
        )
    return holding
