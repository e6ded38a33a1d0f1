"""Steps of a market's local clock, on which every day has the same hours, and what the calendar says of each."""

import datetime
from typing import Literal

import numpy as np
import pandas as pd

from torchfgmc.calendars.calendar import SATURDAY, SUNDAY, Calendar, hour_of, weekday_of

Step = Literal["quarter_hour", "hour", "day", "weekday"]
HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
LENGTHS = {"quarter_hour": HOUR / 4, "hour": HOUR, "day": DAY, "weekday": DAY}
CALENDAR_FEATURES = (
    *(f"{cycle}_{wave}" for cycle in ("day", "week", "year") for wave in ("sin", "cos")),
    *("saturday", "sunday", "holiday", "summer_time", "clock_change"),
)


class Slots:
    """The steps from ``first`` to ``last``, which are local times without a zone.

    Attributes:
        clock: When each begins, by the local clock.
        early, late: The same as real moments. They differ in the hour that a clock change doubles. A skipped hour has
            the moments of the hour before it.
        is_skipped: Whether a clock change leaves it out.
    """

    def __init__(self, first: pd.Timestamp, last: pd.Timestamp, every: Step, zone: datetime.tzinfo | None) -> None:
        self.length = LENGTHS[every]
        clock = pd.date_range(first, last, freq=self.length, unit="s")
        self.clock = clock[clock.day_of_week < SATURDAY] if every == "weekday" else clock
        self.early = self.late = self.clock
        if zone is not None:
            is_daily = self.length == DAY
            skipped = HOUR if is_daily else -HOUR
            is_first = np.ones(len(self), bool)
            self.early = self.clock.tz_localize(zone, ambiguous=is_first, nonexistent=skipped)
            self.late = self.early if is_daily else self.clock.tz_localize(zone, ~is_first, nonexistent=skipped)
        self.is_skipped = self.early.tz_localize(None) < self.clock

    def __len__(self) -> int:
        return len(self.clock)

    def features(self, calendar: Calendar) -> np.ndarray:
        """``[slots, features]``, in the order of ``CALENDAR_FEATURES``."""
        clock = self.clock.to_numpy()
        weekday = weekday_of(clock)
        of_day = hour_of(clock) / 24
        cycles = of_day, (weekday + of_day) / 7, (self.clock.day_of_year - 1 + of_day) / (365 + self.clock.is_leap_year)
        waves = [wave(2 * np.pi * np.asarray(cycle)) for cycle in cycles for wave in (np.sin, np.cos)]
        days = [weekday == SATURDAY, weekday == SUNDAY, calendar.is_holiday(clock)]
        return np.column_stack([*waves, *days, self._is_summer_time(), self.gained()])

    def gained(self) -> np.ndarray:
        """1 where a clock change doubles a slot or makes a day longer, and -1 where it skips or shortens one."""
        if self.length == DAY:
            return np.sign(_hours_ahead(self.early) - _hours_ahead(self.early + DAY))
        return (self.late > self.early).astype(float) - self.is_skipped

    def _is_summer_time(self) -> np.ndarray:
        if self.early.tz is None:
            return np.zeros(len(self))
        years = self.clock.year
        winter, summer = (pd.to_datetime([f"{year}-{month}-15" for year in years.unique()]) for month in ("01", "07"))
        standard = np.minimum(*(_hours_ahead(days.tz_localize(self.early.tz)) for days in (winter, summer)))
        return _hours_ahead(self.early) > standard[years - years[0]]


def _hours_ahead(moments: pd.DatetimeIndex) -> np.ndarray:
    """Of UTC."""
    if moments.tz is None:
        return np.zeros(len(moments))
    return np.asarray((moments.tz_localize(None) - moments.tz_convert(None)) / HOUR)


def whole_runs(is_whole: np.ndarray, length: int) -> np.ndarray:
    """The first position of each run of so many slots that are all whole."""
    gaps = np.r_[0, np.cumsum(~is_whole)]
    return np.flatnonzero(gaps[length:] == gaps[:-length])
