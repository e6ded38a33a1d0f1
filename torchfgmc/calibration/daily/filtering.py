"""A history of daily prices, laid out for the filter."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from torchfgmc.calendars import Calendar
from torchfgmc.calendars.calendar import month_of
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.daily.kernel import VARIANCE, WEIGHT, run_filter
from torchfgmc.calibration.daily.structure import DailyParts
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.mixtures import normal_mixture
from torchfgmc.processes import GaussianOU

_COMPONENTS = {"alone": 16, "slow": 7}
_FRIDAY = 4
_MONTHS_BY_WEEKDAYS = 12, 7  # a day's cell is its place in such a table of activity, flattened
_NO_DAY = -1  # the cell after that table, which has no activity
_LONGEST_GAP = 400  # days; a longer one is filtered as if it were this long


class FilterPass(NamedTuple):
    log_probabilities: np.ndarray  # of each price's tick, after the first
    normal_scores: np.ndarray
    state: np.ndarray  # [regimes, 3]: the probability, and the fast factor's mean and variance, at the last price


class Filter:
    """Steps over the same days of the week and the same months are of one kind, and share their laws."""

    def __init__(self, data: Observations, season: np.ndarray) -> None:
        self.values = data.values() - season
        widths = data.values(1) - data.values(-1)
        self._noise = (widths[1:] ** 2 + widths[:-1] ** 2) / 12
        self._log_ticks = np.log(widths[1:])
        days = data.prices.index.to_numpy("datetime64[D]")
        gaps = np.diff(days).astype(int).clip(max=_LONGEST_GAP)
        # Row i has the days whose steps lead to price i + 1, the latest first.
        spanned = days[1:, None] - 1 - np.arange(gaps.max())
        weekdays = (
            (data.settings.calendar or Calendar()).working_weekday(spanned).clip(min=_FRIDAY)
        )  # working days are alike
        cells = np.ravel_multi_index((month_of(spanned), weekdays), _MONTHS_BY_WEEKDAYS)
        cells = np.where(np.arange(gaps.max()) < gaps[:, None], cells, _NO_DAY)
        self._kinds = pd.factorize(np.array([row.tobytes() for row in cells], object))[0]
        self._cells = cells[np.unique(self._kinds, return_index=True)[1]]
        self._gaps = (self._cells != _NO_DAY).sum(1)

    def __call__(self, parts: DailyParts, with_scores: bool = False) -> FilterPass:
        mixtures, decays, variance = [], [], 0.0
        for i, process in enumerate(parts.processes):
            day = process.transition(0.0, DAY)
            decay = day.decay.item()
            cumulants = np.array([day.cumulant(k).item() for k in (1, 2, 3, 4)])
            activity = np.append(np.outer(parts.by_month[i], parts.by_weekday), 0.0)[self._cells]
            carried = decay ** np.outer(np.arange(1, 5), np.arange(activity.shape[1]))
            over_gaps = (cumulants[:, None] * carried) @ activity.T
            size = _COMPONENTS["alone" if process is parts.processes[-1] else "slow"]
            mixtures.append(
                normal_mixture(over_gaps[..., None] * parts.levels[i], 1 if type(process) is GaussianOU else size)
            )
            decays.append(decay**self._gaps)
            variance = cumulants[1] / (1 - decay**2)
        state = np.zeros((len(parts.transitions), 3))
        state[:, WEIGHT] = parts.long_run()
        if len(mixtures) == 2:
            state[:, VARIANCE] = variance * parts.levels[1]
        else:
            mixtures.append(normal_mixture(np.zeros((4, *mixtures[0].shape[:2])), 1))
            decays.append(decays[0])
        powers = {gap: np.linalg.matrix_power(parts.transitions, gap) for gap in set(self._gaps)}
        chains = np.stack([powers[gap] for gap in self._gaps])
        log_densities, tails = run_filter(
            self.values - parts.level,
            self._noise,
            self._kinds,
            np.column_stack(decays),
            chains,
            *mixtures,
            state,
            with_scores,
        )
        below, above = special.ndtri(tails.clip(1e-100, 1)).T if with_scores else tails.T
        return FilterPass(log_densities + self._log_ticks, np.where(below < 0, below, -above), state)
