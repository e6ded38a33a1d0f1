"""Prices that a publisher repeats to fill a finer grid than the market trades on."""

import numpy as np
import pandas as pd

_FEWEST_DAYS = 3
_NEARLY_ALWAYS = 0.95


def without_padding(prices: pd.Series, notes: list[str]) -> pd.Series:
    """Keep the first of each run of padding, since a fit would take the rest for a price that does not move."""
    days = prices.index.tz_localize(None).normalize()
    if days.is_unique:
        return _without_filled_weekdays(prices, notes)
    by_day = prices.groupby(days)
    if (by_day.min() == by_day.max()).mean() >= _NEARLY_ALWAYS:
        notes.append("Each day's price stands for all its hours, so the prices were fitted as daily ones.")
        return prices[~days.duplicated()]
    for period, name in ("h", "hour"), ("30min", "half hour"):
        prices = _without_repeats(prices, period, name, notes)
    return prices


def _without_repeats(prices: pd.Series, period: str, name: str, notes: list[str]) -> pd.Series:
    """On the days when every period has one price, written several times."""
    clock = prices.index.tz_localize(None)
    is_inner = np.asarray(clock != clock.floor(period))
    is_repeat = (prices.diff() == 0).to_numpy()
    counts = (
        pd.DataFrame({"inner": is_inner, "repeats": is_inner & is_repeat}).groupby(clock.normalize()).transform("sum")
    )
    is_padded = ((counts["inner"] > 0) & (counts["repeats"] == counts["inner"])).to_numpy()
    n_days = clock.normalize()[is_padded].nunique()
    if n_days < _FEWEST_DAYS:
        return prices
    times = round(is_padded.sum() / (is_padded & ~is_inner).sum())
    notes.append(f"On {n_days:,} days each {name}'s price stands {times} times. That padding was left out.")
    return prices[~(is_padded & is_inner)]


def _without_filled_weekdays(prices: pd.Series, notes: list[str]) -> pd.Series:
    """A day of the week that nearly always repeats the day before, as a filled weekend does."""
    is_repeat = prices.diff() == 0
    shares = is_repeat.groupby(prices.index.day_name()).agg(["mean", "size"])
    filled = shares.index[(shares["mean"] >= _NEARLY_ALWAYS) & (shares["size"] >= 8)]
    if filled.empty or len(filled) == len(shares):
        return prices
    notes.append(f"The prices on {' and '.join(filled)} repeat the day before. That padding was left out.")
    return prices[~(is_repeat & prices.index.day_name().isin(filled))]
