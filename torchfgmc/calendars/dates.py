"""Calendar dates and schedules as year fractions, counted actual/365."""

import calendar
import datetime
import math
import re
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite, check_choice
from torchfgmc._common.parameters import CPU

Time = float | str | datetime.date

_YEAR = datetime.timedelta(days=365)
_HOURS = {"hour": 1, "day": 24, "weekday": 24, "week": 168}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MOST_TIMES = 10**6


class Schedule:
    """A regular grid of times, which stands wherever a list of them does.

    It ends at ``end`` and has either ``steps`` equal steps, or a point ``every`` so often. Its first point is
    ``start``; without one, it is one step after 0.

    >>> year_fractions(Schedule(end=1.0, steps=4)).tolist()
    [0.25, 0.5, 0.75, 1.0]
    >>> len(year_fractions(Schedule(start="2027-01-01", end="2027-01-31", every="day"), "2026-12-01"))
    31
    """

    def __init__(
        self,
        end: Time,
        steps: int | None = None,
        start: Time | None = None,
        every: Literal["hour", "day", "weekday", "week", "month", "quarter", "year"] | None = None,
    ) -> None:
        if (steps is None) == (every is None):
            raise ValueError(f"A Schedule needs exactly one of steps and every, but got {steps!r} and {every!r}.")
        if every is not None:
            check_choice("every", every, [*_HOURS, *_MONTHS])
        self.end, self.start, self.every = end, start, every
        self.steps = None if steps is None else as_count("steps", steps)

    def _years(self, valuation_date: Time | None, name: str) -> Tensor:
        start, end = (year_fractions(time, valuation_date, name).item() for time in (self.start or 0.0, self.end))
        if end < start:
            raise ValueError(f"The end of {name}, {self.end!r}, comes before its start, {self.start!r}.")
        every = self.every or ""
        step = (end - start) / self.steps if self.steps else _HOURS.get(every, 730 * _MONTHS.get(every, 0)) / 8760
        count = self.steps or math.floor((end - start) / step + 1e-9)
        if count > _MOST_TIMES:
            raise ValueError(f"{name} would have {count:,} points, and the limit is {_MOST_TIMES:,}.")
        skip = self.start is None
        if self.steps or not (has_dates(self) or every == "weekday"):
            return start + step * torch.arange(int(skip), count + 1, dtype=torch.float64, device=CPU)

        first = as_moment(valuation_date if skip else self.start, f"the start of {name}")
        moments = (_advance(first, every, k) for k in range(skip, count + 2))
        kept: list[Time] = [moment for moment in moments if every != "weekday" or moment.weekday() < 5]
        years = year_fractions(kept, valuation_date, name)
        return years[years <= end + 1e-12]


Times = list[Time] | list[float] | Tensor | Schedule


def has_dates(times: Any) -> bool:
    if isinstance(times, Schedule):
        return has_dates(times.start) or has_dates(times.end) or times.every == "weekday"
    if isinstance(times, list | tuple):
        return any(type(time) is not float and has_dates(time) for time in times)
    if isinstance(times, str):
        return _as_number(times) is None
    return isinstance(times, datetime.date) or getattr(getattr(times, "dtype", None), "kind", "f") in "MOU"


def year_fractions(times: Times | Time, valuation_date: Time | None = None, name: str = "times") -> Tensor:
    """Years from ``valuation_date`` as float64 on the CPU: ``[]`` for one time, ``[n]`` for several.

    Numbers, and strings such as '1/12', are years already. Dates are ``datetime``, NumPy or pandas objects, or ISO
    strings. ``name`` is what errors call the times.

    >>> year_fractions(["2027-03-15", 0.5], valuation_date="2027-01-01").tolist()
    [0.2, 0.5]
    """
    if isinstance(times, Schedule):
        return times._years(valuation_date, name)
    years: Any = times
    if isinstance(times, str | datetime.date | np.datetime64):
        years = _year_fraction(times, valuation_date, name)
    elif isinstance(times, Iterable) and (isinstance(times, list | tuple | range) or has_dates(times)):
        years = [time if type(time) is float else _year_fraction(time, valuation_date, name) for time in times]
    return as_finite(name, years, constraints.nonnegative).to(CPU)


def _year_fraction(time: Any, valuation_date: Time | None, name: str) -> Any:
    if not has_dates(time):
        return _as_number(time) if isinstance(time, str) else time
    moment = as_moment(time, name)
    if valuation_date is None:
        raise ValueError(
            f"{name} has the date {time}, but there is no valuation_date to count from. Give the model one."
        )
    today = as_moment(valuation_date, "valuation_date")
    # A time without a zone is read in the other's. Converting to UTC counts the hours that really pass.
    zone = moment.tzinfo or today.tzinfo or datetime.UTC
    later, earlier = (m.replace(tzinfo=m.tzinfo or zone).astimezone(datetime.UTC) for m in (moment, today))
    if later < earlier:
        raise ValueError(f"{name} has {time}, which is before the valuation date {valuation_date}. Leave it out.")
    return (later - earlier) / _YEAR


def _as_number(text: str) -> float | None:
    numerator, _, denominator = text.partition("/")
    if numerator.isdigit() and int(numerator) <= 12 and re.fullmatch(r"(19|20)\d\d", denominator):
        return None  # more likely a month than a fraction
    try:
        return float(numerator) / float(denominator or 1)
    except (ValueError, ZeroDivisionError):
        return None


def as_moment(time: Any, name: str) -> datetime.datetime:
    try:
        if isinstance(time, np.datetime64):
            time = time.astype("datetime64[us]").item()
        if isinstance(time, str):
            return datetime.datetime.fromisoformat(time.strip())
        if isinstance(time, datetime.datetime):
            return datetime.datetime.combine(time.date(), time.timetz())
        return datetime.datetime.combine(time, datetime.time())
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has {time!r}, which is not a date. Write it as 2027-01-31 or 2027-01-31T18:00."
        ) from None


def as_day(time: Time, name: str) -> datetime.date:
    return as_moment(time, name).date()


def _advance(first: datetime.datetime, every: str, count: int) -> datetime.datetime:
    if every in _HOURS:
        is_elapsed = every == "hour" and first.tzinfo is not None
        return (first.astimezone(datetime.UTC) if is_elapsed else first) + datetime.timedelta(
            hours=count * _HOURS[every]
        )
    year, month = divmod(12 * first.year + first.month - 1 + count * _MONTHS[every], 12)
    return first.replace(year=year, month=month + 1, day=min(first.day, calendar.monthrange(year, month + 1)[1]))
