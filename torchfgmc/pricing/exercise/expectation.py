"""A model's expectation of tomorrow's prices, given what was seen before the auction.

It is a regression on simulated paths, with coefficients for each month or so. With F the forward curve and s the link's
scale, it takes tomorrow's departures s(price / L) - s(F) to be linear in yesterday's, and in two running means of them.
The level L is 1 unless the link is not affine. Then it is the recent size of the prices over that of the curve.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchfgmc.market.links import Link

_NEWEST = np.array([1.0, 0.25, 0.05])  # the weight of the last day in each running mean
_NEWEST_IN_LEVEL = 0.1
_LEAST_LEVEL = 0.2  # since prices are divided by it
_DAYS_A_FIT = 30
_SAMPLES_A_FIT = 7500
_MOST_PATHS = 2000


class DayGrid:
    """Some times, as a table with a row a day and a column for each quarter-hour of the clock that they use.

    Attributes:
        rows, columns: ``[times]``.
        sources: ``[days, columns]``, the time that stands for each cell. A cell without one takes a neighbour's.
    """

    def __init__(self, days: np.ndarray, quarters: np.ndarray) -> None:
        _, firsts, self.rows = np.unique(days, return_index=True, return_inverse=True)
        used, self.columns = np.unique(quarters, return_inverse=True)
        sources = np.repeat(firsts[:, None], len(used), 1)
        np.maximum.at(sources, (self.rows, self.columns), np.arange(len(days)))
        self.sources = np.maximum.accumulate(sources, 1)
        self.edges = np.append(firsts, len(days))

    @staticmethod
    def of_clock(clock: np.ndarray) -> "DayGrid":
        """From local NumPy datetimes."""
        days = clock.astype("datetime64[D]")
        return DayGrid(days, (clock - days) // np.timedelta64(15, "m"))


class Seen(NamedTuple):
    """Some paths, each part ``[paths, times]``.

    Attributes:
        ahead: Series that are known a day before their time, as the forecasts of wind, solar and load are.
    """

    prices: np.ndarray
    ahead: Sequence[np.ndarray] = ()


class Expectation:
    """Once it is fitted, calling it gives each day's expected prices. The first day's are the curve's.

    Args:
        curves: The model's means, as one path.
    """

    def __init__(self, grid: DayGrid, curves: Seen, link: Link) -> None:
        self._grid = grid
        self._curves = curves
        self._link = link
        n_days = len(grid.sources)
        self._fits = np.arange(n_days) * max(round(n_days / _DAYS_A_FIT), 1) // n_days
        self._slopes: dict[int, np.ndarray] = {}

    @property
    def n_paths(self) -> int:
        """How many to fit on."""
        return min(_SAMPLES_A_FIT // min(len(self._fits), _DAYS_A_FIT), _MOST_PATHS)

    def fit(self, samples: Iterable[tuple[Seen, np.ndarray]], shrinkage: float) -> None:
        """Each sample comes with its targets: its prices, or anything quieter that has the same expectation."""
        squares: dict[int, np.ndarray] = {}
        products: dict[int, np.ndarray] = {}
        for seen, targets in samples:
            for day, level, regressors in self._days(seen):
                fit = self._fits[day]
                departures = self._departures(targets, day, level)
                squares[fit] = squares.get(fit, 0.0) + regressors.T @ regressors
                products[fit] = products.get(fit, 0.0) + regressors.T @ departures
        for fit, square in squares.items():
            ridge = np.diag(shrinkage * square.diagonal() + (square.diagonal() == 0))
            self._slopes[fit] = np.linalg.solve(square + ridge, products[fit])

    def __call__(self, seen: Seen) -> np.ndarray:
        """``[paths, times]``."""
        link, grid = self._link, self._grid
        expected = self._curves.prices.repeat(len(seen.prices), 0)
        for day, level, regressors in self._days(seen):
            own = slice(*grid.edges[day : day + 2])
            departures = (regressors @ self._slopes[self._fits[day]])[:, grid.columns[own]]
            expected[:, own] = level * link.unscaled(link.scaled(expected[:, own]) + departures)
        return expected

    def _departures(self, prices: np.ndarray, day: int, level: np.ndarray) -> np.ndarray:
        cells = self._grid.sources[day]
        return self._link.scaled(prices[:, cells] / level) - self._link.scaled(self._curves.prices[:, cells])

    def _days(self, seen: Seen) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """After one whole day: the day, its level ``[paths, 1]``, and its regressors, from earlier prices alone."""
        sources = self._grid.sources
        both = seen.prices, self._curves.prices
        ones = np.ones((len(seen.prices), 1))
        sizes = [_RunningMeans(_NEWEST_IN_LEVEL) for _ in both]
        prices = [_RunningMeans(_NEWEST) for _ in both]
        others = [_RunningMeans(_NEWEST[:2]) for _ in seen.ahead]
        is_stub = 2 * self._grid.edges[1] < sources.shape[1]  # a few hours cannot stand for a day
        for day in range(1 + is_stub, len(sources)):
            before, now = sources[day - 1 : day + 1]
            level = ones
            if not self._link.is_affine:
                size, usual = (
                    mean.add(np.abs(one[:, before]).mean(1, keepdims=True)) + 1e-9
                    for mean, one in zip(sizes, both, strict=True)
                )
                level = np.maximum(size / usual, _LEAST_LEVEL)
            own, curve = (mean.add(self._link.scaled(one[:, before])) for mean, one in zip(prices, both, strict=True))
            regressors = [ones, np.log(level), own / level - curve]
            for mean, series, usual in zip(others, seen.ahead, self._curves.ahead, strict=True):
                regressors += [series[:, now] - usual[:, now], mean.add(series[:, before] - usual[:, before])]
            yield day, level, np.hstack(regressors)


class _RunningMeans:
    """Exponential means, with each of some weights for the newest value."""

    def __init__(self, newest: np.ndarray | float) -> None:
        self._kept = 1 - np.reshape(newest, (-1, 1))
        self._sums = self._weights = np.zeros(1)

    def add(self, values: np.ndarray) -> np.ndarray:
        """``[paths, means * columns]``, with these ``[paths, columns]``."""
        self._sums = self._kept * self._sums + values[:, None]
        self._weights = self._kept * self._weights + 1
        return (self._sums / self._weights).reshape(len(values), -1)
