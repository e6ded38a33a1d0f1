"""Prices for hours or less, as tables with a row for each local day."""

from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calendars import Calendar
from torchfgmc.calendars.calendar import SATURDAY
from torchfgmc.calibration.history.observations import Observations

HOURS, QUARTERS = 24, 96
KINDS = 3  # a working day, a Saturday, and a Sunday or holiday
_FEWEST_HOURS = 18  # a day with fewer is left out, and one with more has its gaps filled


class Days(NamedTuple):
    """Some local days, and where they are in the calendar."""

    dates: pd.DatetimeIndex
    weekdays: np.ndarray  # with a holiday as a Sunday
    zone: tzinfo | None = None

    @property
    def months(self) -> np.ndarray:
        return self.dates.month.to_numpy() - 1

    @property
    def kinds(self) -> np.ndarray:
        return (self.weekdays - SATURDAY + 1).clip(min=0)

    @property
    def numbers(self) -> np.ndarray:
        """Days since the first."""
        return (self.dates - self.dates[0]).days.to_numpy()

    @property
    def summer_hours(self) -> np.ndarray:
        """How far each day's noon is ahead of standard time."""
        ends = pd.DatetimeIndex([self.dates[-1].replace(month=month, day=1) for month in (1, 7)])
        noons = self.dates.append(ends) + pd.Timedelta(hours=12)
        offsets = (noons - noons.tz_localize(self.zone).tz_convert(None)) if self.zone else noons - noons
        return ((offsets[:-2] - offsets[-2:].min()) // pd.Timedelta(hours=1)).to_numpy()

    def where(self, chosen: np.ndarray | slice) -> "Days":
        return Days(self.dates[chosen], self.weekdays[chosen], self.zone)


class DayTable(NamedTuple):
    """Prices, or their logs, by the local clock."""

    days: Days
    values: np.ndarray  # [days, slots]


def clock_notes(data: Observations) -> list[str]:
    if str(data.prices.index.tz).upper() != "UTC":
        return []
    return ["The days and hours are those of UTC. If the market keeps another clock, give its timezone."]


def tables_of(data: Observations) -> tuple[DayTable, DayTable]:
    """The hours of each whole day, and the quarter-hours of those that have prices within the hour."""
    places = Reader(data.prices.index, data.settings.calendar)
    cells = places.rows * QUARTERS + places.quarters
    size = len(places.days.dates) * QUARTERS
    counts = np.bincount(cells, minlength=size).reshape(-1, HOURS, 4)
    sums = np.bincount(cells, data.values(), size).reshape(-1, HOURS, 4)
    with np.errstate(invalid="ignore"):
        hours = pd.DataFrame(sums.sum(2) / counts.sum(2))
        quarters = pd.DataFrame((sums / counts).reshape(-1, 4))
    is_whole = (hours.count(axis=1) >= _FEWEST_HOURS).to_numpy()
    is_split = is_whole & (((counts > 0).sum(2) > 1).sum(1) >= _FEWEST_HOURS)
    filled = hours.interpolate(axis=1, limit_direction="both").to_numpy()
    fine = quarters.ffill(axis=1).bfill(axis=1).to_numpy().reshape(-1, QUARTERS)
    fine = np.where(np.isnan(fine), filled.repeat(4, 1), fine)
    return DayTable(places.days.where(is_whole), filled[is_whole]), DayTable(
        places.days.where(is_split), fine[is_split]
    )


class Reader:
    """Where some times lie in a table of their days. A price that stands for an hour reads the hour's mean."""

    def __init__(self, times: pd.DatetimeIndex, calendar: Calendar | None) -> None:
        clock = times.tz_localize(None)
        dates = pd.date_range(clock[0].normalize(), clock[-1].normalize())
        self.days = Days(dates, (calendar or Calendar()).working_weekday(dates.to_numpy()))
        self.rows = (clock.normalize() - self.days.dates[0]).days.to_numpy()
        self.quarters = (4 * clock.hour + clock.minute // 15).to_numpy()
        self._is_hour = np.bincount(self.rows, self.quarters % 4)[self.rows] == 0

    def __call__(self, tables: np.ndarray) -> np.ndarray:
        """``[..., times]`` from ``[..., days, slots]``."""
        if tables.shape[-1] == HOURS:
            return tables[..., self.rows, self.quarters // 4]
        hours = tables.reshape(*tables.shape[:-1], HOURS, -1).mean(-1)[..., self.rows, self.quarters // 4]
        return np.where(self._is_hour, hours, tables[..., self.rows, self.quarters])
