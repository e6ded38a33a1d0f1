"""A history of several series, each at its own frequency."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from torchfgmc._common.checks import check_keys
from torchfgmc.calibration.history.observations import (
    DAY,
    YEAR,
    FitSettings,
    Observations,
    cleaned,
    link_for,
    observe,
    stamp,
)

_MOST_SERIES = 12
_OLD_AFTER = 14  # days
_STANDSTILL = 7  # days
_LONGEST_SEASON = 200  # days


def is_table(prices: Any) -> bool:
    return isinstance(prices, pd.DataFrame | Mapping)


def as_volumes(volumes: Sequence[str] | Mapping[str, Any] | None, prices: Any) -> dict[str, Any]:
    """Each one's capacity, or None."""
    found = (
        dict(volumes)
        if isinstance(volumes, Mapping)
        else dict.fromkeys([volumes] if isinstance(volumes, str) else volumes or [])
    )
    if found and not is_table(prices):
        raise ValueError("volumes names columns of a table, but prices is one Series. Give a DataFrame.")
    if found:
        check_keys("volumes, which names columns,", found, [str(name) for name in prices])
    return found


def observe_table(table: pd.DataFrame | Mapping[str, pd.Series], settings: FitSettings) -> Observations:
    """Those of the leading series, which is the first hourly price if there is one, with the others beside it."""
    names = list(table.keys())
    if not 0 < len(names) <= _MOST_SERIES or len(set(names)) < len(names) or not all(isinstance(n, str) for n in names):
        raise ValueError(
            f"A table takes 1 to {_MOST_SERIES} columns, each with a name of its own, but has {names!r:.200}."
        )
    series = {name: _observed(name, table[name], settings) for name in names}
    leader = min(names, key=lambda name: (not series[name].is_intraday, name in settings.volumes))
    last = series[leader].prices.index[-1]
    notes = []
    for name, own in series.items():
        prices = own.prices
        if own.is_intraday and (prices.index.tz is None) != (last.tz is None):
            raise ValueError(f"{name!r} has the time zone {prices.index.tz}, but {leader!r} has {last.tz}. Match them.")
        prices = prices.tz_convert(last.tz) if prices.index.tz else prices
        days_after = (prices.index.tz_localize(None).normalize() - last.tz_localize(None).normalize()) / DAY
        notes += [f"{name}: {note}" for note in own.notes]
        if days_after[-1] > 0 or prices.index.tz != own.prices.index.tz:
            series[name] = _observed(name, prices[days_after <= 0], settings)
        if days_after[-1] > 0:
            notes.append(f"{name}: Left out its values after the last of {leader!r}, on {stamp(last)[:10]}.")
    lead = series[leader]
    is_fuel = not lead.is_intraday and leader not in settings.volumes
    form = link_for(lead.prices).name if is_fuel else lead.form
    return replace(lead, form=form, name=leader, table=series, notes=notes)


def stale_prices(data: Observations) -> list[str]:
    """A note for each price of a table that ends long before the leading one."""
    ends = {name: own.prices.index[-1].tz_localize(None) for name, own in data.series.items()}
    return [
        f"{name}: Its last price is from {end:%F}. Give later ones, or mark it to today's quotes."
        for name, end in ends.items()
        if name not in data.settings.volumes and (ends[data.name] - end) / DAY > _OLD_AFTER
    ]


def _without_standstills(output: pd.Series, notes: list[str]) -> pd.Series:
    """A week or more with no output is an outage, or a plant yet to be built, unless it recurs after a year."""
    days = output.index.tz_localize(None).normalize()
    is_running = output.groupby(days).max() > 0
    idle = is_running.index[~is_running]
    for spell in idle.groupby(is_running.cumsum()[idle]).values():
        recurs = ((spell + YEAR).isin(idle) | (spell - YEAR).isin(idle)).mean() > 0.5
        if len(spell) >= _STANDSTILL and not (recurs and len(spell) < _LONGEST_SEASON) and is_running.any():
            output = output[~output.index.tz_localize(None).normalize().isin(spell)]
            notes.append(
                f"Left out {spell[0]:%F} to {spell[-1]:%F}, which have no output, as a standstill. The forecast is of "
                "a plant that runs. If that is its season, give two years of it."
            )
    return output


def _observed(name: str, column: Any, settings: FitSettings) -> Observations:
    notes: list[str] = []
    try:
        values = cleaned(column, [])
        found = observe(_without_standstills(values, notes) if name in settings.volumes else values, "stack", settings)
        return replace(found, notes=[*notes, *found.notes])
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
