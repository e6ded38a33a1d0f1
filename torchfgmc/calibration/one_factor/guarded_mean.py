"""A guard on the mean price that one factor expects.

One factor has no slow level, so its trend and its season take in a crisis, and can run on to prices that the market has
never had. The days to come then take their mean from the slow level and the season that an hourly fit would have.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calibration.day_ahead.days import Days
from torchfgmc.calibration.day_ahead.level import Level, fit_level
from torchfgmc.calibration.day_ahead.recurring import recurring_means
from torchfgmc.calibration.day_ahead.season import Terms
from torchfgmc.calibration.history.observations import YEAR, FitSettings, Observations
from torchfgmc.calibration.history.seasonality import DAYS_A_YEAR, Seasonality
from torchfgmc.calibration.season_prior import usual_size

_BEYOND = 2.0  # times the last year's dearest month, or that far below its cheapest


def smooth_season(season: Seasonality, coefficients: pd.Series, dates: pd.DatetimeIndex) -> np.ndarray:
    """Without the week and the day."""
    terms = season.regressors(dates).filter(regex="^(level|trend|cos|sin)")
    return terms.to_numpy() @ coefficients[terms.columns].to_numpy()


class GuardedMean(NamedTuple):
    terms: Terms
    coefficients: np.ndarray
    last: pd.Timestamp
    slow: float  # on that day
    speed: float

    @staticmethod
    def if_needed(data: Observations, season: Seasonality, coefficients: pd.Series) -> "GuardedMean | None":
        last = data.prices.index[-1]
        if "cos1" not in coefficients or data.settings.trend or data.settings.yearly:
            return None
        months = data.prices[data.prices.index > last - YEAR].resample("MS").mean()
        expected = data.link.unscaled(smooth_season(season, coefficients, pd.date_range(last, periods=12, freq="30D")))
        if months.min() <= 0 or months.min() / _BEYOND < expected.min() <= expected.max() < _BEYOND * months.max():
            return None
        means = pd.Series(data.values()).groupby(data.prices.index.tz_localize(None).normalize()).mean()
        days = Days(means.index, means.index.day_of_week.to_numpy())
        terms = Terms.chosen(days, FitSettings(trend=False))  # a trend and the slow level would offset each other
        regressors = terms.of_mean(days).to_numpy()
        values = means.to_numpy()
        left = values - regressors @ np.linalg.lstsq(regressors, values, rcond=None)[0]
        level = Level(*fit_level(days.numbers, left, regressors).values.values())
        recurring = recurring_means(terms.of_mean(days), days, values, level, usual_size(data))
        left = values - regressors @ recurring
        slow = level.expected(days.numbers, left, with_hindsight=False)[-1]
        usual = np.median(left[days.dates > days.dates[-1] - YEAR])  # the mean of all the years has the crisis in it
        recurring[0] += usual
        return GuardedMean(terms, recurring, days.dates[-1], slow - usual, level.b)

    def mean(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """Over the week around each date."""
        days = dates.tz_localize(None).normalize()
        week = [self.terms.of_mean(Days(days, np.full(len(days), day))) @ self.coefficients for day in range(7)]
        return np.mean(week, 0) + self.slow * np.exp(-self.speed * (days - self.last).days.to_numpy() / DAYS_A_YEAR)
