"""Regular grids of times."""

import calendar
import datetime
import math
from typing import Literal

import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, check_choice
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.calendar import SATURDAY, weekday_of
from torchfgmc.calendars.dates import Time, TimeRule, as_moment, has_dates
from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.labels import delivery_period, needs_today
from torchfgmc.calendars.periods import MOST_PARTS, Load, check_load
from torchfgmc.calendars.timeline import Timeline

Step = Literal["quarter_hour", "hour", "day", "weekday", "business_day", "week", "month", "quarter", "year"]

_HOURS = {"quarter_hour": 0.25, "hour": 1, "day": 24, "weekday": 24, "business_day": 24, "week": 168}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_WORKING = ("weekday", "business_day")


class Schedule(TimeRule):
    """A regular grid of times, which stands wherever a list of them does.

    Args:
        end: Its last point, at the latest.
        steps: The number of equal steps. Give this or ``every``.
        start: Its first point. By default, that is one step after today.
        every: The step. A 'business_day' is a weekday that is no holiday of the model's calendar.
        period: In place of ``start`` and ``end``, a label such as 'Feb-27': the points are then the starts of all its
            days or hours that are still to come.
        load: 'peak' or 'offpeak' keeps only the points of that load.

    >>> import torchfgmc as fg
    >>> fg.year_fractions(Schedule(end=1.0, steps=4)).tolist()
    [0.25, 0.5, 0.75, 1.0]
    >>> len(fg.year_fractions(Schedule(start="2027-01-01", end="2027-01-31", every="day"), "2026-12-01"))
    31
    """

    def __init__(
        self,
        end: Time | None = None,
        steps: int | None = None,
        start: Time | None = None,
        every: Step | None = None,
        *,
        period: str | None = None,
        load: Load | None = None,
    ) -> None:
        if (steps is None) == (every is None):
            raise ValueError(f"A Schedule needs exactly one of steps and every, but got {steps!r} and {every!r}.")
        if (end is None) == (period is None) or (period is not None and (start is not None or every is None)):
            raise ValueError(
                "A Schedule needs an end, or else a period and every, as in period='Feb-27', every='hour'."
            )
        if every is not None:
            check_choice("every", every, [*_HOURS, *_MONTHS])
        check_load(load or "base")
        if load not in (None, "base") and every not in ("hour", "quarter_hour"):
            raise ValueError(f"load={load!r} picks hours of the day, so every must be 'hour' or 'quarter_hour'.")
        self.end, self.start, self.every, self.period, self.load = end, start, every, period, load
        self.steps = None if steps is None else as_count("steps", steps)

    @staticmethod
    def of(period: str, every: Step = "hour", load: Load | None = None) -> "Schedule":
        """The start of each hour, or other step, of a delivery period.

        >>> import torchfgmc as fg
        >>> len(fg.year_fractions(Schedule.of("Feb-27"), "2026-12-01"))
        672
        """
        return Schedule(every=every, period=period, load=load)

    @property
    def has_dates(self) -> bool:
        needs_calendar = self.every in _WORKING or self.period is not None or self.load not in (None, "base")
        return needs_calendar or has_dates(self.start) or has_dates(self.end)

    @property
    def first_day(self) -> Time | None:
        """The date that it starts on, if it names one."""
        if self.period is not None and not needs_today(self.period):
            return delivery_period(self.period)[0]
        return self.start if has_dates(self.start) else None

    def years_on(self, timeline: Timeline, name: str) -> Tensor:
        if self.period is None:
            timeline.years(self.start or 0.0, name)  # refuses a start that is past
        years = self.with_past(timeline, name)
        years = years[years > -SAME_TIME].clamp(min=0)
        if self.period is not None and not len(years):
            raise ValueError(
                f"{name} is for {self.period}, of which nothing is left on {timeline.describe(0.0)}. "
                "Leave out what has ended."
            )
        return years

    def with_past(self, timeline: Timeline, name: str) -> Tensor:
        if self.period is None:
            years = self._from_start_to_end(timeline, name)
        else:
            first, after = delivery_period(self.period, timeline.dated_origin(f"{name} is for {self.period}").date())
            start, end = timeline.years([first, after], name, signed=True).tolist()
            years = self._points(as_moment(first, name), start, end, 0, timeline, name)
            years = years[years < end - 1e-9]
        if self.every in _WORKING:
            clock = timeline.wall_clock(years)
            days = timeline.calendar.working_weekday(clock) if self.every == "business_day" else weekday_of(clock)
            years = years[torch.from_numpy(days < SATURDAY)]
        if self.load not in (None, "base"):
            years = years[timeline.is_peak(years) == (self.load == "peak")]
        return years

    def _from_start_to_end(self, timeline: Timeline, name: str) -> Tensor:
        start = timeline.years(self.start or 0.0, name, signed=True).item()
        end = timeline.years(self.end, name, signed=start < 0).item()
        if end < start:
            raise ValueError(f"The end of {name}, {self.end!r}, comes before its start, {self.start!r}.")
        first = None
        if self.has_dates and not self.steps:
            timeline.dated_origin(f"{name} has a point every {self.every}")
            first = timeline.wall_clock(torch.tensor(start, dtype=torch.float64, device=CPU)).item()
            if has_dates(self.start):
                first = as_moment(self.start, f"the start of {name}")
        return self._points(first, start, end, int(self.start is None), timeline, name)

    def _points(
        self, first: datetime.datetime | None, start: float, end: float, skip: int, timeline: Timeline, name: str
    ) -> Tensor:
        """From ``start`` to ``end``, less the first ``skip``. With the ``first`` as a date, days follow the clock."""
        every = self.every or ""
        step = (end - start) / self.steps if self.steps else _HOURS.get(every, 730 * _MONTHS.get(every, 0)) / 8760
        count = self.steps or math.floor((end - start) / step + 1e-9)
        if count > MOST_PARTS:
            raise ValueError(f"{name} would have {count:,} points, and the limit is {MOST_PARTS:,}.")
        if first is None or _HOURS.get(every, 24) < 24:
            return start + step * torch.arange(skip, count + 1, dtype=torch.float64, device=CPU)
        years = timeline.years([_advance(first, every, k) for k in range(skip, count + 2)], name, signed=True)
        return years[years <= end + SAME_TIME]


def _advance(first: datetime.datetime, every: str, count: int) -> datetime.datetime:
    if every in _HOURS:
        return first + datetime.timedelta(hours=count * _HOURS[every])
    year, month = divmod(12 * first.year + first.month - 1 + count * _MONTHS[every], 12)
    return first.replace(year=year, month=month + 1, day=min(first.day, calendar.monthrange(year, month + 1)[1]))
