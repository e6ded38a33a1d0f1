"""A contract with a payoff along a path, once the fixings between two marks are made."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfgmc.calendars.days import days_named, span_named
from torchfgmc.calendars.timeline import DAY, HOUR, Timeline
from torchfgmc.contracts import PPA, Declarations, PathContract, Swap
from torchfgmc.contracts.base import Step, unit_step
from torchfgmc.contracts.ppa.output import checked_output
from torchfgmc.market import Dynamics, Spot, Underlying
from torchfgmc.market.observation import deliveries_of
from torchfgmc.market.underlyings import Deliveries
from torchfgmc.pricing.explanation.ageing import (
    SAME_TIME,
    Aged,
    Periods,
    RealPrices,
    check_dated,
)
from torchfgmc.pricing.explanation.marks import Marks
from torchfgmc.pricing.valuation import Valuation


class Owed(PathContract):
    """Cash that is fixed, and still to be paid."""

    def __init__(self, cash: float, paid_at: float, commodity: str | None) -> None:
        self.set_fixings(0.0, [Spot(commodity)])
        self.cash = cash
        self.payment_date = paid_at

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        return torch.full_like(prices[0], self.cash)[..., None]


class _Remainder(PathContract):
    """The later fixings of a contract, after some ``known`` ones of each underlying."""

    def __init__(
        self, whole: PathContract, known: list[Tensor], times: Tensor, paid_at: Tensor, underlyings: list[Underlying]
    ) -> None:
        self.set_fixings(times, underlyings)
        self.whole = whole
        self.known = known
        self.payment_date = paid_at
        self.shape = whole.shape

    @property
    def pays_each_time(self) -> bool:  # type: ignore[override]
        return self.whole.pays_each_time

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        pairs = zip(self.known, prices, strict=True)
        joined = [torch.cat([past.expand(*later.shape[:-1], -1), later], -1) for past, later in pairs]
        cash = self.whole.payments_on(joined, step)
        return cash[..., len(self.known[0]) :, :] if self.pays_each_time else cash

    def declare(self) -> Declarations:
        declared = self.whole.declarations
        index = declared.index
        if index is None or index.average is None:
            return declared
        fixed = index._replace(average=None).of(self.known)
        past = fixed if index.past is None else torch.cat([index.past.to(fixed), fixed])
        return dataclasses.replace(declared, index=index._replace(past=past))


class _PartDelivered(Underlying):
    """A forward or a future as yesterday meant it. Its deliveries since then have added ``fixed`` to its price."""

    def __init__(self, whole: Underlying, yesterday: Timeline, elapsed: float, fixed: float) -> None:
        self.commodity = whole.commodity
        self.whole = whole
        self.yesterday = yesterday
        self.elapsed = elapsed
        self.fixed = fixed

    def deliveries(self, timeline: Timeline, resolution: float) -> Deliveries:
        whole: Any = self.whole.deliveries(self.yesterday, resolution)
        is_left = whole.starts > self.elapsed - SAME_TIME
        weights = whole.weights * is_left
        is_left[-1] = True  # with no weight, if all is delivered
        starts = (whole.starts - self.elapsed).clamp(min=0)
        return Deliveries(
            starts[is_left], whole.lengths[is_left], weights[is_left], whole.fixed + self.fixed, whole.load
        )

    def __repr__(self) -> str:
        return repr(self.whole)


def aged_payoff(contract: PathContract, marks: Marks, real: RealPrices | None) -> Aged:
    _check_dates(contract)
    dynamics = marks.yesterday.prepare()
    valuation = Valuation([contract], dynamics)
    (position,) = valuation.positions
    whole = position.contract
    times, paid_at = position.fixings
    is_past = times < marks.elapsed - SAME_TIME
    n_past = int(is_past.sum())
    are_days = days_named(contract.times, times, dynamics.timeline) is not None
    span: Tensor | float | None = None if are_days else span_named(contract.times, dynamics.timeline)
    if isinstance(whole, PPA):
        span = whole.terms.periods.hours[:n_past] * HOUR
    index = whole.declarations.index
    is_linear = type(whole) is Swap or (index is not None and index.average == "arithmetic")
    periods = Periods(times[:n_past], span, is_linear)
    underlyings = []
    fixings = []
    for underlying, (key, columns) in zip(whole.underlyings, position.columns, strict=True):
        prices = valuation.observations[key].expected()[columns].clone()
        deliveries = deliveries_of(underlying, dynamics)
        if deliveries is None and real is not None:
            prices[:n_past] = real.at(underlying.commodity, periods, prices[:n_past])
        elif deliveries is not None:
            starts, expected, found = _delivered(underlying, deliveries, dynamics, marks.elapsed, real)
            prices += (starts <= times[:, None] + SAME_TIME).double() @ (found - expected)
            timeline = dynamics.series[dynamics.commodity(underlying.commodity)].timeline
            underlying = _PartDelivered(underlying, timeline, marks.elapsed, found.sum().item())
        underlyings.append(underlying)
        fixings.append(prices)

    later = (paid_at - marks.elapsed).clamp(min=0)
    payments = whole.payments_on([prices[None] for prices in fixings])[0].sum(-1)
    if isinstance(whole, PPA) and real is not None and n_past:
        payments = torch.cat([_settled(whole, fixings, n_past, real), payments[n_past:]])
    cash = 0.0
    if whole.pays_each_time:
        cash = (payments * marks.rolled.prepare().discount(later))[:n_past].sum().item()
        later = later[n_past:]
    elif is_past.all() and paid_at < marks.elapsed - SAME_TIME:
        cash = payments.item()
    elif is_past.all():
        return Aged(Owed(payments.item(), later.item(), underlyings[0].commodity), 0.0)
    if is_past.all():
        return Aged(None, cash)
    known = [prices[:n_past] for prices in fixings]
    return Aged(_Remainder(whole, known, (times[n_past:] - marks.elapsed).clamp(min=0), later, underlyings), cash)


def _settled(ppa: PPA, fixings: list[Tensor], n_past: int, real: RealPrices) -> Tensor:
    """``[n_past]``, the cash as ``dispatch`` finds it. A month's index and a run go on into the later ``fixings``."""
    periods = ppa.terms.periods
    past = periods[:n_past]
    pairs = zip(ppa.underlyings, fixings, strict=True)
    known = [real.readings(spot.commodity, past, means[:n_past]) for spot, means in pairs]
    pieces = past.cut_at(*(one.periods for one in known))
    found = [one.on(pieces) for one in known]
    if isinstance(ppa.volume, str):
        found[1] = checked_output(known[1].name, found[1], pieces, ppa.share, ppa.capacity).values
    joined = [torch.cat([own, means[n_past:]]) for own, means in zip(found, fixings, strict=True)]
    cash = ppa.in_pieces(periods.cut_at(pieces)).terms.flows(*joined).cash
    return past.sums(pieces, cash[: len(pieces.starts)])


def _delivered(
    underlying: Underlying, deliveries: Deliveries, dynamics: Dynamics, elapsed: float, real: RealPrices | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The starts of the deliveries between the marks, and each one's share of the price: expected, and as it came."""
    is_past = deliveries.starts < elapsed - SAME_TIME
    starts, lengths, weights = (part[is_past] for part in deliveries[:3])
    if not len(starts):
        return starts, weights, weights
    expected = dynamics.expected(starts, dynamics.commodity(underlying.commodity), lengths)
    periods = Periods(starts, None if lengths.max() > 0.9 * DAY else lengths, is_linear=True)
    found = expected if real is None else real.at(underlying.commodity, periods, expected)
    return starts, weights * expected, weights * found


def _check_dates(contract: PathContract) -> None:
    check_dated(contract, "payment_date", contract.payment_date)
    check_dated(contract, "times", getattr(contract.times, "end", None) or contract.times)
    for underlying in contract.underlyings:
        check_dated(contract, "underlying", getattr(underlying, "maturity", None))
        check_dated(contract, "underlying", getattr(underlying, "end", None))
