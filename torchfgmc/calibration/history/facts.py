"""Facts of a price path that valuations depend on. Each takes ``[paths, times]``, and gives a number for each path."""

import numpy as np
import pandas as pd
from scipy import stats

from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.verdicts import Fact

_SPIKE_SHARE = 200  # one rise in this many is a spike
_SPIKE_LAG = 5


DAILY = {
    "day": Fact("the mean move from one price to the next", 0.25, 0.0, "measure a day's risk"),
    "month": Fact("the mean move in a month", 0.25, 0.0, "value monthly options or a swing"),
    "year": Fact("the mean move in a year", 0.25, 0.0, "value long options or seasonal storage"),
    "spike_left": Fact("the share of a spike that is left 5 prices on", 0.0, 0.25, "value a swing or fast storage"),
    "clustering": Fact("how far large moves follow large moves", 1.0, 0.05, "set risk limits or test a hedge"),
    "winter_over_summer": Fact("winter's moves over summer's", 0.25, 0.0, "value options for one season"),
}
HOURLY = {
    "two_hour_spread": Fact("a day's 2 dearest hours less its 2 cheapest", 0.08, 0.0, "value a battery"),
    "hour": Fact("the mean move from one hour to the next", 0.15, 0.0, "value a battery or a flexible plant"),
    "quarter_hour": Fact("the mean distance of a price from its hour's mean", 0.15, 0.0, "value a battery"),
    "day": Fact("the deviation of the move in a day's mean", 0.15, 0.0, "value daily options"),
    "level": Fact("the deviation of all the prices", 0.15, 0.0, "value hourly options or a plant"),
    "same_hour_tomorrow": Fact("how far a day's shape repeats the next day", 0.0, 0.1, "value a battery"),
    "negative": Fact("the share of negative prices", 0.0, 0.02, "value a floor, a battery or curtailment"),
    "peak_summer": Fact("peak over base, May to August", 0.04, 0.0, "value peak contracts or solar power"),
    "peak_rest": Fact("peak over base, September to April", 0.04, 0.0, "value peak contracts"),
    "sunday": Fact("Sunday's price over the week's", 0.04, 0.0, "value off-peak contracts"),
}


def measured(data: Observations, replicas: np.ndarray) -> pd.DataFrame:
    """A column for each fact, and a row for the history and then for each replica."""
    paths = np.vstack([data.prices.to_numpy(), replicas])
    index = data.prices.index
    with np.errstate(divide="ignore", invalid="ignore"):
        if data.is_intraday:
            return hourly_facts(paths, index)
        return daily_facts(data.link.scaled(paths), index)


def daily_facts(values: np.ndarray, dates: pd.DatetimeIndex) -> pd.DataFrame:
    """Of log prices, or of prices in the additive form. A fact that the history is too short for is left out."""
    moves = np.diff(values)
    sizes, facts = np.abs(moves), {}
    facts["day"] = sizes.mean(1)
    days_apart = np.median((dates[1:] - dates[:-1]).days)
    a_year = 252 if days_apart <= 1 else max(round(365.25 / days_apart), 1)
    for name, lag in ("month", a_year // 12), ("year", a_year):
        if 1 < lag <= len(dates) / 2:
            facts[name] = np.abs(values[:, lag:] - values[:, :-lag]).mean(1)
    if moves.shape[1] > _SPIKE_SHARE:
        facts["spike_left"] = _spike_left(values, moves)
    ranks = stats.rankdata(sizes, axis=1)
    facts["clustering"] = np.mean([_correlation(ranks[:, lag:], ranks[:, :-lag]) for lag in range(1, 6)], 0)
    winter = dates.month[1:].isin([12, 1, 2])
    summer = dates.month[1:].isin([6, 7, 8])
    if min(winter.sum(), summer.sum()) >= 20:
        facts["winter_over_summer"] = sizes[:, winter].mean(1) / sizes[:, summer].mean(1)
    return pd.DataFrame(facts)


def _spike_left(values: np.ndarray, moves: np.ndarray) -> np.ndarray:
    count = -(-moves.shape[1] // _SPIKE_SHARE)
    spikes = np.argpartition(moves[:, :-_SPIKE_LAG], -count)[:, -count:]
    before, peak, later = (np.take_along_axis(values, spikes + lag, 1) for lag in (0, 1, 1 + _SPIKE_LAG))
    return (later - before).sum(1) / (peak - before).sum(1)


def hourly_facts(prices: np.ndarray, times: pd.DatetimeIndex) -> pd.DataFrame:
    """Of prices for hours or less, by the clock of ``times``. Shorter periods are first averaged to hours."""
    starts = times - pd.to_timedelta(times.minute, "min")
    by_hour = pd.DataFrame(prices.T, starts).groupby(level=0)
    table, facts = by_hour.mean(), {}
    hourly = table.to_numpy().T
    clock = table.index.tz_localize(None)
    by_day = table.groupby([clock.normalize(), clock.hour]).mean().unstack().dropna()
    days = by_day.to_numpy().reshape(len(by_day), len(prices), -1).swapaxes(0, 1)  # [paths, days, hours]
    moves, a_day = np.diff(hourly), days.shape[2]
    if len(by_day) > 2:
        ranked = np.sort(days)
        facts["two_hour_spread"] = (ranked[..., -2:] - ranked[..., :2]).mean((1, 2))
    facts["hour"] = np.abs(moves).mean(1)
    is_split = starts.duplicated(keep=False)
    if is_split.any():
        facts["quarter_hour"] = np.abs(prices - by_hour.transform("mean").to_numpy().T)[:, is_split].mean(1)
    facts["level"] = hourly.std(1)
    if len(by_day) > 2:
        facts["day"] = np.diff(days.mean(2)).std(1)
        facts["same_hour_tomorrow"] = _correlation(moves[:, a_day:], moves[:, :-a_day])
    facts["negative"] = (hourly < 0).mean(1)
    is_peak = (clock.day_of_week < 5) & (clock.hour >= 8) & (clock.hour < 20)
    is_summer = clock.month.isin([5, 6, 7, 8])
    always = np.ones(len(clock), bool)
    shares = {"peak_summer": (is_peak, is_summer), "peak_rest": (is_peak, ~is_summer)}
    for name, (part, whole) in (shares | {"sunday": (clock.day_of_week == 6, always)}).items():
        if (part & whole).sum() >= a_day:
            facts[name] = hourly[:, part & whole].mean(1) / hourly[:, whole].mean(1)
    return pd.DataFrame(facts)[[name for name in HOURLY if name in facts]]


def _correlation(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    x = x - x.mean(1, keepdims=True)
    y = y - y.mean(1, keepdims=True)
    return (x * y).sum(1) / np.sqrt((x * x).sum(1) * (y * y).sum(1))
