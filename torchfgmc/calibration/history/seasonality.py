"""The deterministic part of a price: a level, a trend, and yearly, weekly and daily patterns."""

import numpy as np
import pandas as pd

from torchfgmc._common.checks import as_count, check_choice
from torchfgmc.calibration.history.observations import DAY, YEAR, Observations
from torchfgmc.calibration.history.settings import FitSettings

_MOST_HARMONICS = 26
_WEEKDAYS = np.array(["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"])


class Seasonality:
    """The regressors. An option that is None is switched on if the history can support it."""

    def __init__(self, data: Observations, settings: FitSettings) -> None:
        trend = settings.trend
        yearly = settings.yearly
        weekly = settings.weekly
        daily = settings.daily
        for name, value in ("trend", trend), ("weekly", weekly), ("daily", daily):
            check_choice(name, value, (None, True, False))
        index, span = data.prices.index, data.years[-1]
        self._last = index[-1]
        # Within one year, a trend cannot be told from the season.
        self._trend = span >= 1.95 if trend is None else trend
        self._harmonics = 2 * int(span >= 0.95) if yearly is None else as_count("yearly", yearly, 0)
        if self._harmonics > _MOST_HARMONICS:
            raise ValueError(f"yearly counts harmonics, at most {_MOST_HARMONICS}, but got {yearly}.")
        if self._harmonics and span < 0.95:
            raise ValueError(f"yearly={yearly} needs a year of prices, but they span {span:.2f}. Use yearly=0.")
        if daily and not data.is_intraday:
            raise ValueError("daily=True fits a shape within the day, but there is one price a day. Leave it out.")
        if weekly is None:
            weekly = data.steps[0] < 2 / 365 and span >= 27 / 365
        if daily is None:
            daily = data.is_intraday and span >= 6 / 365
        self._slot = "15min" if data.steps[0] < 0.9 / 8760 else "h"
        clock = index.tz_localize(None)
        self._days = _frequent(clock.day_of_week) if weekly else np.array([], int)
        self._minutes = _frequent(self._minute(clock)) if daily else np.array([], int)

    def _minute(self, clock: pd.DatetimeIndex) -> pd.Index:
        slot = clock.floor(self._slot)
        return 60 * slot.hour + slot.minute

    def regressors(self, index: pd.DatetimeIndex) -> pd.DataFrame:
        """The trend is 0 at the last price and stays there: a slope of the past is no forecast."""
        clock = index.tz_localize(None)
        columns = {"level": np.ones(len(index))}
        if self._trend:
            columns["trend"] = np.minimum((index - self._last) / YEAR, 0.0)
        angle = 2 * np.pi * ((clock - pd.Timestamp("2000-01-01")) / DAY).to_numpy() / 365.2425
        for k in range(1, self._harmonics + 1):
            columns |= {f"cos{k}": np.cos(k * angle), f"sin{k}": np.sin(k * angle)}
        for day, column in _contrasts(clock.day_of_week, self._days).items():
            columns[str(_WEEKDAYS[day])] = column
        weekend = {str(_WEEKDAYS[day]): clock.day_of_week == day for day in self._days if day >= 5}
        for minute, column in _contrasts(self._minute(clock), self._minutes).items():
            name = f"{minute // 60:02}:{minute % 60:02}"
            columns[name] = column
            # A weekend has no working hours, and so a shape of its own.
            columns |= {f"{day} {name}": column * is_day for day, is_day in weekend.items()}
        return pd.DataFrame(columns, index)


def _frequent(labels: pd.Index) -> np.ndarray:
    """A stray Saturday in a history of weekdays gets no effect of its own."""
    values, counts = np.unique(labels, return_counts=True)
    return values[counts >= 0.2 * counts.max()]


def _contrasts(labels: pd.Index, seen: np.ndarray) -> dict[int, np.ndarray]:
    """Effects that sum to 0, so that a day or an hour that was never seen gets the average."""
    return {int(value): (labels == value).astype(float) - (labels == seen[-1]) for value in seen[:-1]}
