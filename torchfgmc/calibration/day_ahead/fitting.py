"""The stages of a day-ahead fit: the season, the slow level, the daily factors, the quarter-hours, and their sizes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calibration.day_ahead.components import Component, fit_component, separate
from torchfgmc.calibration.day_ahead.days import KINDS, QUARTERS, Table, tables_of
from torchfgmc.calibration.day_ahead.estimate import Estimate
from torchfgmc.calibration.day_ahead.level import Level, fit_level
from torchfgmc.calibration.day_ahead.matching import LARGEST_SIZE, matched
from torchfgmc.calibration.day_ahead.quarters import fit_ramps
from torchfgmc.calibration.day_ahead.result import DayAheadFit, filtered
from torchfgmc.calibration.day_ahead.season import Season, Terms, fit_scales, fit_season
from torchfgmc.calibration.day_ahead.spikes import fit_spikes
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.settings import FitSettings
from torchfgmc.processes import OUNTS, GaussianOU, OUProcess

_FEWEST_DAYS, _FEWEST_SPLIT_DAYS = 28, 14
_HOURLY_FACTORS, _QUARTERLY_FACTORS, _MOST_FACTORS = 9, 4, 24


class _DailyFactor(NamedTuple):
    name: str
    loading: np.ndarray  # [12, kinds, slots]
    component: Component


def fit_day_ahead(data: Observations, families: Sequence[type[OUProcess]] | None, settings: FitSettings) -> DayAheadFit:
    """A first ``GaussianOU`` among several ``families`` is the slow level. The others are the shapes of the hours."""
    hours, quarters = tables_of(data, settings.calendar)
    kinds: list[Any] = [GaussianOU, *[OUNTS] * _HOURLY_FACTORS] if families is None else list(families)
    _check(hours, kinds)
    days = hours.days
    terms = Terms.chosen(hours.days, settings)
    coefficients, departures = fit_season(hours, terms)
    regressors = terms.of_mean(days)
    means = departures.mean(1)

    level, parameters, on_bound = None, [], []
    if len(kinds) > 1 and kinds[0] is GaussianOU:
        best = fit_level(days.numbers, means, regressors.to_numpy())
        kinds = kinds[1:]
        level = Level(*best.values.values())
        departures = departures - level.expected(days.numbers, means, with_hindsight=True)[:, None]
        parameters.append(best.box.estimates(best.point, best.covariance()).filter(like="slow", axis=0))
        on_bound += [name for name in best.box.on_bound(best.point) if name.startswith("slow")]

    season = Season(terms, coefficients, *fit_scales(Table(days, departures), terms))
    # In the log form a tail must be light enough for the factor's largest loading.
    rate = settings.min_tail_rate * LARGEST_SIZE * (data.form == "log")
    factors = _of_hours(Table(days, departures), season, kinds, families is None, rate)
    ramps = None
    if _count_in_a_row(quarters) >= _FEWEST_SPLIT_DAYS:
        ramps, left = fit_ramps(quarters)
        factors = [factor._replace(loading=factor.loading @ ramps.matrix) for factor in factors]
        unit = np.ones((12, KINDS, QUARTERS))
        factors += _shapes("quarter", Table(quarters.days, left), season, unit, kinds[-1:] * _QUARTERLY_FACTORS, rate)

    names, loadings, components = zip(*factors, strict=True)
    estimate = Estimate(season, level, list(names), [one.process for one in components], np.array(loadings), ramps)
    estimate, sizes = matched(estimate, data, settings)
    for name, component in zip(names, components, strict=True):
        parameters.append(component.parameters.add_prefix(f"{name}.", axis=0))
        on_bound += [f"{name}.{own}" for own in component.on_bound]
    parameters.append(pd.DataFrame({"estimate": sizes, "stderr": np.nan}).add_prefix("size.", axis=0))
    return DayAheadFit(
        parameters=pd.concat(parameters),
        seasonality=_season_of_means(regressors, coefficients.mean(1), days.numbers, means),
        tick=data.tick,
        on_bound=tuple(on_bound),
        converged=all(component.converged for component in components),
        notes=[*data.notes, *_notes(data, estimate, len(quarters.values))],
        settings=settings,
        estimate=estimate,
        **filtered(estimate, data, settings),
    )


def _of_hours(
    departures: Table, season: Season, kinds: Sequence[type[OUProcess]], with_spikes: bool, rate: float
) -> list[_DailyFactor]:
    days, left = departures
    growth = season.growth(departures.days)
    found = []
    scales = season.scales[days.months, days.kinds] * growth[:, None]
    for name, sign in (("spikes", 1), ("dips", -1)) if with_spikes else ():
        if spikes := fit_spikes(departures, scales, growth, sign, rate):
            left = left - spikes.excess
            found.append(_DailyFactor(name, spikes.loading, spikes.component))
    return _shapes("shape", Table(days, left), season, season.scales, kinds, rate) + found


def _shapes(
    role: str, table: Table, season: Season, scales: np.ndarray, kinds: Sequence[type[OUProcess]], rate: float
) -> list[_DailyFactor]:
    days, found = table.days, []
    series, shapes = separate(table.values / scales[days.months, days.kinds] / season.growth(days)[:, None], len(kinds))
    for i, (values, shape, kind) in enumerate(zip(series.T, shapes, kinds, strict=False), 1):
        component = fit_component(values, days.numbers, kind, rate * np.abs(shape * scales).max())
        found.append(_DailyFactor(f"{role}{i}", shape * scales, component))
    return found


def _count_in_a_row(table: Table) -> int:
    """Of the days that follow the one before."""
    return int((np.diff(table.days.dates) == np.timedelta64(1, "D")).sum())


def _check(hours: Table, kinds: Sequence[type[OUProcess]]) -> None:
    if not 0 < len(kinds) <= _MOST_FACTORS:
        raise ValueError(f"A day-ahead fit takes 1 to {_MOST_FACTORS} factors, but got {len(kinds)}. Try 'auto'.")
    if (count := _count_in_a_row(hours) + 1) < _FEWEST_DAYS:
        raise ValueError(
            f"A day-ahead fit needs {_FEWEST_DAYS} days in a row with prices for most of their hours, but got "
            f"{min(count, len(hours.values))}. Give a longer history, fit one factor with family='OUNTS', or use "
            "average='day'."
        )


def _season_of_means(
    regressors: pd.DataFrame, coefficients: np.ndarray, numbers: np.ndarray, departures: np.ndarray
) -> pd.DataFrame:
    """With errors that let the departures be correlated within each 30 days."""
    scores = pd.DataFrame((np.linalg.pinv(regressors.to_numpy()) * departures).T).groupby(numbers // 30).sum()
    errors = np.sqrt((scores**2).sum()).to_numpy() if len(scores) > 2 else np.nan
    return pd.DataFrame({"estimate": coefficients, "stderr": errors}, regressors.columns)


def _notes(data: Observations, estimate: Estimate, n_split_days: int) -> list[str]:
    notes, zone = [], data.prices.index.tz
    if zone is not None and str(zone).upper() == "UTC":
        notes.append("The days and hours are those of UTC. If the market keeps another clock, give its timezone.")
    if not estimate.season.terms.harmonics:
        notes.append("There is no yearly season, so every month to come looks like the history's mean.")
    if n_split_days and estimate.ramps is None:
        notes.append(f"Only {n_split_days} days have prices within the hour, so the model is by the hour.")
    if len(estimate.season.terms.knots) > 1:
        notes.append("The level and the size of moves follow a trend. The model keeps those of the last year.")
    return notes
