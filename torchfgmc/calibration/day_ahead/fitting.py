"""The stages of a day-ahead fit: the season, the slow level, the daily factors, the quarter-hours, and their sizes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchfgmc.calibration.day_ahead.components import Component, fit_component, separate
from torchfgmc.calibration.day_ahead.days import KINDS, QUARTERS, DayTable, clock_notes, tables_of
from torchfgmc.calibration.day_ahead.estimate import DayAheadEstimate
from torchfgmc.calibration.day_ahead.level import Level, fit_level
from torchfgmc.calibration.day_ahead.matching import LARGEST_SIZE, matched
from torchfgmc.calibration.day_ahead.parts import DayAheadParts
from torchfgmc.calibration.day_ahead.quarters import fit_ramps
from torchfgmc.calibration.day_ahead.recurring import with_passing_part
from torchfgmc.calibration.day_ahead.season import Season, Terms, fit_scales
from torchfgmc.calibration.day_ahead.spikes import fit_spikes
from torchfgmc.calibration.history.estimate import Estimated
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.seasonality import least_squares, season_table
from torchfgmc.calibration.optimise import Found
from torchfgmc.processes import OUNTS, GaussianOU, OUProcess

_FEWEST_DAYS, _FEWEST_SPLIT_DAYS = 28, 14
_HOURLY_FACTORS, _QUARTERLY_FACTORS, _MOST_FACTORS = 9, 4, 24


def fit_day_ahead(data: Observations, families: Sequence[type[OUProcess]] | None) -> Estimated:
    """A first ``GaussianOU`` among several ``families`` is the slow level. The others are the shapes of the hours."""
    hours, quarters = tables_of(data)
    kinds: list[Any] = [GaussianOU, *[OUNTS] * _HOURLY_FACTORS] if families is None else list(families)
    _check(hours, kinds)
    days = hours.days
    terms = Terms.chosen(hours.days, data.settings)
    regressors = terms.of_mean(days)
    coefficients, departures = least_squares(regressors.to_numpy(), hours.values)
    means = departures.mean(1)

    level = None
    found = {}
    if len(kinds) > 1 and kinds[0] is GaussianOU:
        best = fit_level(days.numbers, means, regressors.to_numpy())
        kinds = kinds[1:]
        level = Level(*best.values.values())
        departures = departures - level.expected(days.numbers, means, with_hindsight=True)[:, None]
        table, on_bound, converged = best.found()
        on_bound = tuple(name for name in on_bound if name.startswith("slow"))
        found[""] = Found(table.filter(like="slow", axis=0), on_bound, converged)

    season = Season(terms, coefficients, *fit_scales(DayTable(days, departures), terms))
    if level is not None:
        season = with_passing_part(season, hours, level, data)
    # A tail must be light enough for the factor's largest loading.
    rate = data.link.least_tail_rate(data.settings.min_tail_rate) * LARGEST_SIZE
    factors = _of_hours(DayTable(days, departures), season, kinds, families is None, rate)
    ramps = None
    if _count_in_a_row(quarters) >= _FEWEST_SPLIT_DAYS:
        ramps, left = fit_ramps(quarters)
        factors = {name: one._replace(loading=one.loading @ ramps.matrix) for name, one in factors.items()}
        unit = np.ones((12, KINDS, QUARTERS))
        teeth = DayTable(quarters.days, left)
        factors |= _shapes("quarter", teeth, season, unit, kinds[-1:] * _QUARTERLY_FACTORS, rate)

    loadings, processes, searches = zip(*factors.values(), strict=True)
    found |= {f"{name}.": search for name, search in zip(factors, searches, strict=True)}
    parts = DayAheadParts(season, level, list(factors), list(processes), np.array(loadings), ramps)
    parts, found["size."] = matched(parts, data)
    seasonal = season_table(regressors, hours.values.mean(1), days.numbers // 30)
    notes = _notes(data, parts, len(quarters.values))
    return Estimated(DayAheadEstimate(parts), Found.joined(found), seasonal, notes)


def _of_hours(
    departures: DayTable, season: Season, kinds: Sequence[type[OUProcess]], with_spikes: bool, rate: float
) -> dict[str, Component]:
    days, left = departures
    growth = season.growth(departures.days)
    found = {}
    scales = season.scales[days.months, days.kinds] * growth[:, None]
    for name, sign in (("spikes", 1), ("dips", -1)) if with_spikes else ():
        if spikes := fit_spikes(departures, scales, growth, sign, rate):
            found[name], excess = spikes
            left = left - excess
    return _shapes("shape", DayTable(days, left), season, season.scales, kinds, rate) | found


def _shapes(
    role: str, table: DayTable, season: Season, scales: np.ndarray, kinds: Sequence[type[OUProcess]], rate: float
) -> dict[str, Component]:
    days = table.days
    series, shapes = separate(table.values / scales[days.months, days.kinds] / season.growth(days)[:, None], len(kinds))
    return {
        f"{role}{i}": fit_component(values, days.numbers, shape * scales, kind, rate)
        for i, (values, shape, kind) in enumerate(zip(series.T, shapes, kinds, strict=False), 1)
    }


def _count_in_a_row(table: DayTable) -> int:
    """Of the days that follow the one before."""
    return int((np.diff(table.days.dates) == np.timedelta64(1, "D")).sum())


def _check(hours: DayTable, kinds: Sequence[type[OUProcess]]) -> None:
    if not 0 < len(kinds) <= _MOST_FACTORS:
        raise ValueError(f"A day-ahead fit takes 1 to {_MOST_FACTORS} factors, but got {len(kinds)}. Try 'auto'.")
    if (count := _count_in_a_row(hours) + 1) < _FEWEST_DAYS:
        raise ValueError(
            f"A day-ahead fit needs {_FEWEST_DAYS} days in a row with prices for most of their hours, but got "
            f"{min(count, len(hours.values))}. Give a longer history, fit one factor with family='OUNTS', or use "
            "average='day'."
        )


def _notes(data: Observations, parts: DayAheadParts, n_split_days: int) -> list[str]:
    notes = clock_notes(data)
    if not parts.season.terms.harmonics:
        notes.append("There is no yearly season, so every month to come looks like the history's mean.")
    if n_split_days and parts.ramps is None:
        notes.append(f"Only {n_split_days} days have prices within the hour, so the model is by the hour.")
    if len(parts.season.terms.knots) > 1:
        notes.append("The level and the size of moves follow a trend. The model keeps those of the last year.")
    if parts.season.passing is not None:
        notes.append(
            "The history's yearly season is too large to be one that comes again, so the forward curve takes much of "
            "it for a move of the level. Put quotes on the model with mark."
        )
    return notes
