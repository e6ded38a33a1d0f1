"""Dates and regular grids as year fractions (ACT/365 fixed)."""

import calendar
import datetime as dt
import itertools
import numbers
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._checks import as_count, as_finite, check_choice

Time = float | str | dt.date | dt.datetime
YEAR = dt.timedelta(days=365)
TOLERANCE = 1e-9  # years: 0.03 seconds
_MAX_POINTS = 1_000_000
_HOURS = {"hour": 1, "day": 24, "weekday": 24, "week": 168}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}


@dataclass
class Schedule:
    """A regular grid up to ``end``: ``steps`` points, or one ``every`` hour, day, weekday, week, month, quarter, year.

    ``start`` is the first point; without it the grid begins one step from now. At most a million points.

    >>> year_fractions(Schedule(end=1.0, steps=2)).tolist()
    [0.5, 1.0]
    """

    end: Time
    start: Time | None = None
    steps: int | None = None
    every: str | None = None


Times = list[Time] | Tensor | Schedule


def parse_time(value: Any, name: str) -> float | dt.datetime:
    """One time as a number of years or a datetime."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, dt.datetime):
        if value == value:  # pandas' NaT is a datetime
            return value
    elif isinstance(value, dt.date):
        return dt.datetime(value.year, value.month, value.day)
    elif isinstance(value, Tensor | numbers.Real) and not isinstance(value, bool):
        return float(value)
    elif isinstance(value, str):
        for read in (dt.datetime.fromisoformat, float, lambda text: float(Fraction(text))):
            try:
                return read(value.strip())
            except (ValueError, ZeroDivisionError):
                continue
    raise ValueError(f"{name} must be a number of years or a date written as 2027-01-31, but got {value!r:.80}.")


def as_date(value: Any, name: str) -> dt.datetime:
    parsed = parse_time(value, name)
    if not isinstance(parsed, dt.datetime):
        raise ValueError(f"{name} must be a date such as 2027-01-31, but got {value!r}.")
    return parsed


def add_months(date: dt.datetime, months: int) -> dt.datetime:
    year, month = divmod(12 * date.year + date.month - 1 + months, 12)
    return date.replace(year=year, month=month + 1, day=min(date.day, calendar.monthrange(year, month + 1)[1]))


def has_dates(times: Time | Times) -> bool:
    """Whether any of the times is a calendar date."""
    if isinstance(times, Tensor):
        return False
    if isinstance(times, Schedule):
        return has_dates([time for time in (times.start, times.end) if time is not None])
    return any(isinstance(parse_time(time, "times"), dt.datetime) for time in np.asarray(_items(times)).flat)


def year_fractions(times: Time | Times, valuation_date: Time | None = None, name: str = "times") -> Tensor:
    """Years from ``valuation_date`` (ACT/365 fixed): float64, on the CPU, in the shape of ``times``.

    >>> year_fractions(["2028-01-01", 0.5], "2027-01-01").tolist()
    [1.0, 0.5]
    """
    origin = None if valuation_date is None else as_date(valuation_date, "valuation_date")
    if isinstance(times, Tensor):
        return as_finite(name, times.cpu(), constraints.nonnegative)
    items = _items(_expand(times, origin, name) if isinstance(times, Schedule) else times)
    years = np.array([_years(item, origin, name) for item in items.flat], dtype=float).reshape(items.shape)
    return as_finite(name, years, constraints.nonnegative)


def _items(times: Any) -> np.ndarray:
    if isinstance(times, np.ndarray | np.datetime64) and times.dtype.kind == "M":
        times = times.astype("datetime64[us]")  # nanoseconds would turn into integers
    return np.asarray(times, dtype=object)


def _years(value: Any, origin: dt.datetime | None, name: str) -> float:
    time = parse_time(value, name)
    if not isinstance(time, dt.datetime):
        return time
    if origin is None:
        raise ValueError(f"{name} holds the date {value}, which needs a valuation_date to count from.")
    if time.tzinfo or origin.tzinfo:  # a stamp with no zone takes the other's
        zone = time.tzinfo or origin.tzinfo
        time, origin = (stamp.replace(tzinfo=stamp.tzinfo or zone).astimezone(dt.UTC) for stamp in (time, origin))
    if time < origin:
        raise ValueError(f"{name} holds {value}, before the valuation date {origin}. Drop the past dates.")
    return (time - origin) / YEAR


def _expand(schedule: Schedule, origin: dt.datetime | None, name: str) -> Any:
    if (schedule.steps is None) == (schedule.every is None):
        raise ValueError(f"{name}: give a Schedule exactly one of steps and every.")
    too_many = f"{name}: a Schedule has at most {_MAX_POINTS:,} points. Use a coarser one."
    skip = int(schedule.start is None)
    first, last = year_fractions([schedule.start or 0.0, schedule.end], origin, name).tolist()
    if last < first:
        raise ValueError(f"{name}: the Schedule ends at {schedule.end}, before its start {schedule.start}.")
    if schedule.every is None:
        steps = as_count("steps", schedule.steps, 2 - skip)
        if steps > _MAX_POINTS:
            raise ValueError(too_many)
        return np.linspace(first, last, steps + skip)[skip:]
    every = schedule.every
    check_choice("every", every, [*_HOURS, *_MONTHS])
    step = _HOURS[every] / 8760 if every in _HOURS else _MONTHS[every] / 12
    if (last - first) / step > _MAX_POINTS:
        raise ValueError(too_many)
    if origin is None or not has_dates(schedule):
        if every == "weekday":
            raise ValueError(f"{name}: every='weekday' needs dates for start and end.")
        points = list(first + step * np.arange(skip, int((last - first + TOLERANCE) / step) + 1))
    else:
        start = parse_time(schedule.start or 0.0, name)
        start = start if isinstance(start, dt.datetime) else origin + start * YEAR
        years = (_years(date, origin, name) for date in _dates(start, every, skip))
        points = list(itertools.takewhile(lambda time: time <= last + TOLERANCE, years))
    if not points:
        raise ValueError(f"{name}: {schedule} has no points. Use a later end or a shorter step.")
    return points


def _dates(start: dt.datetime, every: str, skip: int) -> Iterator[dt.datetime]:
    if every == "hour" and start.tzinfo:  # hours are elapsed time, days follow the clock
        start = start.astimezone(dt.UTC)
    for index in itertools.count(skip):
        if every in _MONTHS:
            yield add_months(start, index * _MONTHS[every])
        elif (date := start + dt.timedelta(hours=index * _HOURS[every])).weekday() < 5 or every != "weekday":
            yield date
