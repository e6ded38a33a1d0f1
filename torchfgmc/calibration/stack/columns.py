"""The series of a history, each as a table on one calendar of local days."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calendars import Calendar
from torchfgmc.calibration.day_ahead.days import HOURS, QUARTERS, Days, DayTable, tables_of
from torchfgmc.calibration.history.observations import Observations

_FEWEST_SPLIT_DAYS = 14


class Column(NamedTuple):
    """NaN stands for a day that the series lacks."""

    values: np.ndarray  # [days, 24], or [days, 1] for a daily series
    quarters: np.ndarray | None  # [days, 96], if enough days have values within the hour

    @property
    def is_known(self) -> np.ndarray:
        return ~np.isnan(self.values[:, 0])


def days_between(first: pd.Timestamp, last: pd.Timestamp, calendar: Calendar | None) -> Days:
    dates = pd.date_range(*(moment.tz_localize(None).normalize() for moment in (first, last)))
    return Days(dates, (calendar or Calendar()).working_weekday(dates.to_numpy()), last.tz)


def days_of(data: Observations) -> Days:
    """From the first day of any series to the last of the leading one."""
    first = min(one.prices.index[0].tz_localize(None) for one in data.series.values())
    return days_between(first, data.prices.index[-1], data.settings.calendar)


def column_of(data: Observations, days: Days) -> Column:
    if not data.is_intraday:
        return Column(data.prices.reindex(days.dates).to_numpy()[:, None], None)
    hours, quarters = tables_of(data)

    def on_days(table: DayTable, width: int) -> np.ndarray:
        return pd.DataFrame(table.values.reshape(-1, width), table.days.dates).reindex(days.dates).to_numpy()

    is_split = len(quarters.values) >= _FEWEST_SPLIT_DAYS
    return Column(on_days(hours, HOURS), on_days(quarters, QUARTERS) if is_split else None)


def years_before(days: Days, end: pd.Timestamp) -> np.ndarray:
    return (end - days.dates).days.to_numpy() / 365


def recency(days: Days) -> np.ndarray:
    """A day's weight in the fit: 1 for the last two years, and before them half as much with each year."""
    return np.minimum(0.5 ** (years_before(days, days.dates[-1]) - 2), 1.0)


def span_of(is_known: np.ndarray) -> float:
    """In years, from the first known day to the last."""
    return (np.ptp(np.flatnonzero(is_known)) + 1) / 365
