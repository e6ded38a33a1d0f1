"""One series in the stack form: its map, its season, and the slow factors that make its future uncertain."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calendars import Profile
from torchfgmc.calibration.day_ahead.days import HOURS, KINDS, Days, DayTable
from torchfgmc.calibration.day_ahead.quarters import Ramps, fit_ramps
from torchfgmc.calibration.history.observations import FitSettings
from torchfgmc.calibration.stack.columns import Column, days_between, recency
from torchfgmc.calibration.stack.levels import PowerLevel
from torchfgmc.calibration.stack.scores import (
    KNOTS,
    ScoreSeason,
    ScoreTerms,
    fit_season,
    has_weekends,
    map_of,
    scores_under,
)
from torchfgmc.calibration.stack.volumes import Capacity, clear_sky, has_nights, on_days
from torchfgmc.calibration.stack.weather import Weather, fit_weather
from torchfgmc.processes import GaussianOU

# Priors: each slow factor's volatility a year in the score, and its half-life in years. Two years cannot tell them, and
# without them the ranges of a forecast are many times too narrow.
SLOW_FACTORS = {
    "midday": (0.6, 0.5),
    "day_shape": (0.5, 0.5),
    "mean": (0.4, 0.15),
    "climate": (0.5, 0.15),
    "sunshine": (1.1, 0.25),
}
_QUARTERLY_FACTORS = 4
_MIDDAY_WIDTH = 3.2  # hours


class Quarters(NamedTuple):
    """The scores of quarter-hours, from those of hours."""

    ramps: Ramps
    weather: Weather


class Mapped(NamedTuple):
    """value = scale x g(score). A price's scale is its level, and a volume's its ``envelope``."""

    values: np.ndarray  # of g
    season: ScoreSeason
    slots: int  # of a day, in the history's table; a solar day has one score for them all
    capacity: Capacity | None = None
    envelope: Profile | None = None
    quarters: Quarters | None = None

    def g(self, scores: np.ndarray) -> np.ndarray:
        return np.interp(scores, KNOTS, self.values)

    def scale(self, values: np.ndarray, days: Days) -> np.ndarray:
        """``[days, slots or 1]``, over a history."""
        if self.envelope is None:
            return np.exp(PowerLevel.of(values).history)[:, None]
        return on_days(self.envelope, days, self.slots)

    def scores(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return scores_under(self.values, _ratios(values, scale, self.season.scales.shape[1]))

    def mean(self, days: Days) -> np.ndarray:
        """The season's score, ``[days, model's slots or 1]``."""
        mean = self.season.mean(days)
        return mean if self.quarters is None else self.quarters.ramps(mean)

    def finely(self, loadings: np.ndarray) -> np.ndarray:
        """From the history's slots to the model's."""
        return loadings if self.quarters is None else loadings @ self.quarters.ramps.matrix

    def slow_factors(self, calendar_days: Days) -> dict[str, tuple[GaussianOU, np.ndarray]]:
        """Each with its ``[12, kinds, slots]`` loading. ``calendar_days`` are those of the year ahead."""
        ones = np.ones((12, KINDS, self.season.scales.shape[1]))
        loadings = {"mean": ones}
        if self.envelope is not None:
            is_solar = ones.shape[-1] < self.slots
            loadings = {"sunshine" if is_solar else "climate": ones * self.season.scales[:, None]}
        if self.envelope is None and self.slots == HOURS:
            usual = by_month_and_kind(self.season.mean(calendar_days), calendar_days)
            loadings["day_shape"] = usual - usual.mean(2, keepdims=True)
            loadings["midday"] = ones * _sunshine(usual)[:, None]
        factors = {name: GaussianOU(math.log(2) / years, size) for name, (size, years) in SLOW_FACTORS.items()}
        return {name: (factors[name], self.finely(loading)) for name, loading in loadings.items()}


def _sunshine(usual: np.ndarray) -> np.ndarray:
    """``[12, hours]``: a bell around 13:00, which is highest in the half of the year that has the deeper midday."""
    bell = np.exp(-(((np.arange(HOURS) - 13) / _MIDDAY_WIDTH) ** 2))
    winter = np.cos(2 * np.pi * (np.arange(12) + 0.5) / 12)
    dips = (usual - usual.mean(2, keepdims=True)).mean(1) @ bell
    return np.outer(0.65 - 0.35 * (1 if winter @ dips >= 0 else -1) * winter, bell)


def by_month_and_kind(table: np.ndarray, days: Days) -> np.ndarray:
    """``[12, kinds, slots]``, the means of a year's ``[days, slots]``."""
    return pd.DataFrame(table).groupby([days.months, days.kinds]).mean().to_numpy().reshape(12, KINDS, -1)


def year_after(day: pd.Timestamp, settings: FitSettings) -> Days:
    return days_between(day + pd.Timedelta(days=1), day + pd.Timedelta(days=365), settings.calendar)


def _ratios(values: np.ndarray, scale: np.ndarray, n_scores: int) -> np.ndarray:
    if n_scores == values.shape[1]:
        return values / scale
    return values.sum(1, keepdims=True) / scale.sum(1, keepdims=True)


def fit_price(column: Column, days: Days, settings: FitSettings) -> Mapped:
    level = np.exp(PowerLevel.of(column.values).history)[:, None]
    is_recent = recency(days) > 0.25
    values = map_of((column.values / level)[is_recent])
    scores = scores_under(values, column.values / level)
    season = fit_season(days, scores, ScoreTerms.chosen(days, column.is_known, settings), by_season=True)
    mapped = Mapped(values, season, column.values.shape[1])
    if column.quarters is None:
        return mapped
    fine = scores_under(values, column.quarters / level)
    is_split = ~np.isnan(fine[:, 0])
    ramps, left = fit_ramps(DayTable(days.where(is_split), fine[is_split]))
    fine[is_split] = left
    return mapped._replace(quarters=Quarters(ramps, fit_weather(fine, recency(days), _QUARTERLY_FACTORS)))


def fit_volume(output: np.ndarray, days: Days, capacity: Capacity, settings: FitSettings) -> Mapped:
    """A given capacity bounds the output. An implied one is scaled so that the history's best day reaches it."""
    slots = output.shape[1]
    shares = output / on_days(capacity.profile, days, 1)
    is_given = not capacity.doubt
    if has_nights(output):
        envelope = clear_sky(shares, days, is_given) * capacity.profile
    else:
        envelope = capacity.profile * (1.0 if is_given else float(np.nanmax(shares)))
    ratios = _ratios(output, on_days(envelope, days, slots), 1 if has_nights(output) else slots)
    values = map_of(ratios.clip(max=1))
    scores = scores_under(values, ratios)
    terms = ScoreTerms.chosen(days, ~np.isnan(output[:, 0]), settings._replace(trend=False))
    terms = terms._replace(is_weekly=terms.is_weekly and has_weekends(days, scores))
    return Mapped(values, fit_season(days, scores, terms, by_season=False), slots, capacity, envelope)
