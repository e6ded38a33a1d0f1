"""Rare days on which some hours are far dearer, or far cheaper, than the season allows."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from torchfgmc.calibration.day_ahead.components import Component, speed_of
from torchfgmc.calibration.day_ahead.days import KINDS, DayTable
from torchfgmc.calibration.optimise import Found
from torchfgmc.processes import OUTS

_THRESHOLD = 3.0  # in mean sizes of a departure; a normal law passes it once in 120
_FEWEST_DAYS = 5
_ALPHA = 0.5
_SEASON_WIDTH = 1.5  # months
_SHARE_OF_ALL = 0.25  # spikes are too few to rule out a month, or a kind of day, that had none
_RESAMPLES = 200


def fit_spikes(
    departures: DayTable, scales: np.ndarray, growth: np.ndarray, sign: int, min_tail_rate: float
) -> tuple[Component, np.ndarray] | None:
    """One factor that only jumps up, and the part of the departures that it stands for.

    Each hour's loading is the root mean square of its excess over a threshold, in the months around, times ``sign``.
    """
    days = departures.days
    excess = np.maximum(sign * departures.values - _THRESHOLD * scales, 0)
    if excess.any(1).sum() < _FEWEST_DAYS:
        return None
    sizes = excess / growth[:, None]
    apart = (np.arange(12)[:, None] - days.months + 6) % 12 - 6
    weights = np.exp(-((apart / _SEASON_WIDTH) ** 2) / 2)
    by_month = weights @ sizes**2 / weights.sum(1, keepdims=True)
    by_month = (1 - _SHARE_OF_ALL) * by_month + _SHARE_OF_ALL * (sizes**2).mean(0)
    energy = pd.Series((sizes**2).mean(1))
    by_kind = (energy.groupby(days.kinds).mean() / energy.mean()).reindex(range(KINDS), fill_value=1.0).to_numpy()
    loading = np.sqrt(by_month[:, None] * ((1 - _SHARE_OF_ALL) * by_kind + _SHARE_OF_ALL)[:, None])

    own = loading[days.months, days.kinds]
    series = (sizes * own).sum(1) / (own**2).sum(1)
    speed = speed_of(series - series.mean(), days.numbers)
    resampled = np.random.default_rng(0).choice(series, (_RESAMPLES, len(series)))
    rates = _tail_rate(np.vstack([series, resampled[resampled.any(1)]]))
    b = speed["estimate"].item()
    rate = max(rates[0], min_tail_rate * loading.max())
    process = OUTS(b, _ALPHA, _ALPHA, rate, rate, 2 * b * rate ** (2 - _ALPHA) / math.gamma(2 - _ALPHA), 0.0)
    tail = pd.DataFrame({"estimate": rate, "stderr": rates[1:].std()}, ["p_plus"])
    return Component(sign * loading, process, Found(pd.concat([speed, tail]))), sign * excess


def _tail_rate(series: np.ndarray) -> np.ndarray:
    """That of the process with each row's skewness in the long run, and a variance of 1."""
    return 2 * (2 - _ALPHA) / (3 * stats.skew(series, axis=1).clip(min=0.1))
