"""The part of a fitted season that will come again.

Least squares takes a crisis in one summer for a feature of every summer. So where the season is larger than power's
usually are, days after the history get another one. Its daily means come from generalised least squares under the slow
level, with a prior on the harmonics, and its shape of the day mostly from the years that are as calm as the last.
"""

import numpy as np
import pandas as pd
from scipy import linalg

from torchfgmc.calibration.day_ahead.days import Days, DayTable
from torchfgmc.calibration.day_ahead.level import MOST_DAYS, Level
from torchfgmc.calibration.day_ahead.season import Passing, Season
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.season_prior import doubt_in_season, prior_precisions, usual_size


def with_passing_part(season: Season, hours: DayTable, level: Level, data: Observations) -> Season:
    days = hours.days
    terms = season.terms.of_mean(days)
    fitted = season.coefficients.mean(1)
    size = usual_size(data)
    if not (doubt := doubt_in_season(terms, fitted, size)):
        return season
    regressors = terms.to_numpy()
    means = hours.values.mean(1)
    likeness = np.exp(-np.abs(np.log(season.growth(days))))[:, None]
    shapes = np.linalg.lstsq(likeness * regressors, likeness * (hours.values - means[:, None]), rcond=None)[0]

    recurring = recurring_means(terms, days, means, level, size)
    latest = slice(-MOST_DAYS, None)
    passing = doubt * (season.coefficients - shapes - recurring[:, None])
    in_level = level.expected(days.numbers[latest], regressors[latest] @ passing.mean(1), with_hindsight=False)[-1]
    return season._replace(passing=Passing(passing, days.dates[-1], in_level, level.b))


def recurring_means(terms: pd.DataFrame, days: Days, means: np.ndarray, level: Level, size: float) -> np.ndarray:
    """The coefficients of the daily ``means``, for a price of that ``usual_size``."""
    latest = slice(-MOST_DAYS, None)
    root = linalg.cholesky(level.covariances(days.numbers[latest])[1], lower=True)
    white = linalg.solve_triangular(root, np.column_stack([terms, means])[latest], lower=True)
    information = white[:, :-1].T @ white[:, :-1] + np.diag(prior_precisions(terms, size))
    return np.linalg.lstsq(information, white[:, :-1].T @ white[:, -1], rcond=None)[0]
