"""Simple forecasts that a model should beat. They know the same past and the same quotes."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.evaluation.history import DAY, Past, dates_of
from torchfgmc.evaluation.quotes import Quote

_YEAR = 364  # days, so that weekdays stay
_QUARTER = 91
_MONTH = 28


class RivalSeries(NamedTuple):
    """A fixed pattern, times or plus a random level for each day from the origin."""

    pattern: np.ndarray  # [times]
    levels: np.ndarray  # [paths, days]
    days: np.ndarray  # [times], the day of each
    is_scaled: bool

    def paths(self, rows: slice) -> np.ndarray:
        levels = self.levels[rows][:, self.days]
        return self.pattern * levels if self.is_scaled else self.pattern + levels


class Rivals:
    """For ``times`` from an origin on."""

    def __init__(
        self,
        pasts: Mapping[str, Past],
        quotes: Mapping[str, list[Quote]],
        origin: pd.Timestamp,
        times: pd.DatetimeIndex,
        n_paths: int,
        seed: int,
    ) -> None:
        self._pasts = pasts
        self._quotes = quotes
        self._origin = origin
        self._clock = times.tz_localize(None)
        self._days = (dates_of(times) - origin).days.to_numpy()
        n_days = max([self._days[-1] + 1, *((quote.end - origin).days for own in quotes.values() for quote in own)])
        self._shape = n_paths, n_days
        self._seed = seed
        means = {name: past.values.groupby(dates_of(past.values.index)).mean() for name, past in pasts.items()}
        known = pd.DataFrame(means)
        self._daily = known.reindex(pd.date_range(known.index[0], origin - DAY)).ffill()

    def __iter__(self) -> Iterator[tuple[str, dict[str, RivalSeries]]]:
        yield "last year", self._last_year()
        yield "random walk", self._random_walk()

    def _last_year(self) -> dict[str, RivalSeries]:
        """Last year again. Prices are moved to the last quarter's level, which then walks as it has in the past."""
        names = [name for name in self._pasts if self._daily[name].count() >= _YEAR - 7]
        prices = [name for name in names if not self._pasts[name].is_volume]
        walks = self._walks_of_the_level(prices)
        found = {}
        for name in names:
            past = self._pasts[name]
            daily = self._daily[name].dropna().to_numpy()
            overlap = min(_QUARTER, len(daily) - _YEAR)
            levels = walks.get(name, np.zeros(self._shape))
            if name in prices and overlap >= _MONTH:
                now = self._scaled(past, daily[-overlap:].mean())
                then = self._scaled(past, daily[-overlap - _YEAR : -_YEAR].mean())
                levels = levels + now - then
            by_clock = past.values.groupby(past.values.index.tz_localize(None)).mean()
            year_before = self._clock - pd.to_timedelta(_YEAR * (1 + self._days // _YEAR), "D")
            pattern = by_clock.to_numpy()[(by_clock.index.searchsorted(year_before, "right") - 1).clip(0)]
            day_means = np.resize(np.pad(daily, (7, 0), "edge")[-_YEAR:], self._shape[1])
            found[name] = self._under_quotes(name, pattern, day_means, levels, past.is_positive)
        return found

    def _walks_of_the_level(self, names: list[str]) -> dict[str, np.ndarray]:
        """Gaussian, with the covariance of the moves of a month's mean over a quarter."""
        if not names:
            return {}
        means = self._daily[names].rolling(_MONTH).mean()
        levels = pd.DataFrame({name: self._scaled(self._pasts[name], means[name]) for name in names})
        moves = levels.diff(_QUARTER).dropna().to_numpy()
        covariance = moves.T @ moves / len(moves) / (_QUARTER - _MONTH / 3)  # a mean hides some of a walk's variance
        steps = np.random.default_rng(self._seed).multivariate_normal(np.zeros(len(names)), covariance, self._shape)
        return {name: steps[..., i].cumsum(1) for i, name in enumerate(names)}

    def _random_walk(self) -> dict[str, RivalSeries]:
        """Daily prices go on from their last one, by the moves of days drawn from the past, less their mean."""
        names = [name for name, past in self._pasts.items() if past.step == DAY and not past.is_volume]
        table = self._daily[names].dropna()
        if not names or len(table) < _MONTH:
            return {}
        drawn = np.random.default_rng(self._seed).integers(len(table) - 1, size=self._shape)
        found = {}
        for name in names:
            prices = table[name].to_numpy()
            is_scaled = bool((prices > 0).all())
            moves = np.diff(np.log(prices) if is_scaled else prices)
            levels = (moves - moves.mean())[drawn].cumsum(1)
            flat = np.full(self._shape[1], prices[-1])
            found[name] = self._under_quotes(name, flat[self._days], flat, levels, is_scaled)
        return found

    @staticmethod
    def _scaled(past: Past, mean: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(mean, past.floor)) if past.is_positive else mean

    def _under_quotes(
        self, name: str, pattern: np.ndarray, day_means: np.ndarray, levels: np.ndarray, is_scaled: bool
    ) -> RivalSeries:
        """Each quote, the shortest first, moves those of its days that no other has, until its mean is the quote."""
        levels = np.exp(levels) if is_scaled else levels
        days = np.arange(self._shape[1])
        is_set = np.zeros(len(days), bool)
        for quote in sorted(self._quotes.get(name, []), key=lambda quote: quote.end - quote.start):
            expected = day_means * levels.mean(0) if is_scaled else day_means + levels.mean(0)
            own = (days >= (quote.start - self._origin).days) & (days < (quote.end - self._origin).days)
            free = own & ~is_set
            if free.any():
                missing = quote.price * own.sum() - expected[own].sum()
                if is_scaled:
                    levels[:, free] *= 1 + missing / expected[free].sum()
                else:
                    levels[:, free] += missing / free.sum()
            is_set |= own
        return RivalSeries(pattern, levels, self._days, is_scaled)
