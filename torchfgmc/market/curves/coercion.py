"""The ways in which users give a model its curves."""

import contextlib
import math
import re
import warnings
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from torchfgmc._common.checks import as_finite, as_real, has_dated_index
from torchfgmc.calendars import Timeline
from torchfgmc.calendars.dates import as_moment, has_dates, zone_name
from torchfgmc.calendars.labels import delivery_period, needs_today
from torchfgmc.calendars.timeline import HOUR
from torchfgmc.market.curves.forward import ForwardCurve, QuotedCurve
from torchfgmc.market.curves.rates import RateCurve


def zone_of(curve: Any) -> str | None:
    """The named time zone that a curve's dates are in, if there is one."""
    if hasattr(curve, "timeline") and curve.timeline.zone:
        return zone_name(curve.timeline.zone)
    times = curve.index if has_dated_index(curve) else getattr(curve, "times", curve)
    if isinstance(times, tuple | list) and len(times) == 2 and np.ndim(times[0]):
        times = times[0]
    with contextlib.suppress(ValueError, TypeError, StopIteration):
        return zone_name(as_moment(next(iter(times)), "forward_curve").tzinfo)
    return None


def as_curve(curve: Any, timeline: Timeline) -> ForwardCurve:
    """From a curve, a number, a (times, prices) pair, or a mapping or Series from time or label to price."""
    if isinstance(curve, ForwardCurve):
        return curve.on(timeline)
    if hasattr(curve, "items"):
        return _of_mapping(curve, timeline).on(timeline)
    if isinstance(curve, tuple | list) and len(curve) == 2 and all(map(_is_several, curve)):
        return ForwardCurve(curve[0], curve[1], valuation_date=timeline.valuation_date).on(timeline)
    if isinstance(curve, tuple | list):
        raise ValueError(
            f"forward_curve={curve!r:.80} has prices but no times. Give (times, prices), or a tensor for a batch of "
            "flat curves."
        )
    as_finite("forward_curve", curve)
    return ForwardCurve.flat(curve)


def as_rate(rate: Any, timeline: Timeline) -> Tensor | RateCurve:
    """A mapping or a Series by time is a curve, and a list is a batch of flat rates."""
    if isinstance(rate, RateCurve):
        return rate.on(timeline)
    if not hasattr(rate, "items") or (hasattr(rate, "iloc") and _is_unlabelled(rate.index)):
        return as_real("rate", rate)
    times, rates = _in_time_order("rate", rate, timeline)
    return RateCurve(times, rates, timeline.valuation_date).on(timeline)


def _is_unlabelled(index: Any) -> bool:
    """Whether it numbers the rows, or names scenarios, rather than giving times."""
    if index.inferred_type == "string":
        return not any(re.match(r"\d", label) for label in index)
    return index.inferred_type == "integer" and sorted(index) == list(range(len(index)))


def _is_several(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0 or hasattr(value, "years_on")


def _is_label(key: Any) -> bool:
    try:
        return isinstance(key, str) and (needs_today(key) or bool(delivery_period(key)))
    except ValueError:
        return False


def _in_time_order(name: str, table: Any, timeline: Timeline) -> tuple[list[Any], list[Any]]:
    if getattr(table, "ndim", 1) != 1 or not len(table):
        raise ValueError(f"{name} must be one Series or mapping with at least one entry, but got {table!r:.80}.")
    times, values = zip(*table.items(), strict=True)
    for time, value in zip(times, values, strict=True):
        if isinstance(value, float) and math.isnan(value):
            raise ValueError(f"{name} has no value for {time}. Fill it, or drop it with dropna().")
    order = timeline.years(table.index if has_dated_index(table) else list(times), name, signed=True).argsort().tolist()
    return [times[i] for i in order], [values[i] for i in order]


def _of_mapping(table: Any, timeline: Timeline) -> ForwardCurve:
    today = timeline.valuation_date
    if len(table) and all(_is_label(key) for key, _ in table.items()):
        timeline.dated_origin("forward_curve has quotes")
        return QuotedCurve(table, today, calendar=timeline.calendar)  # type: ignore[arg-type]
    times, prices = _in_time_order("forward_curve", table, timeline)
    if hasattr(times[0], "start_time"):
        return _of_periods(times, prices, timeline)
    if not has_dates(times):
        return ForwardCurve(times, prices, valuation_date=today)
    years = timeline.years(times, signed=True)
    gaps = years.diff()
    if len(gaps) and gaps.median() < 1.01 * HOUR:  # each price is for its hour, or part of one
        return ForwardCurve(times, prices, "step", today, end=max((years[-1] + gaps[-1]).item(), 0.0))
    _warn_of_month_starts(times, is_series=hasattr(table, "iloc"))
    return ForwardCurve(times, prices, valuation_date=today)


def _of_periods(periods: Sequence[Any], prices: list[Any], timeline: Timeline) -> ForwardCurve:
    for period, following in pairwise(periods):
        if following.start_time != (period + 1).start_time:
            raise ValueError(f"forward_curve has no price between {period} and {following}. Add one, or cut it there.")
    starts = [period.start_time for period in periods]
    return ForwardCurve(starts, prices, "step", timeline.valuation_date, end=(periods[-1] + 1).start_time)


def _warn_of_month_starts(times: Sequence[Any], is_series: bool) -> None:
    moments = [as_moment(time, "forward_curve") for time in times]
    if len(times) >= (2 if is_series else 3) and all(moment.day == 1 and moment.hour == 0 for moment in moments):
        warnings.warn(
            "forward_curve has prices for the first days of months, and they are joined by straight lines. If each is "
            "the price of its month, index them by periods, as series.to_period('M') does, or by labels like Jan-27.",
            UserWarning,
            stacklevel=7,
        )
