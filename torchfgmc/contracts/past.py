"""The fixings of an average that are already made."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.dates import TimeRule, has_dates
from torchfgmc.calendars.days import days_named, span_named
from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.payments import PaymentLag
from torchfgmc.calendars.series import prices_at, prices_of_days
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts.base import PathContract, Step, unit_step
from torchfgmc.contracts.index import Declarations, LinearIndex
from torchfgmc.market.underlyings import Spot

_ABOVE_ANY_PRICE = 1e30


class Progress(NamedTuple):
    """How far an average has come."""

    fixed: Tensor  # the prices that are known
    to_come: Tensor  # the times of the others, in years


class Settled(PathContract):
    """What is left of a contract whose fixings are all made: ``cash [1, strikes]``, on its payment date."""

    def __init__(self, cash: Tensor, contract: PathContract, timeline: Timeline) -> None:
        last = timeline.with_past(contract.times)[-1:]
        payment = contract.payment_date
        if isinstance(payment, PaymentLag):
            paid = payment.after(last, timeline)
        else:
            paid = last if payment is None else timeline.years(payment, "payment_date", signed=True).reshape(-1)
        if timeline.day_numbers(paid)[-1] < 0:
            raise ValueError(
                f"The {type(contract).__name__} was paid on {timeline.describe(paid[-1].item())}, before the valuation "
                f"date {timeline.describe(0.0)}. Leave it out."
            )
        self.set_fixings(0.0, [Spot(contract.underlyings[0].commodity)])
        self.cash = cash
        self.shape = contract.shape
        self.payment_date = paid.clamp(min=0)

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        return self.cash.to(prices[0]) + 0 * prices[0][..., None]  # so that it has Greeks, of 0

    def declare(self) -> Declarations:
        # A digital that is sure to pay, if one amount serves all strikes.
        is_one = self.cash.numel() == 1
        sure = LinearIndex(self.cash.new_full(self.shape, _ABOVE_ANY_PRICE), "put", payout=self.cash.sum())
        return Declarations(sure if is_one else None, is_bounded=True)


def progress_by_count(fixed: Tensor, times: Any, timeline: Timeline) -> Progress:
    """Of prices without dates, which are one for each past time, or else come on top of times that are all to come."""
    years = timeline.with_past(times)
    n_past = int((years < 0).sum())
    if n_past and len(fixed) != n_past:
        message = (
            f"The Asian has {n_past} fixings from {timeline.describe(years[0].item())} to "
            f"{timeline.describe(years[n_past - 1].item())}, before the valuation date, but past_fixings has "
            f"{len(fixed)} prices. Give it one for each, or a Series by date."
        )
        if getattr(times, "period", None) is None or n_past == len(years):
            raise ValueError(message)
        warnings.warn(f"{message} The mean is now of {len(fixed) + len(years) - n_past} prices.", stacklevel=2)
    return Progress(fixed, years[n_past:])


def progress_by_date(series: Any, times: Any, timeline: Timeline) -> Progress:
    """Of prices by date. One for the valuation time itself takes the place of the model's."""
    timeline.dated_origin("past_fixings has dates")
    years = timeline.with_past(times)
    days = days_named(times, years, timeline)
    if days is not None:
        prices = prices_of_days(series, days, timeline)
    else:
        prices = prices_at(series, years, timeline, span_named(times, timeline))
    is_given = torch.from_numpy(~np.isnan(prices))
    for missing in years[(years < 0) & ~is_given][:1].tolist():
        raise ValueError(
            f"past_fixings has no price for {timeline.describe(missing)}, or only for some of its hours, and that "
            "fixing is before the valuation date. Add it, or use a schedule without it, such as every='business_day'."
        )
    for early in years[(years > 0) & is_given][:1].tolist():
        warnings.warn(
            f"past_fixings has a price for {timeline.describe(early)}, after the valuation date "
            f"{timeline.describe(0.0)}. The model's prices are used from then on.",
            stacklevel=2,
        )
    is_fixed = is_given & (years <= 0)
    fixed = torch.tensor(prices, device=years.device)[is_fixed]
    if years[0] >= 0 and getattr(times, "period", None) is None:
        first = years[0] if days is None else days[0]
        fixed = torch.cat([_before_the_times(series, times, first.item(), timeline), fixed])
    return Progress(fixed, years[~is_fixed])


def _before_the_times(series: Any, times: Any, first: float, timeline: Timeline) -> Tensor:
    """Times that count from today have no past of their own, so all earlier prices count. Dates say which count."""
    stamps = timeline.years(series.index, "past_fixings", signed=True)
    is_earlier = stamps < first - SAME_TIME
    earlier = torch.tensor(series.to_numpy(), device=stamps.device)[is_earlier & (stamps <= 0)]
    if not has_dates(getattr(times, "start", None) if isinstance(times, TimeRule) else times):
        for early in stamps[is_earlier & (stamps > 0)][:1].tolist():
            warnings.warn(
                f"past_fixings has a price for {timeline.describe(early)}, after the valuation date. It is left out.",
                stacklevel=2,
            )
        return earlier
    if len(earlier):
        warnings.warn(
            f"past_fixings has prices from {timeline.describe(stamps[0].item())}, but the Asian's first fixing is on "
            f"{timeline.describe(first)}, so those before it are left out. If they count, put their dates in times.",
            stacklevel=2,
        )
    return earlier[:0]
