"""A history's series, each at its own step, cut at an origin into what is known and what is to be forecast."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_keys

DAY = pd.Timedelta(days=1)
HOUR = pd.Timedelta(hours=1)
LEAST_SHARE = 0.85  # of its usual number of values, for a period to be scored; holidays alone take a tenth of a month


class Past(NamedTuple):
    """What is known of one series at an origin."""

    values: pd.Series  # by the start of each step
    step: pd.Timedelta
    is_volume: bool
    is_positive: bool  # whether every month's mean was, so that a period's mean is scored by its log
    floor: float  # the least mean whose log is taken
    density: float  # the share of its steps that have a value, such as 5/7


class History:
    """Times keep the history's zone, and dates, such as origins, are local and have none."""

    def __init__(self, given: Any, volumes: Sequence[str]) -> None:
        if not isinstance(given, pd.Series | pd.DataFrame) or not isinstance(given.index, pd.DatetimeIndex):
            raise ValueError(f"history must be a pandas Series or DataFrame by date or time, but got {given!r:.60}.")
        if given.index.hasnans:
            raise ValueError("history has a row with no date (NaT). Drop it.")
        self.given = given.sort_index(kind="stable")
        self.zone = given.index.tz
        self.is_table = isinstance(given, pd.DataFrame)
        table = self.given if self.is_table else self.given.to_frame("price")
        if table.columns.has_duplicates or not all(isinstance(name, str) for name in table.columns):
            raise ValueError(f"Each column of history needs a name of its own, but they are {list(table.columns)}.")
        self.series = {name: _numbers(name, table[name]) for name in table}
        check_keys("history, which volumes names columns of,", volumes, list(self.series))
        self.volumes = list(volumes)
        self.prices = [name for name in self.series if name not in volumes]
        if not self.prices:
            raise ValueError("history has no column of prices. Add one that is not among the volumes.")

    def midnight(self, date: pd.Timestamp) -> pd.Timestamp:
        return date.tz_localize(self.zone, ambiguous=True, nonexistent="shift_forward")

    def between(self, start: pd.Timestamp, end: pd.Timestamp) -> Any:
        """A copy of those rows, in the form that they were given."""
        return _between(self.given, start, end).copy()

    def past(self, name: str, start: pd.Timestamp, origin: pd.Timestamp) -> Past:
        known = _between(self.series[name], start, origin)
        if len(known) < 2:
            raise ValueError(f"{name} has no history from {start:%Y-%m-%d} to {origin:%Y-%m-%d}. Give a later start.")
        step = _step(name, known)
        values = self._by_step(known, step)
        months = values.groupby(dates_of(values.index).to_period("M")).mean()
        # A level of 1 is negligible for power by the MWh, but not for gas by the MMBtu.
        floor = min(1.0, 0.1 * values.abs().mean())
        recent = values[values.index > values.index[-1] - 28 * DAY]
        density = len(recent) * step / min(28 * DAY, values.index[-1] - values.index[0] + step)
        return Past(values, step, name in self.volumes, bool((months > 0).all()), floor, density)

    def real(self, name: str, past: Past, start: pd.Timestamp, end: pd.Timestamp) -> pd.Series | None:
        """A period's values at the step of ``past``; None if too many are missing, or the history ends within it."""
        series = self.series[name]
        values = self._by_step(_between(series, start, end), past.step)
        slack = 4 * DAY if past.step == DAY else DAY  # a period may end on a long weekend
        is_over = dates_of(series.index[-1:])[0] >= end - slack
        return values if is_over and len(values) >= LEAST_SHARE * past.density * ((end - start) / past.step) else None

    def grid(self, start: pd.Timestamp, end: pd.Timestamp, step: pd.Timedelta) -> pd.DatetimeIndex:
        if step == DAY:
            return self._midnights(pd.date_range(start, end, inclusive="left"))
        return pd.date_range(self.midnight(start), self.midnight(end), freq=step, inclusive="left")

    def _midnights(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return dates.tz_localize(self.zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")

    def _by_step(self, values: pd.Series, step: pd.Timedelta) -> pd.Series:
        if step == DAY:
            return values.groupby(self._midnights(dates_of(values.index))).mean()
        clock = values.index.tz_localize(None)
        return values.groupby(values.index - (clock - clock.floor(step))).mean()


def dates_of(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    return times.tz_localize(None).normalize()


def _between(rows: Any, start: pd.Timestamp, end: pd.Timestamp) -> Any:
    clock = rows.index.tz_localize(None)
    return rows[(clock >= start) & (clock < end)]


def _numbers(name: str, column: pd.Series) -> pd.Series:
    if column.dtype.kind not in "fiu":
        raise ValueError(f"{name} in history must be numbers, but is {column.dtype}. Convert or drop it.")
    values = column.dropna().astype(float)
    if values.empty:
        raise ValueError(f"{name} in history has no values. Give some, or drop it.")
    for time in values.index[np.isinf(values)]:
        raise ValueError(f"{name} in history is infinite at {time}. Correct or drop it.")
    return values


def _step(name: str, known: pd.Series) -> pd.Timedelta:
    """The usual one of its last week, since a market may change it. A price that holds for each whole day is daily."""
    recent = known[known.index >= known.index[-1] - 28 * DAY]
    if (recent.groupby(dates_of(recent.index)).nunique() == 1).all():
        days = dates_of(known.index).unique().to_series()
        if days.diff().median() > 3 * DAY:
            raise ValueError(f"{name} has a value every {days.diff().median().days} days. Give daily or finer ones.")
        return DAY
    times = recent.index[recent.index >= recent.index[-1] - 7 * DAY].unique()
    step = times.to_series().diff().median()
    if not step <= HOUR or HOUR % step or step < HOUR / 12:
        raise ValueError(f"{name} has a value every {step}. Give days, hours, or equal parts of 5 minutes or more.")
    return step
