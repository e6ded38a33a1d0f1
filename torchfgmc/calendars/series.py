"""Prices by date, read at a contract's times."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchfgmc._common.checks import as_real
from torchfgmc.calendars.dates import as_moment, zone_name
from torchfgmc.calendars.timeline import DAY, Timeline

LONGEST_CLOSURE = 4  # days without a price, as from Good Friday to Easter Monday
_SAME_TIME = 1e-7  # years, or three seconds


def as_series(name: str, prices: Any) -> Any:
    """A pandas Series in the order of its dates, without missing prices, from a Series or a mapping by date."""
    import pandas as pd

    if getattr(prices, "ndim", 1) == 2:
        if prices.shape[1] != 1:
            raise ValueError(f"{name} has the columns {list(prices.columns)!r:.80}. Give one of them.")
        prices = prices.iloc[:, 0]
    index = getattr(prices, "index", None)
    if not isinstance(index, pd.DatetimeIndex):
        moments = [as_moment(time, name) for time, _ in prices.items()]
        zones = {moment.tzinfo for moment in moments}
        if None in zones and len(zones) > 1:
            raise ValueError(f"{name} has times with a time zone and times without. Give one to all of them.")
        index = pd.to_datetime(moments, utc=None not in zones)
        if None not in zones and moments:
            index = index.tz_convert(zone_name(moments[0].tzinfo) or moments[0].tzinfo)
    if index.hasnans:
        raise ValueError(f"{name} has a missing date (NaT). Drop it.")
    if index.has_duplicates:
        raise ValueError(f"{name} has {index[index.duplicated()][0]} twice. Give it its time zone, or keep one.")
    values = list(prices.values()) if isinstance(prices, Mapping) else prices.to_numpy(float, na_value=np.nan)
    return pd.Series(as_real(name, values).detach().cpu().numpy(), index, float).dropna().sort_index()


def prices_at(series: Any, years: Tensor, timeline: Timeline, length: float | np.ndarray = 0.0) -> np.ndarray:
    """``[times]``, NaN where there is none. Finer prices are averaged over ``length`` years, if all are there."""
    if series.empty:
        return np.full(len(years), np.nan)
    stamps = timeline.years(series.index, signed=True).numpy()
    wanted = years.numpy()
    # A market may go from hours to quarter-hours, so each price has its own step.
    gaps = np.diff(stamps, prepend=-np.inf, append=np.inf)
    steps = np.minimum(gaps[:-1], gaps[1:]).clip(max=DAY)
    step = steps[np.searchsorted(stamps, wanted - _SAME_TIME).clip(max=len(stamps) - 1), None]
    counts = np.round(np.reshape(length, (-1, 1)) / step).clip(min=1)
    numbers = np.arange(counts.max(initial=1))
    needed = wanted[:, None] + step * numbers
    rows = np.searchsorted(stamps, needed - _SAME_TIME).clip(max=len(stamps) - 1)
    found = np.where(np.abs(stamps[rows] - needed) < _SAME_TIME, series.to_numpy()[rows], np.nan)
    return found.mean(1, where=numbers < counts)


def prices_of_days(series: Any, days: Tensor, timeline: Timeline) -> np.ndarray:
    """``[days]``: each one's price, or the mean of its hours or quarter-hours. It is NaN unless all are there."""
    import pandas as pd

    index = series.index
    is_daily = not index.tz_localize(None).normalize().has_duplicates
    is_by_date = is_daily and (index == index.normalize()).all()
    if index.tz is not None and timeline.zone is not None and not is_by_date:
        index = index.tz_convert(timeline.zone)
    dates = index.tz_localize(None).normalize()
    wanted = pd.DatetimeIndex(timeline.wall_clock(days)).normalize()
    by_day = series.groupby(dates)
    means = by_day.mean().reindex(wanted).to_numpy()
    if is_daily:
        return means
    # A market may go from hours to quarter-hours, so each day has its own step.
    steps = pd.Series(index, dates).groupby(level=0).diff().groupby(level=0).min()
    covered = (steps.clip(upper=pd.Timedelta(hours=1)) * by_day.size()).reindex(wanted)
    clock = Timeline(timeline.origin) if index.tz is None else Timeline(datetime.datetime(2000, 1, 1, tzinfo=index.tz))
    midnights = wanted.to_numpy("datetime64[D]")
    hours = (24 / DAY * (clock.from_wall_clock(midnights + 1) - clock.from_wall_clock(midnights))).round().numpy()
    found = (covered / pd.Timedelta(hours=1)).to_numpy()
    return np.where((found == hours) | ((found == 24) & (index.tz is None)), means, np.nan)
