"""The mean day, and the size of the departures from it, through the week and the year."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc._common.checks import as_count
from torchfgmc.calibration.day_ahead.days import HOURS, KINDS, Days, DayTable
from torchfgmc.calibration.history.observations import FitSettings
from torchfgmc.calibration.history.seasonality import DAYS_A_YEAR, days_since_2000, waves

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
        if settings.daily is False:
            raise ValueError("daily=False takes out the shape of a day, which this model is made of. Leave it out.")
        years = (days.numbers[-1] + 1) / DAYS_A_YEAR
        yearly = settings.yearly
        supported = _HARMONICS if years >= 0.95 else 2 * int(years >= _SHORTEST_SEASON)
        harmonics = supported if yearly is None else as_count("yearly", yearly, 0)
        if harmonics > _MOST_HARMONICS or (years < 0.95 and harmonics > supported):
            raise ValueError(
                f"yearly={yearly} needs a year of prices and at most {_MOST_HARMONICS} harmonics, but they span "
                f"{years:.2f} years. Lower it."
            )
        n_knots = 1 if settings.trend is False else max(int(years + 0.5), 2 if settings.trend else 1)
        length = min(DAYS_A_YEAR, (days.numbers[-1] + 1) / n_knots)
        knots = days_since_2000(days.dates)[-1] - length * (np.arange(n_knots)[::-1] + 0.5)
        return Terms(harmonics, knots, settings.weekly is not False)

    def trend(self, days: Days) -> np.ndarray:
        """``[days, knots - 1]``, which is 0 from the last knot on: a slope of the past is no forecast."""
        time = days_since_2000(days.dates)
        return np.array([np.interp(time, self.knots, hat) for hat in np.eye(len(self.knots))]).T[:, :-1]

    def of_mean(self, days: Days) -> pd.DataFrame:
        yearly = waves(days_since_2000(days.dates) / DAYS_A_YEAR, self.harmonics)
        columns = {"level": np.ones(len(days.dates)), **yearly}
        columns |= {f"year-{i}": hat for i, hat in enumerate(self.trend(days).T[::-1], 1)}
        if self.is_weekly:
            for day, name in (0, "Monday"), (4, "Friday"), (5, "Saturday"), (6, "Sunday"):
                columns[name] = 1.0 * (days.weekdays == day)
            is_weekend = days.kinds > 0
            columns |= {f"weekend {name}": columns[name] * is_weekend for name in list(yearly)[:2]}
        return pd.DataFrame(columns)

    def of_scale(self, months: np.ndarray, kinds: np.ndarray) -> np.ndarray:
        yearly = waves((months + 0.5) / 12, min(-(-self.harmonics // 2), _OF_SCALE))
        return np.column_stack([np.ones(len(months)), *yearly.values(), *[kinds > 0] * self.is_weekly])


class Passing(NamedTuple):
    """The part of a season's coefficients that was a move of the slow level, and so does not come again."""

    coefficients: np.ndarray  # [terms, hours]
    last: pd.Timestamp  # the last day that has it
    in_level: float  # what it adds to the slow level on that day
    speed: float  # at which that fades


class Season(NamedTuple):
    terms: Terms
    coefficients: np.ndarray  # [terms, hours]
    scales: np.ndarray  # [12, kinds, hours]: the mean size of a departure in the last year
    growths: np.ndarray  # of the log of that size, for each earlier knot
    passing: Passing | None = None

    def mean(self, days: Days) -> np.ndarray:
        """``[days, hours]``."""
        regressors = self.terms.of_mean(days).to_numpy()
        values = regressors @ self.coefficients
        if (passing := self.passing) is not None:
            is_later = days.dates > passing.last
            years = (days.dates[is_later] - passing.last).days.to_numpy()[:, None] / DAYS_A_YEAR
            left = passing.in_level * np.exp(-passing.speed * years)
            values[is_later] += left - regressors[is_later] @ passing.coefficients
        return values

    def growth(self, days: Days) -> np.ndarray:
        """``[days]``, the size of departures over that of the last year."""
        return np.exp(self.terms.trend(days) @ self.growths)


def fit_scales(departures: DayTable, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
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
