"""Rates that depend on the inventory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from torchfgmc._common.checks import as_number
from torchfgmc.calendars.dates import has_dates
from torchfgmc.contracts.exercise.terms import Decisions


def ratchet_table(name: str, rate: Any, decisions: Decisions, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Increasing inventories, and the rates ``[times, inventories]``, to be joined by lines.

    With a ``step`` above 0, a rate holds up to the next inventory, and changes over that width just below it.
    """
    if not isinstance(rate, Mapping) or (
        has_dates(list(rate)) and not any(isinstance(x, Mapping) for x in rate.values())
    ):
        return np.zeros(1), decisions.values(name, rate)[:, None]
    if has_dates(list(rate)):
        return _by_date(name, rate, decisions, step)
    try:
        table = {as_number(name, float(level)): decisions.values(name, value) for level, value in rate.items()}
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must map inventories to rates, but got {rate!r:.80}: {error}") from None
    if not table:
        raise ValueError(f"{name} is empty. Give a rate, or a mapping from inventory to rate.")
    levels = np.array(sorted(table))
    rates = np.stack([table[level] for level in levels], 1)
    if not step:
        return levels, rates
    edges = np.concatenate([levels[:1], (levels[1:, None] - [2 * step, step]).ravel()])
    return edges, rates.repeat(2, 1)[:, :-1]


def at_knots(knots: np.ndarray, levels: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """``[times, knots]``."""
    place = np.interp(knots, levels, np.arange(len(levels)))
    left = place.astype(int)
    return rates[:, left] + (place - left) * (rates[:, np.minimum(left + 1, len(levels) - 1)] - rates[:, left])


def _by_date(name: str, tables: Mapping[Any, Any], decisions: Decisions, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Each table is in force from its date until the next."""
    starts = decisions.timeline.years(list(tables), name, signed=True).numpy()
    order = np.argsort(starts)
    in_force = np.searchsorted(starts[order], decisions.times.numpy() + 1e-9) - 1
    if in_force[0] < 0:
        raise ValueError(f"{name} has no ratchets for {decisions.name(0)}. Add some from that date or an earlier one.")
    parts = [ratchet_table(name, table, decisions, step) for table in tables.values()]
    knots = np.unique(np.concatenate([levels for levels, _ in parts]))
    rates = np.stack([at_knots(knots, *part) for part in parts])
    return knots, rates[order[in_force], np.arange(len(in_force))]
