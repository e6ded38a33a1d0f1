"""The terms of a power purchase agreement."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars import Profile
from torchfgmc.calendars.dates import Time, TimeRule, Times, has_dates
from torchfgmc.calendars.payments import Payment, payment_times
from torchfgmc.calendars.series import as_series
from torchfgmc.calendars.timeline import HOUR, Timeline
from torchfgmc.contracts.base import PathContract, Step, unit_step
from torchfgmc.contracts.exercise.terms import ByDate, as_plain
from torchfgmc.contracts.ppa.cash import PPATerms
from torchfgmc.contracts.ppa.output import checked_output
from torchfgmc.contracts.ppa.steps import A_YEAR, AN_HOUR, Readings, ShortPeriods
from torchfgmc.market.underlyings import Spot

_LONGEST_RUN = 168.0  # hours
_FEW_HOLES = 0.1  # of the term. More, as between peak hours, are meant.


class PPA(PathContract):
    """A power purchase agreement. In each hour the buyer takes the volume, worth the spot, and pays the agreed price.

    That price is fixed, or else it is the index less the ``discount``, kept between the ``floor`` and the ``cap``.
    Each of those prices, and the fee, is a number, a ``Profile``, one number for each time, or a mapping from a date to
    the number from then on. A supplier's load contract is ``side="seller"``, and a plant with no contract ``price=0``.

    Args:
        times: The starts of the hours or quarter-hours of delivery, such as ``Schedule.of("Cal-27")``. Those before
            the valuation date are left out.
        volume: In MW. For pay-as-produced, the name of a series of the model or a column of the table. For baseload, a
            number. For a given profile, a ``Profile``, a Series by date, or one number for each time.
        price: The fixed price of a MWh.
        share: The part of the volume that is bought, such as 0.5 for half.
        side: Whose cash it is. The seller's is the buyer's with the sign turned.
        floor, cap: The least and the most that is paid for a MWh, in place of a fixed price.
        discount: The part of the index that is not paid, such as 0.05.
        index: 'spot' is each period's own price, and 'month' the mean price of the contract's times in that month.
        cfd: Whether it is a contract for difference: no power changes hands, and the buyer gets the index for it.
        negative_prices: At a price below 0, output is 'paid' as ever, or delivered but 'unpaid', or 'curtailed', which
            is neither delivered nor paid. A contract for difference settles nothing under either of the last two.
        negative_hours: That rule holds only in runs of negative prices of at least this many hours, and then for the
            whole run. Only the contract's own times count towards a run.
        balancing_fee: What the buyer keeps back for each MWh taken. The cost of imbalances is not modelled.
        capacity: The MW that the share of the volume cannot exceed. It serves only to catch a wrong unit.
        commodity: Which price of a model or a table of several. By default it is 'power', or the only price.
        payment_date: By default each hour is paid at once. ``PaymentLag(months=1, day=20)`` settles each month on the
            20th of the next.
        past_fixings: The spot prices so far, as a Series by date. Only the index of a month that has begun reads them.

    >>> import torchfgmc as fg
    >>> hours = ["2027-06-01 11:00", "2027-06-01 12:00", "2027-06-01 13:00"]
    >>> ppa = PPA(hours, volume="solar", price=55, negative_prices="curtailed")
    >>> fg.dispatch(ppa, {"power": [70.0, -5.0, 50.0], "solar": [8.0, 10.0, 9.0]}).cash.tolist()
    [120.0, 0.0, -45.0]
    """

    pays_each_time = True

    def __init__(
        self,
        times: Times,
        volume: str | ByDate | Profile,
        price: ByDate | Profile | None = None,
        *,
        share: float = 1.0,
        side: Literal["buyer", "seller"] = "buyer",
        floor: ByDate | Profile | None = None,
        cap: ByDate | Profile | None = None,
        discount: float | None = None,
        index: Literal["spot", "month"] = "spot",
        cfd: bool = False,
        negative_prices: Literal["paid", "unpaid", "curtailed"] = "paid",
        negative_hours: float = 0.0,
        balancing_fee: ByDate | Profile = 0.0,
        capacity: float | None = None,
        commodity: str | None = None,
        payment_date: Payment = None,
        past_fixings: Mapping[Time, float] | None = None,
    ) -> None:
        check_choice("side", side, ("buyer", "seller"))
        check_choice("index", index, ("spot", "month"))
        check_choice("cfd", cfd, (False, True))
        check_choice("negative_prices", negative_prices, ("paid", "unpaid", "curtailed"))
        self.volume = as_plain("volume", volume)
        self.price = as_plain("price", price)
        self.share = as_number("share", share, constraints.positive)
        self.side = side
        self.floor = as_plain("floor", floor)
        self.cap = as_plain("cap", cap)
        self.discount = None if discount is None else as_number("discount", discount, constraints.real)
        self.index = index
        self.cfd = cfd
        self.negative_prices = negative_prices
        self.negative_hours = as_number("negative_hours", negative_hours, constraints.interval(0, _LONGEST_RUN))
        self.balancing_fee = as_plain("balancing_fee", balancing_fee)
        self.capacity = None if capacity is None else as_number("capacity", capacity, constraints.positive)
        self.commodity = commodity
        self.payment_date = payment_date
        self.past_fixings = as_plain("past_fixings", past_fixings)
        self._given_volume = as_series("volume", self.volume) if isinstance(self.volume, Mapping) else self.volume
        self._terms: PPATerms | None = None
        self._periods: ShortPeriods | None = None  # past ones too
        spots = [Spot(commodity or "power"), Spot(volume)] if isinstance(volume, str) else [Spot(commodity)]
        self.set_fixings(times, spots)
        self._check_choices()

    def _check_choices(self) -> None:
        floating = [name for name in ("floor", "cap", "discount") if getattr(self, name) is not None]
        if self.price is None and not floating:
            raise ValueError("A PPA needs a fixed price, or else a floor, a cap or a discount to the index.")
        if self.price is not None and floating:
            raise ValueError(f"price is fixed, so {floating[0]} has no part in it. Give one of the two.")
        if abs(self.discount or 0) >= 1:
            raise ValueError(
                f"discount is a part of the index, but got {self.discount:g}. For 5%, write 0.05. For an amount on "
                "each MWh, use balancing_fee."
            )
        if self.index == "month" and not (floating or self.cfd):
            raise ValueError("index='month' has no part in a fixed price. Leave it out, or give cfd=True.")
        if self.negative_hours and self.negative_prices == "paid":
            raise ValueError("negative_hours needs a rule. Give negative_prices='unpaid' or 'curtailed'.")
        if not isinstance(self.past_fixings, Mapping | None):
            raise ValueError(f"past_fixings must be a Series of prices by date, but got {self.past_fixings!r:.60}.")
        if len({spot.commodity for spot in self.underlyings}) < len(self.underlyings):
            raise ValueError(f"volume={self.volume!r} is the price's own name. Name the output, or give a commodity.")

    def periods_on(self, timeline: Timeline) -> ShortPeriods:
        """Of all its deliveries, past ones too."""
        periods = ShortPeriods.starting_at(timeline.with_past(self.times), timeline)
        every = getattr(self.times, "every", None)
        if periods.is_coarse or every not in (None, "hour", "quarter_hour") or not periods.lengths.all():
            raise ValueError(
                f"A PPA delivers by the hour or less, but its times from {periods.name(0)} on do not. Give the start "
                "of each hour, as Schedule.of('Cal-27') does."
            )
        holes = periods.starts[1:] - periods.ends[:-1]
        if not isinstance(self.times, TimeRule) and 0 < holes.sum() < _FEW_HOLES * periods.lengths.sum():
            first = timeline.describe(periods.ends[np.flatnonzero(holes)[0]] / A_YEAR)
            warnings.warn(
                f"The PPA's times skip {holes.sum() / AN_HOUR:g} hours, first at {first}, in which nothing is "
                "delivered. If they are from a table with gaps, fill those.",
                stacklevel=2,
            )
        return periods

    def profile_in(self, periods: ShortPeriods) -> Readings | None:
        """The checked MW, unless they go by a name."""
        if isinstance(self.volume, str):
            return None
        given = self._given_volume
        if isinstance(given, Profile):
            if given.resolution < HOUR:
                periods = periods.in_quarter_hours()
            given = _by_period("volume", given, periods)
        return checked_output("volume", given, periods, self.share, self.capacity)

    def terms_in(self, periods: ShortPeriods, pieces: ShortPeriods) -> PPATerms:
        """In some ``pieces`` of its own ``periods``."""

        def read(name: str, default: float = 0.0) -> Tensor:
            term = getattr(self, name)
            if term is None:
                return torch.full_like(pieces.hours, default)
            return Readings(name, periods, _by_period(name, term, periods)).on(pieces)

        floor = read("floor", -math.inf) if self.price is None else read("price")
        cap = read("cap", math.inf) if self.price is None else floor
        for first in (floor > cap).nonzero()[:1, 0].tolist():
            raise ValueError(
                f"floor is {floor[first]:g} on {pieces.name(first)}, which is above the cap of {cap[first]:g}. "
                "Lower the one or raise the other."
            )
        profile = self.profile_in(periods)
        past_worth, past_hours = self._index_so_far(periods, pieces.starts[0])
        return PPATerms(
            periods=pieces,
            profile=None if profile is None else profile.means_over(pieces),
            share=self.share,
            floor=floor,
            cap=cap,
            discount=self.discount or 0.0,
            index=self.index,
            cfd=self.cfd,
            negative_prices=self.negative_prices,
            negative_hours=self.negative_hours,
            balancing_fee=read("balancing_fee"),
            sign=1.0 if self.side == "buyer" else -1.0,
            past_worth=past_worth,
            past_hours=past_hours,
        )

    def _index_so_far(self, periods: ShortPeriods, now: int) -> tuple[float, float]:
        """The worth of 1 MW in the earlier periods of the month, and their hours."""
        if self.index != "month":
            return 0.0, 0.0
        names, months = periods.months
        is_past = periods.starts < now
        month = months[is_past.sum()]
        past = periods[is_past & (months == month)]
        if not len(past.starts):
            return 0.0, 0.0
        if self.past_fixings is None:
            warnings.warn(
                f"The index of {names[month]} is the mean of the rest of that month. For the whole month's, give the "
                f"PPA the spot prices from {past.name(0)} on as past_fixings.",
                stacklevel=2,
            )
            return 0.0, 0.0
        prices = Readings.of("past_fixings", as_series("past_fixings", self.past_fixings), past).means_over(past)
        return (prices @ past.hours).item(), past.hours.sum().item()

    def as_of(self, timeline: Timeline) -> "PPA":
        if self._terms is not None and self._terms.periods.timeline == timeline:
            return self
        periods = self.periods_on(timeline)
        n_past = int((periods.starts < 0).sum())
        if n_past == len(periods.starts):
            raise ValueError(
                f"The PPA's last delivery is on {periods.name(-1)}, so nothing is left on {timeline.describe(0.0)}. "
                "Leave out what has ended, or settle it with dispatch."
            )
        if n_past and self.payment_date is not None:
            warnings.warn(
                f"The PPA's deliveries from {periods.name(0)} to the valuation date are left out, with what is still "
                "to be paid for them. dispatch gives that.",
                stacklevel=2,
            )
        left = periods[n_past:]
        return self.with_attributes(times=left.years, _periods=periods, _terms=self.terms_in(periods, left))

    def in_pieces(self, pieces: ShortPeriods) -> "PPA":
        """Once ``as_of`` has placed it in time: the same deliveries, cut finer."""
        assert self._periods is not None
        own = self.terms.periods
        paid_at = self.payment_date
        if paid_at is not None:
            paid_at = payment_times(paid_at, own.years, own.timeline)[own.holding(pieces.starts)]
        terms = self.terms_in(self._periods, pieces)
        return self.with_attributes(times=pieces.years, payment_date=paid_at, _terms=terms)

    @property
    def terms(self) -> PPATerms:
        """Once ``as_of`` has placed it in time."""
        if self._terms is None and has_dates(self.times):
            raise ValueError("A PPA on dates needs a calendar for its payoff. Use torchfgmc.dispatch(ppa, prices).")
        return self._terms or self.as_of(Timeline()).terms

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        return self.terms.flows(*prices).cash[..., None]


def _by_period(name: str, term: Any, periods: ShortPeriods) -> Tensor:
    """``[periods]``."""
    if isinstance(term, Mapping):
        first = periods.timeline.years(list(term), name, signed=True).min().item() if term else math.inf
        if first * A_YEAR > max(periods.starts[0], 0) + 1:
            raise ValueError(f"{name} has no value for {periods.name(0)}. Give one from the first delivery on.")
        term = Profile.by_date(term)
    if isinstance(term, Profile):
        term = term.at(periods.years, periods.timeline)
    values = Readings.of(name, term, periods).values
    if values.ndim > 1:
        raise ValueError(f"{name} must have one number for each time, but has shape {list(values.shape)}.")
    return values
