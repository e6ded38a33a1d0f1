"""How long each period of a history lasts, and which periods it lacks."""

import numpy as np
import pandas as pd

HOUR = pd.Timedelta(hours=1)
DAY = pd.Timedelta(days=1)
# Between them, these skip and repeat every hour that the large power markets' clocks do.
MARKET_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney", "NZ")
_SHORTEST_RUN = 12  # equal steps in a row, before they are a new resolution and not gaps


def is_daily(index: pd.DatetimeIndex) -> bool:
    """Whether no two times are less than a day apart."""
    return len(index) < 2 or bool(np.diff(index.to_numpy("datetime64[s]")).min() >= DAY - HOUR)


def lengths_of(index: pd.DatetimeIndex) -> pd.TimedeltaIndex:
    """For times in order. A gap does not lengthen the period before it, but the resolution may change."""
    times = index.unique()
    if len(times) < 2:
        raise ValueError("There is only one time, so the length of its period is unknown. Give more rows.")
    if is_daily(times):
        wall = index.tz_localize(None)
        days = (wall.unique()[1:] - wall.unique()[:-1]).min().days
        step = pd.DateOffset(months=round(days / 30)) if days >= 28 else pd.DateOffset(days=days)
        return (wall + step).tz_localize(index.tz, ambiguous=True, nonexistent="shift_forward") - index
    steps = pd.Series(times[1:] - times[:-1])
    runs = (steps != steps.shift()).cumsum().to_numpy()
    sizes = np.bincount(runs)[runs]
    is_regular = (sizes >= min(_SHORTEST_RUN, sizes.max())) & (steps < DAY - HOUR)
    usual = steps.where(is_regular).ffill().bfill().fillna(steps.min())
    lengths = np.minimum(usual, steps).to_numpy()
    return pd.TimedeltaIndex(np.append(lengths, usual.to_numpy()[-1])[times.get_indexer(index)])


def note_on_gaps(index: pd.DatetimeIndex) -> list[str]:
    """For times in order, and less than a day apart."""
    times = index.unique()
    if is_daily(times) or not np.ptp(np.diff(times.asi8)):
        return []
    lengths = lengths_of(times)[:-1]
    ends = times[:-1] + lengths
    counts = np.array((times[1:] - ends) // lengths)
    if times.tz is None:
        for zone in MARKET_ZONES:
            hours = np.flatnonzero((counts > 0) & (times[1:] - ends == HOUR))
            counts[hours[ends[hours].tz_localize(zone, ambiguous=True, nonexistent="NaT").isna()]] = 0
    return [
        f"The file has no row for {counts.sum():,} of its periods, from {ends[first]}. If it leaves out a value that "
        "repeats the one before, as ENTSO-E's curve type A03 does, fill them in with "
        f".asfreq('{60 * (lengths[first] / HOUR):g}min', method='ffill')."
        for first in np.flatnonzero(counts)[:1]
    ]
