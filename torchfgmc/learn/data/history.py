"""A price history on the slots of the local clock, with NaN in its gaps."""

import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd

from torchfgmc.calendars.calendar import SATURDAY
from torchfgmc.calendars.series import LONGEST_CLOSURE
from torchfgmc.learn.data.slots import DAY, HOUR, LENGTHS, Slots, Step


def as_table(history: Any, zone: datetime.tzinfo | None) -> pd.DataFrame:
    """Checked and sorted, in the ``zone`` if there is one. Dates that have no time of day stay the dates they are."""
    table = history.to_frame() if isinstance(history, pd.Series) else history
    if not isinstance(table, pd.DataFrame) or not isinstance(table.index, pd.DatetimeIndex) or table.index.hasnans:
        raise ValueError(f"history must be a Series or a DataFrame of prices by date, but got {history!r:.60}.")
    if words := [name for name, dtype in table.dtypes.items() if dtype.kind not in "fiub"]:
        raise ValueError(f"The history's columns must be numbers, but {words[0]!r} is not. Drop it, or convert it.")
    table = table.rename(columns=str).astype(float).sort_index(kind="stable")
    if table.columns.has_duplicates or table.empty or table.count().min() < 2 or np.isinf(table).any(axis=None):
        raise ValueError(
            f"Each column of the history needs a name of its own, two values or more, and none that is infinite, but "
            f"it has {table.count().to_dict()!r:.120}."
        )
    if table.index.tz is not None and zone is not None:
        are_dates = (table.index == table.index.normalize()).all()
        table = table.tz_localize(None) if are_dates else table.tz_convert(zone)
    twice = table.index[table.index.duplicated()]
    if twice.tz is None and zone is not None:  # the hour that a clock change doubles may be there twice
        twice = twice[twice.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").notna()]
    if len(twice):
        raise ValueError(
            f"The history has {twice[0]} twice. Keep one row, or for a clock change give the index its time zone."
        )
    if table.index.tz is None and zone is not None:
        _warn_if_not_local(table.index, zone)
    return table


def _warn_if_not_local(index: pd.DatetimeIndex, zone: datetime.tzinfo) -> None:
    times = index[index != index.normalize()]
    skipped = times[times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="NaT").isna()]
    if len(skipped):
        warnings.warn(
            f"The history has no time zone, so it is read as {zone}, but clocks there skip its {skipped[0]}. If it is "
            "in UTC, give history.tz_localize('UTC').",
            stacklevel=4,
        )


def step_of(table: pd.DataFrame) -> Step:
    """That of its finest column, where that is at its coarsest."""
    spacing = min(_spacings(column.dropna().index).quantile(0.9) for _, column in table.items())
    if spacing <= HOUR:
        return "quarter_hour" if spacing <= LENGTHS["quarter_hour"] else "hour"
    return "day" if (table.dropna(how="all").index.day_of_week >= SATURDAY).any() else "weekday"


def on_slots(table: pd.DataFrame, slots: Slots, today: pd.Timestamp) -> np.ndarray:
    """``[slots, columns]``: the mean over each slot, or NaN if a part of it is missing.

    A market that is closed at weekends keeps its last price for a few days, but not beyond ``today``.
    """
    return np.column_stack([_column_on(column.dropna(), slots, today) for _, column in table.items()])


def _column_on(column: pd.Series, slots: Slots, today: pd.Timestamp) -> np.ndarray:
    clock = column.index.tz_localize(None)
    if clock.normalize().is_unique:
        by_day = column.set_axis(clock.normalize())
        if (clock.day_of_week < SATURDAY).all():
            days = pd.date_range(by_day.index[0], max(by_day.index[-1], today))
            by_day = by_day.reindex(days).ffill(limit=LONGEST_CLOSURE)
        return by_day.reindex(slots.clock.normalize()).to_numpy()
    hours = np.minimum(_spacings(column.index) / HOUR, 1.0).to_numpy()
    if slots.length < HOUR:  # a market may go from hours to quarter-hours
        hourly = column[(hours == 1) & (clock.minute == 0)]
        column = pd.concat([column, *(hourly.shift(k, slots.length) for k in range(1, HOUR // slots.length))])
        clock = column.index.tz_localize(None)
        hours = np.append(hours, np.ones(len(column) - len(hours)))
    sums = pd.DataFrame({"hours": hours, "cost": hours * column.to_numpy()}).groupby(clock.floor(slots.length)).sum()
    sums = sums.reindex(slots.clock - HOUR * slots.is_skipped.astype(int))
    needed = slots.length / HOUR + (slots.length == DAY) * slots.gained().clip(max=0)
    return (sums.cost / sums.hours).where(sums.hours >= needed - 1e-9).to_numpy()


def _spacings(index: pd.DatetimeIndex) -> pd.Series:
    """From each row to the nearest other time."""
    times = index.unique().to_series()
    return pd.concat([times.diff(), -times.diff(-1)], axis=1).min(axis=1).reindex(index)
