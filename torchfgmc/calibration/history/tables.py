"""A history of several series, each at its own frequency."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from torchfgmc._common.checks import check_keys
from torchfgmc.calibration.history.observations import DAY, FitSettings, Observations, cleaned, link_for, observe, stamp

_MOST_SERIES = 12
_OLD_AFTER = 14  # days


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
        elif days_after[-1] < -_OLD_AFTER and name not in settings.volumes:
            notes.append(f"{name}: Its last price is from {stamp(prices.index[-1])[:10]}. Mark it to today's quotes.")
    lead = series[leader]
    is_fuel = not lead.is_intraday and leader not in settings.volumes
    form = link_for(lead.prices).name if is_fuel else lead.form
    return replace(lead, form=form, name=leader, table=series, notes=notes)


def _observed(name: str, column: Any, settings: FitSettings) -> Observations:
    try:
        return observe(cleaned(column, []), "stack", settings)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
