"""The season, the factors and the loadings of a day-ahead fit."""

from typing import NamedTuple

import numpy as np

from torchfgmc.calibration.day_ahead.days import Days
from torchfgmc.calibration.day_ahead.level import Level
from torchfgmc.calibration.day_ahead.quarters import Ramps
from torchfgmc.calibration.day_ahead.season import Season
from torchfgmc.processes import OUProcess

FIRST_STREAM = 2**16  # in the filter and the matching, each daily factor draws from a stream of its own
WARM_UP = 10  # years before a history's first day, so that its factors start from their long-run laws


class DayAheadParts(NamedTuple):
    """A value, a price or its log, is the season, plus the slow level, plus each daily factor times its loading."""

    season: Season
    level: Level | None
    names: list[str]  # of the daily factors, by their roles
    processes: list[OUProcess]
    loadings: np.ndarray  # [factors, 12, kinds, slots]
    ramps: Ramps | None

    def mean(self, days: Days) -> np.ndarray:
        """``[days, slots]``."""
        hours = self.season.mean(days)
        return hours if self.ramps is None else self.ramps(hours)

    def values(self, days: Days, slow: np.ndarray, daily: np.ndarray) -> np.ndarray:
        """``[paths, days, slots]``, from the factors less their means: ``[paths, days]``, and with a last dimension."""
        daily = (daily * self.season.growth(days)[:, None]).swapaxes(0, 1)
        shocks = (daily @ self.loadings[:, days.months, days.kinds].swapaxes(0, 1)).swapaxes(0, 1)
        return self.mean(days) + slow[..., None] + shocks

    def absorbed(self, days: Days, slow: np.ndarray) -> np.ndarray:
        """The part of the slow factor's paths that a season fitted to them holds, and that must not count twice."""
        regressors = self.season.terms.of_mean(days).to_numpy()
        return slow @ np.linalg.pinv(regressors).T @ regressors.T
