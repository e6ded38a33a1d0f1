"""Which times stand for whole days or hours, and the parts of those periods."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.dates import TimeRule, as_moment, has_dates
from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.timeline import DAY, HOUR, QUARTER_HOUR, Timeline

_LONGEST_DATE = len("2027-01-31")


class DayParts(NamedTuple):
    """``[periods, parts]``, in years. A shorter period is filled up with its last part, at a weight of 0."""

    starts: Tensor
    lengths: Tensor
    weights: Tensor


def is_plain_date(time: Any) -> bool:
    """Whether it is a date that is written without a time of day."""
    if isinstance(time, str):
        return has_dates(time) and len(time.strip()) <= _LONGEST_DATE
    if isinstance(time, np.datetime64):
        return np.datetime_data(time.dtype)[0] in "DWMY"
    if hasattr(time, "start_time"):
        return time.end_time - time.start_time > datetime.timedelta(hours=23)
    return isinstance(time, datetime.date) and not isinstance(time, datetime.datetime)


def listed(times: Any) -> list[Any]:
    """One time or several, but not a rule, as a list."""
    are_several = isinstance(times, list | tuple | range) or getattr(times, "ndim", 0) > 0
    return list(times) if are_several else [times]


def are_midnights(years: Tensor, timeline: Timeline) -> bool:
    if timeline.origin is None:
        return bool(((years - (years / DAY).round() * DAY).abs() < SAME_TIME).all())
    clock = timeline.wall_clock(years)
    return bool((clock == clock.astype("datetime64[D]")).all())


def days_named(times: Any, years: Tensor, timeline: Timeline) -> Tensor | None:
    """The midnight that starts each day, if the ``times``, which are at ``years``, stand for days and not instants.

    They do in a schedule that steps by days or more and names no hour, as plain dates, and as several midnights.
    """
    if (years.diff() < 0.9 * DAY).any():
        return None
    if isinstance(times, TimeRule):
        return _days_of_a_schedule(times, years, timeline)
    items = listed(times)
    if not all(map(has_dates, items)) or (len(items) == 1 and not is_plain_date(items[0])):
        return None
    moments = [as_moment(item, "times") for item in items]
    if all(moment.time() == datetime.time() for moment in moments):
        return timeline.from_wall_clock(np.array([moment.date() for moment in moments], "datetime64[D]"))
    return years if are_midnights(years, timeline) else None


def _days_of_a_schedule(schedule: Any, years: Tensor, timeline: Timeline) -> Tensor | None:
    every = getattr(schedule, "every", None)
    if every in ("hour", "quarter_hour"):
        return None
    if every is None:
        return years if schedule.has_dates and are_midnights(years, timeline) else None
    if has_dates(schedule.start) and as_moment(schedule.start, "start").time() != datetime.time():
        return None
    if schedule.has_dates:
        return timeline.from_wall_clock(timeline.wall_clock(years).astype("datetime64[D]"))
    # Steps of 1/365 years do not follow the clock, so they are counted.
    numbers = Timeline().day_numbers(years)
    if timeline.origin is None:
        return numbers.to(years) * DAY
    return timeline.from_wall_clock(np.datetime64(timeline.origin.date()) + numbers.numpy())


def span_named(times: Any, timeline: Timeline) -> float:
    """The years that each of the ``times`` stands for, if that is an hour or less; else 0.

    It is the step of a schedule by the hour or quarter-hour, and the least gap of dates that come as close.
    """
    if (every := getattr(times, "every", None)) is not None:
        return {"hour": HOUR, "quarter_hour": QUARTER_HOUR}.get(every, 0.0)
    if isinstance(times, Tensor) or not has_dates(times):
        return 0.0
    gaps = timeline.with_past(times).diff()
    minutes = round(60 * gaps.min().item() / HOUR) if len(gaps) else 0
    return minutes / 60 * HOUR if minutes <= 60 else 0.0


def parts_of_days(times: Tensor, length: float, timeline: Timeline) -> DayParts:
    """The hours, or other parts of that ``length``, of each time's local day. Those that are over have no weight."""
    if timeline.origin is None:
        first = timeline.day_starts(times)
        end = first + DAY
    else:
        days = timeline.wall_clock(times).astype("datetime64[D]")
        first = timeline.from_wall_clock(days)
        end = timeline.from_wall_clock(days + 1)
    return parts_between(first, end, length)


def parts_between(first: Tensor, end: Tensor, length: float) -> DayParts:
    """The same for any periods."""
    counts = ((end - first) / length).round().clamp(min=1)[:, None]
    numbers = torch.arange(int(counts.max()), dtype=first.dtype, device=first.device)
    starts = first[:, None] + length * torch.minimum(numbers, counts - 1)
    counted = ((numbers < counts) & (starts + length > SAME_TIME)).to(first)
    return DayParts(starts.clamp(min=0), torch.full_like(starts, length), counted / counted.sum(1, keepdim=True))
