"""A series as an increasing map of normal scores, which are a season plus the weather of each day."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from torchfgmc._common.checks import as_count
from torchfgmc.calibration.day_ahead.days import KINDS, Days
from torchfgmc.calibration.history.observations import FitSettings
from torchfgmc.calibration.history.seasonality import DAYS_A_YEAR, days_since_2000, waves
from torchfgmc.calibration.stack.columns import recency, span_of, years_before

KNOTS = np.linspace(-4, 4, 161)
MONTHS = (np.arange(12) + 0.5) / 12  # their middles, in years

_MOST_HARMONICS = 12
_TREND_FROM = 1.5  # years of history
_TREND_BACK, _TREND_AHEAD = 3.0, 1.0  # years for which a trend holds
_FAINT = 0.02  # a ridge that only keeps the regression regular
# Ridges on a trend, and on how it varies through the year, in days of data. A day's mean score follows the weather for
# weeks, so two years say little of its trend. They say much more of the trend in the day's shape.
_OF_SHAPE = 10.0, 30.0
_OF_MEAN = 30.0, 300.0


def map_of(ratios: np.ndarray) -> np.ndarray:
    """g at the knots: the history's quantiles."""
    values = np.nanquantile(ratios, special.ndtr(KNOTS))
    return values.round(4 - int(np.floor(np.log10(np.abs(values).max()))))


def scores_under(values: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """The inverse of g. Where it is flat, the score in the middle of that stretch's probability."""
    steps, first, counts = np.unique(values, return_index=True, return_counts=True)
    ends = special.ndtr(KNOTS[first]), special.ndtr(KNOTS[first + counts - 1])
    return np.interp(ratios, steps, special.ndtri(sum(ends) / 2))


class ScoreTerms(NamedTuple):
    """The regressors of a season."""

    harmonics: int
    has_trend: bool
    is_weekly: bool
    end: pd.Timestamp

    @staticmethod
    def chosen(days: Days, is_known: np.ndarray, settings: FitSettings) -> "ScoreTerms":
        if settings.daily is False:
            raise ValueError("daily=False takes out the shape of a day, which this model is made of. Leave it out.")
        years = span_of(is_known)
        supported = 2 if years >= 0.95 else int(years >= 0.7)
        harmonics = supported if settings.yearly is None else as_count("yearly", settings.yearly, 0)
        if harmonics > (_MOST_HARMONICS if years >= 0.95 else supported):
            raise ValueError(
                f"yearly={harmonics} needs a year of prices and at most {_MOST_HARMONICS} harmonics, but they span "
                f"{years:.2f} years. Lower it."
            )
        has_trend = years >= _TREND_FROM if settings.trend is None else settings.trend
        return ScoreTerms(harmonics, has_trend, settings.weekly is not False, days.dates[is_known][-1])

    def at(self, days: Days) -> pd.DataFrame:
        yearly = {"level": np.ones(len(days.dates))} | waves(days_since_2000(days.dates) / DAYS_A_YEAR, self.harmonics)
        others = {"Saturday": days.kinds == 1, "Sunday": days.kinds == 2} if self.is_weekly else {}
        if self.has_trend:
            others["trend"] = np.clip(-years_before(days, self.end), -_TREND_BACK, _TREND_AHEAD)
        first = list(yearly)[:3]
        crossed = {
            f"{name} {wave}".removesuffix(" level"): others[name] * yearly[wave] for name in others for wave in first
        }
        return pd.DataFrame(yearly | crossed)


class ScoreSeason(NamedTuple):
    terms: ScoreTerms
    coefficients: np.ndarray  # [terms, slots]
    scales: np.ndarray  # [12, slots]: the deviation of a score from the season

    def mean(self, days: Days) -> np.ndarray:
        """``[days, slots]``."""
        return self.terms.at(days).to_numpy() @ self.coefficients

    def weather(self, days: Days, scores: np.ndarray) -> np.ndarray:
        """The departures from it, with a variance of about 1."""
        return (scores - self.mean(days)) / self.scales[days.months]


def _coefficients(days: Days, scores: np.ndarray, terms: ScoreTerms) -> np.ndarray:
    """Of the days that have scores."""
    is_known = ~np.isnan(scores[:, 0])
    weights = recency(days)[is_known]
    regressors = terms.at(days.where(is_known))
    if len(regressors) < 3 * regressors.shape[1]:
        raise ValueError(
            f"{len(regressors)} days cannot determine {regressors.shape[1]} seasonal terms. Give a longer history, "
            "lower yearly, or switch off trend or weekly."
        )
    names = regressors.columns
    means = scores[is_known].mean(1, keepdims=True)
    found = np.zeros((len(names), scores.shape[1]))
    for part, of_trend in (means, _OF_MEAN), (scores[is_known] - means, _OF_SHAPE):
        ridges = np.select([names == "trend", names.str.startswith("trend")], of_trend, _FAINT)
        found += _ridge(regressors.to_numpy(), part, weights, ridges)
    return found


def fit_season(days: Days, scores: np.ndarray, terms: ScoreTerms, by_season: bool) -> ScoreSeason:
    """With ``by_season``, the departures' size varies by the hour and the month."""
    coefficients = _coefficients(days, scores, terms)
    is_known = ~np.isnan(scores[:, 0])
    weights = recency(days)[is_known]
    days = days.where(is_known)
    scores = scores[is_known]
    departures = scores - terms.at(days).to_numpy() @ coefficients
    scales = np.ones((12, scores.shape[1]))
    if by_season:
        of_month = np.column_stack([np.ones(12), *waves(MONTHS, min(terms.harmonics, 1)).values()])
        sizes = np.log(np.abs(departures) + 0.1)
        scales = np.exp(of_month @ _ridge(of_month[days.months], sizes, weights, np.full(of_month.shape[1], _FAINT)))
    size = np.sqrt(np.average((departures / scales[days.months]) ** 2, 0, weights).mean())
    if size < 1e-6:
        raise ValueError("The season explains the values exactly, so there is nothing random to fit.")
    return ScoreSeason(terms, coefficients, scales * size)


def has_weekends(days: Days, scores: np.ndarray) -> bool:
    """Whether Sundays differ from the days around them, as a load's do and the wind's do not."""
    means = scores.mean(1)
    steps = (means[2:-2] - (means[:-4] + means[4:]) / 2)[days.kinds[2:-2] == KINDS - 1]
    steps = steps[~np.isnan(steps)]
    return len(steps) > 3 and bool(stats.ttest_1samp(steps, 0).pvalue < 1e-3)


def _ridge(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    weighted = x.T * weights
    return np.linalg.solve(weighted @ x + np.diag(ridges), weighted @ y)
