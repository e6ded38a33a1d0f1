"""Curves and profiles on another valuation date, with the same value for each time of the calendar."""

import copy
import datetime
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchfgmc._common.parameters import Parameterized
from torchfgmc.calendars import Profile, Schedule, Timeline
from torchfgmc.calendars.dates import as_day, has_dates
from torchfgmc.calendars.labels import delivery_period, needs_today
from torchfgmc.calendars.periods import Load
from torchfgmc.market.curves.base import Curve
from torchfgmc.market.curves.coercion import as_rate
from torchfgmc.market.curves.forward import ForwardCurve, QuotedCurve
from torchfgmc.market.curves.rates import RateCurve
from torchfgmc.market.curves.shaped import ShapedCurve

Part = TypeVar("Part", bound=Parameterized)
AnyCurve = TypeVar("AnyCurve", bound=Curve)


def rolled(curve: ForwardCurve, timeline: Timeline) -> ForwardCurve:
    """What has been delivered by the new date drops out of the quotes."""
    before = curve.timeline
    if before.origin is None or timeline.origin is None or _is_same_moment(before, timeline):
        return curve.on(timeline)
    if not isinstance(curve, QuotedCurve | ShapedCurve):
        is_flat = len(curve.nodes) == 1 and curve.end is None
        end = None if curve.end is None else before.stamps(before.years([curve.end], signed=True))[0]
        return _placed(curve, timeline, times=[0.0] if is_flat else _dated_times(curve), end=end)
    today = timeline.origin
    quotes: Any = _left_of(curve, quotes_of(curve), "base", today)
    if not quotes:
        raise ValueError(f"All the quotes of {before.origin.date()} have ended by {today.date()}. Give that day's.")
    terms: Any = {"calendar": timeline.calendar, "tolerance": curve.tolerance, "allow_gaps": curve.allow_gaps}
    date: Any = timeline.valuation_date
    if isinstance(curve, QuotedCurve):
        return _with_past_of(curve, QuotedCurve(quotes, date, **terms))
    peak: Any = _left_of(curve, curve.peak or {}, "peak", today) or None
    shape = curve.shape and anchored(curve.shape, before)
    return _with_past_of(curve, ShapedCurve(quotes, date, peak=peak, shape=shape, smooth=curve.smooth, **terms))


def _with_past_of(old: ForwardCurve, new: ForwardCurve) -> ForwardCurve:
    new.given_by = old.given_by
    new.set_aside = old.set_aside
    return new


def rolled_rate(old: Tensor | RateCurve, given: Any, timeline: Timeline) -> Tensor | RateCurve:
    """The ``given`` rate, or else the old one, whose times stay the dates or the terms that they were."""
    if given is None:
        return _placed(old, timeline) if isinstance(old, RateCurve) and timeline.origin else old
    if isinstance(given, RateCurve) and given.valuation_date is not None:
        refuse_another_day("The rates", given, timeline)
        return _placed(given, timeline)
    return as_rate(given, timeline)


def refuse_another_day(name: str, curve: Curve, timeline: Timeline) -> None:
    own = curve.timeline.dated_origin(f"{name} have dates").date()
    today = timeline.dated_origin(f"{name} have dates").date()
    if own != today:
        raise ValueError(f"{name} are stale: they are from {own}, but the date is {today}. Give those of {today}.")


def anchored(part: Part, timeline: Timeline) -> Part:
    """A factor or a profile, with dates in place of any times that are counted in years from today."""
    new = copy.copy(part)
    new.set_parts([anchored(inner, timeline) for inner in part.named_parts().values()])
    if isinstance(new, Profile) and new.dates and not all(map(has_dates, new.dates)):
        new.dates = list(timeline.stamps(timeline.years(new.dates, signed=True)))
    return new


def quotes_of(curve: QuotedCurve | ShapedCurve) -> dict[str, Tensor]:
    """Those that give its prices."""
    if not isinstance(curve, QuotedCurve) or curve.bucket_prices is None:
        return curve.quotes
    days = [as_day(time, "times") for time in (*curve.times, curve.end)]
    return {label_of(*days[i : i + 2]): price for i, price in enumerate(curve.prices.unbind(-1))}


def _left_of(curve: ForwardCurve, quotes: dict[str, Tensor], load: Load, now: datetime.datetime) -> dict[str, Tensor]:
    before = curve.timeline.dated_origin("The quotes are for dates")
    local = now.replace(tzinfo=None)
    found = {}
    for label, price in quotes.items():
        start, end = delivery_period(label, before.date())
        if end <= now.date():
            continue
        if start <= now.date() and local > before.replace(tzinfo=None):
            hours = np.arange(np.datetime64(local, "h"), np.datetime64(end, "h"))
            is_peak = curve.timeline.calendar.is_peak(hours)
            if load == "peak" and (is_peak.all() or not is_peak.any()):
                continue
            price = curve.average(local, end, load)
        found[label_of(start, end) if needs_today(label) else label] = price
    return found


def label_of(start: datetime.date, end: datetime.date) -> str:
    return f"{start} to {end - datetime.timedelta(days=1)}"


def _is_same_moment(one: Timeline, other: Timeline) -> bool:
    return Timeline(one.origin) == Timeline(other.origin)


def _dated_times(curve: ForwardCurve) -> Any:
    """As short a way to write them as there is, since a model file holds it."""
    times = curve.times
    if has_dates(times.start if isinstance(times, Schedule) else times[0] if isinstance(times, list) else times):
        return times
    first, last = curve.timeline.stamps(curve.nodes[[0, -1]])
    clock = curve.timeline.wall_clock(curve.nodes)
    if len(clock) > 2 and (np.diff(clock) == np.timedelta64(1, "D")).all():
        return Schedule(start=first, end=last, every="day")
    if isinstance(times, Schedule) and times.steps and len(clock) > 2:
        return Schedule(start=first, end=last, steps=len(clock) - 1)
    return curve.timeline.stamps(curve.nodes)


def _placed(curve: AnyCurve, timeline: Timeline, **terms: Any) -> AnyCurve:
    new = copy.copy(curve)
    vars(new).update(terms, valuation_date=None, timeline=Timeline())
    return new.on(timeline)
