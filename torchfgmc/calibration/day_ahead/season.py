"""The mean day, and the size of the departures from it, through the week and the year."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc._common.checks import as_count, check_choice
from torchfgmc.calibration.day_ahead.days import HOURS, KINDS, Days, Table
from torchfgmc.calibration.history.settings import FitSettings

_YEAR = 365.2425
_HARMONICS, _MOST_HARMONICS, _OF_SCALE = 3, 12, 2
_SHORTEST_SEASON = 0.75  # years; two harmonics can bridge the rest
_ROUNDS = 12


class Terms(NamedTuple):
    """The regressors. The trend is a line between the middles of the years that end with the last day."""

    harmonics: int
    knots: np.ndarray  # in days since 2000
    is_weekly: bool

    @staticmethod
    def chosen(days: Days, settings: FitSettings) -> "Terms":
        for name in "trend", "weekly":
            check_choice(name, getattr(settings, name), (None, True, False))
        if settings.daily is False:
            raise ValueError("daily=False takes out the shape of a day, which this model is made of. Leave it out.")
        years = (days.numbers[-1] + 1) / _YEAR
        yearly = settings.yearly
        supported = _HARMONICS if years >= 0.95 else 2 * int(years >= _SHORTEST_SEASON)
        harmonics = supported if yearly is None else as_count("yearly", yearly, 0)
        if harmonics > _MOST_HARMONICS or (years < 0.95 and harmonics > supported):
            raise ValueError(
                f"yearly={yearly} needs a year of prices and at most {_MOST_HARMONICS} harmonics, but they span "
                f"{years:.2f} years. Lower it."
            )
        n_knots = 1 if settings.trend is False else max(int(years + 0.5), 2 if settings.trend else 1)
        length = min(_YEAR, (days.numbers[-1] + 1) / n_knots)
        knots = _since_2000(days.dates)[-1] - length * (np.arange(n_knots)[::-1] + 0.5)
        return Terms(harmonics, knots, settings.weekly is not False)

    def trend(self, days: Days) -> np.ndarray:
        """``[days, knots - 1]``, which is 0 from the last knot on: a slope of the past is no forecast."""
        time = _since_2000(days.dates)
        return np.array([np.interp(time, self.knots, hat) for hat in np.eye(len(self.knots))]).T[:, :-1]

    def of_mean(self, days: Days) -> pd.DataFrame:
        waves = _waves(_since_2000(days.dates) / _YEAR, self.harmonics)
        names = ["level", *(f"{wave}{k}" for k in range(1, self.harmonics + 1) for wave in ("cos", "sin"))]
        columns = dict(zip(names, waves.T, strict=True))
        columns |= {f"year-{i}": hat for i, hat in enumerate(self.trend(days).T[::-1], 1)}
        if self.is_weekly:
            for day, name in (0, "Monday"), (4, "Friday"), (5, "Saturday"), (6, "Sunday"):
                columns[name] = 1.0 * (days.weekdays == day)
            is_weekend = days.kinds > 0
            columns |= {f"weekend {name}": columns[name] * is_weekend for name in names[1:3]}
        return pd.DataFrame(columns)

    def of_scale(self, months: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        waves = _waves((months + 0.5) / 12, min(-(-self.harmonics // 2), _OF_SCALE))
        return np.column_stack([waves, kinds > 0]) if self.is_weekly else waves


class Season(NamedTuple):
    terms: Terms
    coefficients: np.ndarray  # [terms, hours]
    scales: np.ndarray  # [12, kinds, hours]: the mean size of a departure in the last year
    growths: np.ndarray  # of the log of that size, for each earlier knot

    def mean(self, days: Days) -> np.ndarray:
        """``[days, hours]``."""
        return self.terms.of_mean(days).to_numpy() @ self.coefficients

    def growth(self, days: Days) -> np.ndarray:
        """``[days]``, the size of departures over that of the last year."""
        return np.exp(self.terms.trend(days) @ self.growths)


def fit_season(table: Table, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on the values themselves, and what is left of them."""
    regressors = terms.of_mean(table.days).to_numpy()
    if len(regressors) < 3 * regressors.shape[1]:
        raise ValueError(f"{len(regressors)} days cannot determine {regressors.shape[1]} seasonal terms. Lower yearly.")
    coefficients = np.linalg.lstsq(regressors, table.values, rcond=None)[0]
    left = table.values - regressors @ coefficients
    if left.std() < 1e-9 * np.abs(table.values).max():
        raise ValueError("The season explains the prices exactly, so there is nothing random to fit.")
    return coefficients, left


def fit_scales(departures: Table, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
    """The ``scales`` and ``growths`` of a ``Season``, by a gamma regression of the departures' sizes."""
    days = departures.days
    sizes = np.abs(departures.values)
    sizes = sizes + 0.01 * sizes.mean()
    regressors = terms.of_scale(days.months, days.kinds)
    trend = terms.trend(days)
    by_hour = np.linalg.pinv(regressors)
    by_year = np.linalg.pinv(np.column_stack([trend, np.ones(len(trend))]))[:-1]
    own = by_hour @ np.log(sizes)
    growths = np.zeros(trend.shape[1])

    def misses() -> np.ndarray:
        return sizes / np.exp(regressors @ own + (trend @ growths)[:, None]) - 1

    for _ in range(_ROUNDS):
        own += (by_hour @ misses()).clip(-0.5, 0.5)
        growths += (by_year @ misses().mean(1)).clip(-0.5, 0.5)
    months, kinds = np.divmod(np.arange(12 * KINDS), KINDS)
    return np.exp(terms.of_scale(months, kinds) @ own).reshape(12, KINDS, HOURS), growths


def _since_2000(dates: pd.DatetimeIndex) -> np.ndarray:
    return (dates - pd.Timestamp("2000-01-01")).days.to_numpy()


def _waves(turns: np.ndarray, harmonics: int) -> np.ndarray:
    columns = [wave(2 * np.pi * k * turns) for k in range(1, harmonics + 1) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(len(turns)), *columns])
