"""A daily price in a table: a slow level, and a fast factor of its own."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.families import Moments, heavy_tailed_coordinates, process_at
from torchfgmc.market.links import Link
from torchfgmc.processes import OUNTS, OUProcess

_LAGS = np.array([1, 2, 3, 7, 14, 21, 35, 63])  # days
_MEMORIES = np.linspace(0.1, 0.9, 9)  # the share of the fast factor that is left after a day
_LEAST_SHARE = 0.05  # of the shortest move's variance, for each of the two


class Fuel(NamedTuple):
    link: Link
    volatility: float  # of the level
    fast: OUProcess

    def split(self, values: np.ndarray) -> np.ndarray:
        """The fast factor on each day, by Kalman's filter, from ``[days]`` values with gaps."""
        memory = math.exp(-self.fast.b.item() * DAY)
        fast_variance = self.fast.cumulant(2, 100.0).item()
        found = np.full(len(values), np.nan)
        mean = 0.0
        doubt = fast_variance
        before = None
        for day in np.flatnonzero(~np.isnan(values)):
            if before is not None:
                kept = memory ** (day - before)
                news = fast_variance * (1 - kept**2)
                # The move is the level's innovation, plus the fast factor's, less what faded of that.
                total = self.volatility**2 * DAY * (day - before) + news + (1 - kept) ** 2 * doubt
                shared = news - kept * (1 - kept) * doubt
                mean = kept * mean + shared / total * (values[day] - values[before] + (1 - kept) * mean)
                doubt = kept**2 * doubt + news - shared**2 / total
            found[day] = mean
            before = day
        return found


def fit_fuel(values: np.ndarray, weights: np.ndarray, link: Link, least_tail_rate: float) -> Fuel:
    """E[move over h days ^ 2] = volatility^2 h / 365 + 2 variance (1 - memory^h), by least squares in ratios."""
    lags, squares = np.array([pair for lag in _LAGS if (pair := _mean_square(values, weights, lag))[1] > 0]).T
    fits = []
    for memory in _MEMORIES:
        terms = np.column_stack([lags * DAY, 2 * (1 - memory**lags)])
        least = _LEAST_SHARE * squares[0] / terms[0]
        best = optimize.lsq_linear(terms / squares[:, None], np.ones(len(lags)), (least, np.inf))
        fits.append((best.cost, memory, *best.x))
    _, memory, of_level, variance = min(fits)

    moves = pd.Series(values).dropna().diff().dropna()
    b = -math.log(memory) / DAY
    second = variance * (1 - memory**2)
    fourth = min(max(stats.kstat(moves, 4), 0.0), 100 * second**2)
    moments = Moments(b, DAY, second, 0.0, fourth)
    starts = heavy_tailed_coordinates(OUNTS, moments, 1.0, link.least_tail_rate(2 * least_tail_rate))
    rate = starts[0].start
    fast = process_at(OUNTS, {"b": b, "p_plus": rate, "p_minus": rate, "variance": starts[-1].start})
    return Fuel(link, math.sqrt(of_level), fast)


def _mean_square(values: np.ndarray, weights: np.ndarray, lag: int) -> tuple[int, float]:
    """0 if too few pairs of days are that far apart."""
    moves = values[lag:] - values[:-lag]
    is_known = ~np.isnan(moves)
    if is_known.sum() < 10:
        return lag, 0.0
    return lag, float(np.average(moves[is_known] ** 2, weights=weights[lag:][is_known]))
