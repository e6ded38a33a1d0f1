"""The stages of a stack fit: each series' map and season, the weather that they share, and the levels."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from torchfgmc.calibration.day_ahead.days import HOURS, Days, clock_notes
from torchfgmc.calibration.history.estimate import Estimated
from torchfgmc.calibration.history.observations import Observations, link_for
from torchfgmc.calibration.history.seasonality import season_table
from torchfgmc.calibration.optimise import Found
from torchfgmc.calibration.stack import volumes
from torchfgmc.calibration.stack.columns import column_of, days_of, recency
from torchfgmc.calibration.stack.estimate import StackEstimate
from torchfgmc.calibration.stack.fuels import Fuel, fit_fuel
from torchfgmc.calibration.stack.levels import LevelMoves, PowerLevel, as_correlation, by_month, fit_levels
from torchfgmc.calibration.stack.mapped import SLOW_FACTORS, Mapped, fit_price, fit_volume
from torchfgmc.calibration.stack.parts import Name, StackParts, weight_of
from torchfgmc.calibration.stack.roughness import smoothed
from torchfgmc.calibration.stack.weather import Weather, fit_weather

_FEWEST_DAYS = 28
_FIRST_FACTORS, _FURTHER_FACTORS, _MOST_FACTORS = 12, 6, 48
_SHORT = 0.6  # of a longer volume's days: a history with fewer borrows from it
_ALIKE = 0.5  # the least correlation for that


def fit_stack(data: Observations, _: Any = None) -> Estimated:
    notes = clock_notes(data)
    days = days_of(data)
    columns = {name: column_of(one, days) for name, one in data.series.items()}
    values = {name: column.values for name, column in columns.items()}
    mapped: dict[Name, Mapped] = {}
    fuels: dict[Name, Fuel] = {}
    # A short history of output borrows from a longer one, so the longest comes first.
    for name in sorted(columns, key=lambda name: -columns[name].is_known.sum()):
        with _about(name, notes) as own_notes:
            if data.table and name not in data.settings.volumes and not data.series[name].is_intraday:
                link = link_for(values[name])
                fuels[name] = fit_fuel(
                    link.scaled(values[name][:, 0]), recency(days), link, data.settings.min_tail_rate
                )
                continue
            _check_days(columns[name].is_known)
            if name in data.settings.volumes:
                values[name], mapped[name] = _volume(name, values, mapped, days, data, own_notes)
            else:
                mapped[name] = fit_price(columns[name], days, data.settings)
            if not mapped[name].season.terms.harmonics:
                own_notes.append(
                    "There is no yearly season, so every month to come looks like the history's. The ranges leave that "
                    "out, and are far too narrow for the shape of a day."
                )
    mapped = {name: mapped[name] for name in columns if name in mapped}
    scores = {name: one.scores(values[name], one.scale(values[name], days)) for name, one in mapped.items()}

    weather = _weather(mapped, values, scores, days) if mapped else None
    prices = [name for name in columns if name not in data.settings.volumes]
    moves = {name: _moves(values[name], days, fuels.get(name), mapped.get(name)) for name in prices}
    levels = fit_levels(moves, notes) if moves else None
    zones = _zones({name: mapped[name] for name in prices if name in mapped}, scores, days, notes)
    parts = StackParts(list(columns), mapped, fuels, levels, weather, zones, data.settings, days.dates[-1])
    return Estimated(StackEstimate(parts), Found(parameters_of(parts)), _season(data.name, mapped, scores, days), notes)


@contextmanager
def _about(name: Name, notes: list[str]) -> Iterator[list[str]]:
    """Errors and notes name the series."""
    prefix = "" if name is None else f"{name}: "
    own: list[str] = []
    try:
        yield own
    except ValueError as error:
        raise ValueError(f"{prefix}{error}") from None
    notes += [prefix + note for note in own]


def _check_days(is_known: np.ndarray) -> None:
    if (count := int((is_known[1:] & is_known[:-1]).sum())) < _FEWEST_DAYS - 1:
        raise ValueError(
            f"A stack fit needs {_FEWEST_DAYS} days in a row with values for most of their hours, but got "
            f"{count + is_known.any()}. Give a longer history."
        )


def _volume(
    name: Name,
    values: dict[Name, np.ndarray],
    fitted: dict[Name, Mapped],
    days: Days,
    data: Observations,
    notes: list[str],
) -> tuple[np.ndarray, Mapped]:
    """Its output, on any days that it borrows too, and its fit."""
    output = volumes.cleaned_output(values[name], days, notes)
    given = data.settings.volumes[name]  # type: ignore[index]
    capacity = volumes.implied_capacity(output, days) if given is None else volumes.given_capacity(given, output, days)
    is_known = ~np.isnan(output[:, 0])
    longer = {
        other: values[other] / volumes.on_days(one.capacity.profile, days, 1)
        for other, one in fitted.items()
        if one.capacity is not None and is_known.sum() < _SHORT * (~np.isnan(values[other][:, 0])).sum()
    }
    other = max(longer, key=lambda other: volumes.likeness(output, longer[other]), default=None)
    if other is not None and volumes.likeness(output, longer[other]) > _ALIKE:
        installed = volumes.on_days(capacity.profile, days, 1)
        weather = fitted[other].scores(values[other], fitted[other].scale(values[other], days)).mean(1)
        output = (
            volumes.extended(output / installed, longer[other], weather).clip(max=np.inf if given is None else 1)
            * installed
        )
        notes.append(f"Its {is_known.sum()} days are few, so on the others it follows {other!r} as it did on those.")
    if given is None:
        growth = (
            f"changes by {capacity.growth:+.0%} in the next year" if abs(capacity.growth) >= 0.005 else "stays as it is"
        )
        notes.append(f"Its capacity {growth}, give or take {capacity.doubt:.0%}. If you know it, give it in volumes.")
    return output, fit_volume(output, days, capacity, data.settings)


def _weather(
    mapped: dict[Name, Mapped], values: dict[Name, np.ndarray], scores: dict[Name, np.ndarray], days: Days
) -> Weather:
    widths = [own.shape[1] for own in scores.values()]
    departures = np.hstack(
        [one.season.weather(days, scores[name]) * weight_of(scores[name].shape[1]) for name, one in mapped.items()]
    )
    n_hourly = widths.count(HOURS)
    count = len(widths) - n_hourly + (_FIRST_FACTORS + _FURTHER_FACTORS * (n_hourly - 1)) * (n_hourly > 0)
    weather = fit_weather(departures, recency(days), min(count, _MOST_FACTORS))
    factors = departures @ np.linalg.pinv(weather.shapes)
    shapes = np.split(weather.shapes, np.cumsum(widths)[:-1], 1)
    for i, (name, series) in enumerate(mapped.items()):
        if series.envelope is None and series.slots == HOURS:
            shapes[i] = smoothed(shapes[i], factors, series, values[name] / series.scale(values[name], days), days)
    return weather._replace(shapes=np.hstack(shapes))


def _zones(prices: dict[Name, Mapped], scores: dict[Name, np.ndarray], days: Days, notes: list[str]) -> np.ndarray:
    """The correlation of their days' mean weather, which stands for that of their slow factors too."""
    means = pd.DataFrame([one.season.weather(days, scores[name]).mean(1) for name, one in prices.items()]).T
    if len(prices) > 1:
        notes.append(
            "Coupled zones often have the very same price, and these never do. Check the fact 'spread' before you "
            "value a transmission right."
        )
    return as_correlation(means.corr(min_periods=_FEWEST_DAYS).to_numpy())


def _moves(values: np.ndarray, days: Days, fuel: Fuel | None, series: Mapped | None) -> LevelMoves:
    means = by_month(values.mean(1), days.dates)
    if fuel is not None:
        fast = fuel.split(fuel.link.scaled(values[:, 0]))
        return LevelMoves(fuel.volatility, fuel.link.scaled(means).diff(), by_month(fast, days.dates).diff())
    assert series is not None
    level = PowerLevel.of(values)
    ratios = values.mean(1) / np.exp(level.history)
    scores = series.season.mean(days)
    slope = (series.g(scores + 0.5) - series.g(scores - 0.5)).mean() / np.nanmean(ratios)
    of_prior = (SLOW_FACTORS["mean"][0] * slope) ** 2 * 2 / 3 / 12
    monthly, noise = (np.log(one.where(one > 0)).diff() for one in (means, by_month(ratios, days.dates)))
    return LevelMoves(
        level.volatility(recency(days)), monthly, noise, of_prior, np.where(np.isnan(ratios), np.nan, level.history)
    )


def parameters_of(parts: StackParts) -> pd.DataFrame:
    """A prior has no standard error."""
    errors = iter(parts.weather.speed_errors if parts.weather else [])
    rows = {}
    for driver in parts.drivers:
        rows[f"{driver.role}.b"] = driver.process.b.item(), next(errors, np.nan) if driver.kind == "weather" else np.nan
        if driver.kind != "weather":
            rows[f"{driver.role}.sigma"] = driver.process.named_parameters()["sigma"].item(), np.nan
    return pd.DataFrame(rows, ["estimate", "stderr"]).T


def _season(name: Name, mapped: dict[Name, Mapped], scores: dict[Name, np.ndarray], days: Days) -> pd.DataFrame:
    """Of the leading series' mean score."""
    if name not in mapped:
        return pd.DataFrame(columns=["estimate", "stderr"], dtype=float)
    season = mapped[name].season
    is_known = ~np.isnan(scores[name][:, 0])
    table = season_table(
        season.terms.at(days.where(is_known)), scores[name][is_known].mean(1), days.numbers[is_known] // 30
    )
    return table.assign(estimate=season.coefficients.mean(1))
