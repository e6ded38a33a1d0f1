"""What a period pays, measured alike on its real values and on paths."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.evaluation.history import DAY, HOUR, Past, dates_of


class Measure(NamedTuple):
    """``of`` gives ``[paths]`` from a ``[paths, times]`` for each of ``needs``, at the times of its real values."""

    series: str
    fact: str
    needs: tuple[str, ...]
    of: Callable[..., np.ndarray]


def facts_of(pasts: Mapping[str, Past], times: Mapping[str, pd.DatetimeIndex]) -> Iterator[Measure]:
    """For the series that have ``times`` in the period."""
    market = captured_price(pasts)
    for name, own in times.items():
        past = pasts[name]
        level = "mean" if past.is_volume else "base"
        if past.is_positive:
            yield Measure(name, f"log_{level}", (name,), partial(_log_mean, past.floor))
        else:
            yield Measure(name, level, (name,), lambda paths: paths.mean(1))
        if past.is_volume and market in times and pasts[market].is_positive and past.is_positive:
            step = max(past.step, pasts[market].step)
            capture = partial(_capture, pasts[market].floor, *_shared_steps(times[market], own, step))
            yield Measure(name, "capture", (market, name), capture)
        if not past.is_volume and past.step < DAY:
            yield Measure(name, "log_spread", (name,), partial(_log_spread, past, own))
            if past.is_positive:
                yield Measure(name, "midday", (name,), partial(_midday, past.floor, own))
            yield Measure(name, "negative", (name,), _negative_share)


def captured_price(pasts: Mapping[str, Past]) -> str:
    """The price that volumes earn: 'power', or else the first of those with the finest step."""
    prices = [name for name, past in pasts.items() if not past.is_volume]
    return "power" if "power" in prices else min(prices, key=lambda name: pasts[name].step)


class Means(NamedTuple):
    """The mean of a series' values from each position in ``starts`` up to that in ``ends``."""

    starts: np.ndarray
    ends: np.ndarray

    @staticmethod
    def over(times: pd.DatetimeIndex, starts: pd.DatetimeIndex, step: pd.Timedelta) -> "Means":
        """A step with no value takes the last one before it, or else the period's first."""
        if step == DAY:
            times = dates_of(times)
            starts = dates_of(starts)
        first = times.searchsorted(starts)
        after = times.searchsorted(starts + step)
        first = np.where(after > first, first, np.maximum(first - 1, 0))
        return Means(first, np.maximum(after, first + 1))

    def __call__(self, paths: np.ndarray) -> np.ndarray:
        if (self.ends - self.starts == 1).all():
            return paths[:, self.starts]
        sums = np.pad(paths.cumsum(1), ((0, 0), (1, 0)))
        return (sums[:, self.ends] - sums[:, self.starts]) / (self.ends - self.starts)


def _shared_steps(prices: pd.DatetimeIndex, volumes: pd.DatetimeIndex, step: pd.Timedelta) -> tuple[Means, Means]:
    shared = prices[prices.isin(volumes)]
    return Means.over(prices, shared, step), Means.over(volumes, shared, step)


def _log_mean(floor: float, paths: np.ndarray) -> np.ndarray:
    return np.log(paths.mean(1).clip(floor))


def _log_spread(past: Past, times: pd.DatetimeIndex, prices: np.ndarray) -> np.ndarray:
    """Of the mean over the days of their dearest two hours less their cheapest two."""
    count = 2 * HOUR // past.step
    firsts = np.flatnonzero(~dates_of(times).duplicated())
    days = [np.sort(day, 1) for day in np.split(prices, firsts[1:], 1) if day.shape[1] >= 2 * count]
    spread = np.mean([(day[:, -count:] - day[:, :count]).mean(1) for day in days], 0)
    return np.log(spread.clip(past.floor / 100))


def _midday(floor: float, times: pd.DatetimeIndex, prices: np.ndarray) -> np.ndarray:
    return prices[:, (times.hour >= 10) & (times.hour < 16)].mean(1) / prices.mean(1).clip(floor)


def _negative_share(prices: np.ndarray) -> np.ndarray:
    return (prices < 0).mean(1)


def _capture(floor: float, of_prices: Means, of_volumes: Means, prices: np.ndarray, volumes: np.ndarray) -> np.ndarray:
    prices = of_prices(prices)
    volumes = of_volumes(volumes)
    return (prices * volumes).sum(1) / volumes.sum(1) / prices.mean(1).clip(floor)
