"""All that a day-ahead fit estimates, and draws of a history from it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchfgmc.calendars import Calendar
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.day_ahead.days import HOURS, KINDS, Days, Places
from torchfgmc.calibration.day_ahead.level import Level
from torchfgmc.calibration.day_ahead.quarters import Ramps
from torchfgmc.calibration.day_ahead.season import Season
from torchfgmc.processes import OUProcess

FIRST_STREAM = 2**16  # each daily factor draws from a stream of its own
_WARM_UP = 10.0  # years before the first day, so that the factors start from their long-run laws


class Draws(NamedTuple):
    """Factors less their means, on each day of a history."""

    slow: np.ndarray  # [paths, days]
    daily: np.ndarray  # [paths, days, factors]


class Estimate(NamedTuple):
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

    def draws(self, days: Days, n: int, seed: int) -> Draws:
        times = torch.from_numpy(_WARM_UP + DAY * days.numbers)
        paths = [
            (process.simulate(times, n, seed, stream=FIRST_STREAM + i) - process.cumulant(1, times)).numpy()
            for i, process in enumerate(self.processes)
        ]
        slow = np.zeros_like(paths[0])
        if self.level is not None:
            slow = self.level.process.simulate(times, n, seed).numpy()
            # The fitted season holds that part of the history's slow moves, which would otherwise count twice.
            regressors = self.season.terms.of_mean(days).to_numpy()
            slow = slow - slow @ np.linalg.pinv(regressors).T @ regressors.T
        return Draws(slow, np.stack(paths, -1))

    def values(self, days: Days, draws: Draws) -> np.ndarray:
        """``[paths, days, slots]``."""
        daily = (draws.daily * self.season.growth(days)[:, None]).swapaxes(0, 1)
        shocks = (daily @ self.loadings[:, days.months, days.kinds].swapaxes(0, 1)).swapaxes(0, 1)
        return self.mean(days) + draws.slow[..., None] + shocks

    def by_hour(self) -> np.ndarray:
        """The loadings, ``[factors, 12, kinds, hours]``."""
        return self.loadings.reshape(-1, 12, KINDS, HOURS, self.loadings.shape[-1] // HOURS).mean(-1)


class Reader:
    """Reads the values for some times off tables of days. A price that stands for an hour gets the hour's mean."""

    def __init__(self, times: pd.DatetimeIndex, calendar: Calendar | None) -> None:
        self._places = places = Places.of(times, calendar)
        self.days = places.days
        is_split = np.bincount(places.rows, places.quarters % 4) > 0
        self._is_hour = ~is_split[places.rows]

    def __call__(self, tables: np.ndarray) -> np.ndarray:
        """``[..., times]`` from ``[..., days, slots]``."""
        _, rows, quarters = self._places
        by_hour = tables.reshape(*tables.shape[:-1], HOURS, -1)
        hours = by_hour.mean(-1)[..., rows, quarters // 4]
        return hours if tables.shape[-1] == HOURS else np.where(self._is_hour, hours, tables[..., rows, quarters])
