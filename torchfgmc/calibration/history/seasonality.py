"""The deterministic part of a price: a level, a trend, and yearly, weekly and daily patterns."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from torchfgmc._common.checks import as_count
from torchfgmc.calibration.families import Moments
from torchfgmc.calibration.history.observations import DAY, YEAR, FitSettings, Observations

DAYS_A_YEAR = 365.2425
_MOST_HARMONICS = 26
_WEEKDAYS = np.array(["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"])


class Seasonality:
    """The regressors. An option that is None is switched on if the history can support it."""

    def __init__(self, data: Observations, settings: FitSettings) -> None:
        yearly = settings.yearly
        weekly = settings.weekly
        daily = settings.daily
        index, span = data.prices.index, data.years[-1]
        self._last = index[-1]
        # Within one year, a trend cannot be told from the season.
        self._trend = span >= 1.95 if settings.trend is None else settings.trend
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
        columns |= waves(days_since_2000(clock) / DAYS_A_YEAR, self._harmonics)
        for day, column in _contrasts(clock.day_of_week, self._days).items():
            columns[str(_WEEKDAYS[day])] = column
        weekend = {str(_WEEKDAYS[day]): clock.day_of_week == day for day in self._days if day >= 5}
        for minute, column in _contrasts(self._minute(clock), self._minutes).items():
            name = f"{minute // 60:02}:{minute % 60:02}"
            columns[name] = column
            # A weekend has no working hours, and so a shape of its own.
            columns |= {f"{day} {name}": column * is_day for day, is_day in weekend.items()}
        return pd.DataFrame(columns, index)


def days_since_2000(clock: pd.DatetimeIndex) -> np.ndarray:
    return ((clock - pd.Timestamp("2000-01-01")) / DAY).to_numpy()


def waves(turns: np.ndarray, harmonics: int) -> dict[str, np.ndarray]:
    """The regressors cos1, sin1, cos2 and so on, at times in years."""
    orders = range(1, harmonics + 1)
    return {f"{wave.__name__}{k}": wave(2 * np.pi * k * turns) for k in orders for wave in (np.cos, np.sin)}


def least_squares(regressors: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every fit's season: its coefficients for each column of ``values``, and what it leaves of them."""
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, values, rcond=None)
    # Whole days do without a term that is never seen, but a search needs each one's own start.
    if len(values) < 3 * regressors.shape[1] or (values.ndim == 1 and rank < regressors.shape[1]):
        raise ValueError(
            f"{len(values)} {'prices' if values.ndim == 1 else 'days'} cannot determine {regressors.shape[1]} seasonal "
            "terms. Lower yearly, or switch off trend, weekly or daily."
        )
    left = values - regressors @ coefficients
    if left.std() < 1e-9 * np.abs(values).max():
        raise ValueError("The trend and the season explain the prices exactly, so there is nothing random to fit.")
    return coefficients, left


def season_table(terms: pd.DataFrame, values: np.ndarray, spells: np.ndarray | None = None) -> pd.DataFrame:
    """The ``estimate`` of each term, with a ``stderr`` that allows any dependence within each of the ``spells``."""
    coefficients = np.linalg.lstsq(terms, values, rcond=None)[0]
    influences = pd.DataFrame((np.linalg.pinv(terms) * (values - terms.to_numpy() @ coefficients)).T)
    influences = influences if spells is None else influences.groupby(spells).sum()
    errors = np.sqrt((influences**2).sum()).to_numpy() if len(influences) > 2 else np.nan
    return pd.DataFrame({"estimate": coefficients, "stderr": errors}, terms.columns)


def autoregression(data: Observations, known: np.ndarray, terms: pd.DataFrame) -> tuple[Moments, pd.DataFrame]:
    """The moments of the values less what is ``known``, from which a search starts, and the table of the season."""
    values = data.values() - known
    regressors = terms.to_numpy()
    ends, usual = data.ends, data.rows == 0
    deviation = least_squares(regressors, values)[1]
    now = deviation[ends[usual]]
    before = deviation[ends[usual] - 1]
    b = max(-math.log(np.clip(now @ before / (before @ before), 0.05, 1.0)) / data.steps[0], 0.1)
    kept = np.exp(-b * data.steps[data.rows])
    filtered = pd.DataFrame(regressors[ends] - kept[:, None] * regressors[ends - 1], columns=terms.columns)
    target = values[ends] - kept * values[ends - 1]
    table = season_table(filtered, target)
    innovations = (target - filtered @ table["estimate"]).to_numpy()
    return Moments(b, data.steps[0], *(float(stats.kstat(innovations[usual], k)) for k in (2, 3, 4))), table


def _frequent(labels: pd.Index) -> np.ndarray:
    """A stray Saturday in a history of weekdays gets no effect of its own."""
    values, counts = np.unique(labels, return_counts=True)
    return values[counts >= 0.2 * counts.max()]


def _contrasts(labels: pd.Index, seen: np.ndarray) -> dict[int, np.ndarray]:
    """Effects that sum to 0, so that a day or an hour that was never seen gets the average."""
    return {int(value): (labels == value).astype(float) - (labels == seen[-1]) for value in seen[:-1]}
