"""Facts of a price path that valuations depend on. Each takes ``[paths, times]``, and gives a number for each path."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from torchfgmc.calibration.history.observations import Observations, link_for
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
VOLUME = {
    "mean": Fact("the mean output", 0.05, 0.0, "value a PPA"),
    "day": Fact("the deviation of the move in a day's mean", 0.2, 0.0, "measure a day's volume risk"),
    "capture": Fact("the price that it earns, over the base price", 0.0, 0.04, "value a PPA"),
}
_OF_A_ZONE = {"spread": Fact("the mean distance from the leading price", 0.3, 0.0, "value a transmission right")}
_OF_A_FUEL = ("day", "month")


def facts_of(data: Observations) -> dict[str, Fact]:
    """In a table, those of each series but the leading one have its name in front."""
    found: dict[str, Fact] = {}
    for name, own in data.series.items():
        facts = VOLUME if name in data.settings.volumes else HOURLY if own.is_intraday else DAILY
        facts = facts | _OF_A_ZONE if _is_other_zone(data, name) else facts
        about = "" if name == data.name else f"for {name}, "
        found |= {_named(data, name, key): fact._replace(meaning=about + fact.meaning) for key, fact in facts.items()}
    return found


def _is_other_zone(data: Observations, name: str | None) -> bool:
    return name != data.name and name not in data.settings.volumes and data.series[name].is_intraday


def _named(data: Observations, name: str | None, fact: str) -> str:
    return fact if name == data.name else f"{name}.{fact}"


def own_replicas(data: Observations, name: str | None, replicas: np.ndarray) -> np.ndarray:
    """``[n, its values]`` of one series."""
    if data.table is None or name is None:
        return replicas
    return replicas[:, data.table[name].rows_in(data.history.index), list(data.table).index(name)]


def measured(data: Observations, replicas: np.ndarray) -> pd.DataFrame:
    """A column for each fact, and a row for the history and then for each replica."""
    paths = {
        name: np.vstack([own.prices.to_numpy(), own_replicas(data, name, replicas)])
        for name, own in data.series.items()
    }
    tables = []
    for name in sorted(paths, key=lambda name: name != data.name):
        index = data.series[name].prices.index
        with np.errstate(divide="ignore", invalid="ignore"):
            if name in data.settings.volumes:
                has_price = data.is_intraday and data.name not in data.settings.volumes
                facts = _volume_facts(paths[name], index, paths[data.name] if has_price else None, data.prices.index)
            elif data.series[name].is_intraday:
                facts = hourly_facts(paths[name], index)
                at = data.prices.index.get_indexer(index)
                if _is_other_zone(data, name) and (at >= 0).any():
                    facts["spread"] = np.abs(paths[name][:, at >= 0] - paths[data.name][:, at[at >= 0]]).mean(1)
            elif data.table is None:
                facts = daily_facts(data.link.scaled(paths[name]), index)
            else:
                facts = daily_facts(link_for(paths[name][0]).scaled(paths[name]), index).filter(_OF_A_FUEL)
        tables.append(facts.rename(columns=partial(_named, data, name)))
    return pd.concat(tables, axis=1)


def _volume_facts(
    output: np.ndarray, times: pd.DatetimeIndex, prices: np.ndarray | None, priced: pd.DatetimeIndex
) -> pd.DataFrame:
    days = pd.DataFrame(output.T).groupby(times.tz_localize(None).normalize()).mean()
    facts = {"mean": output.mean(1), "day": days.diff().std().to_numpy()}
    if prices is not None and (times.tz is None) == (priced.tz is None) and len(days) < len(times):
        at = priced.get_indexer(times)
        output = output[:, at >= 0]
        prices = prices[:, at[at >= 0]]
        facts["capture"] = (prices * output).sum(1) / output.sum(1) / prices.mean(1)
    return pd.DataFrame(facts)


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
