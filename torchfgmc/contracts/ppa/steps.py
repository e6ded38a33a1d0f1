"""Prices and output that hold for an hour or less each, and may change from one step to another."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import as_real, has_dated_index
from torchfgmc.calendars.grids import runs_of
from torchfgmc.calendars.series import as_series
from torchfgmc.calendars.timeline import Timeline

AN_HOUR = 3600
A_YEAR = 8760 * AN_HOUR


@dataclass(frozen=True)
class ShortPeriods:
    """``[periods]``, in whole seconds from the valuation date. There may be holes between them."""

    starts: np.ndarray
    lengths: np.ndarray
    timeline: Timeline

    @staticmethod
    def starting_at(years: Tensor, timeline: Timeline) -> "ShortPeriods":
        """Each lasts until the next, and an hour at most. One before a hole is as long as the one before it."""
        starts = np.round(years.numpy() * A_YEAR).astype(np.int64)
        steps = np.concatenate([[A_YEAR], np.diff(starts), [A_YEAR, A_YEAR]])
        before = steps[:-2]
        own = steps[1:-1]
        is_regular = (own == steps[2:]) & (own <= AN_HOUR)
        return ShortPeriods(starts, np.where(is_regular, own, np.minimum(before, own)).clip(max=AN_HOUR), timeline)

    @staticmethod
    def equal(start: int, end: int, length: int, timeline: Timeline) -> "ShortPeriods":
        starts = np.arange(start, end, length)
        return ShortPeriods(starts, np.full_like(starts, length), timeline)

    def __getitem__(self, positions: slice | np.ndarray) -> "ShortPeriods":
        return ShortPeriods(self.starts[positions], self.lengths[positions], self.timeline)

    @property
    def ends(self) -> np.ndarray:
        return self.starts + self.lengths

    @property
    def years(self) -> Tensor:
        return torch.from_numpy(self.starts / A_YEAR)

    @cached_property
    def hours(self) -> Tensor:
        return torch.from_numpy(self.lengths / AN_HOUR)

    @cached_property
    def months(self) -> tuple[list[str], np.ndarray]:
        """Their names, and ``[periods]``, the position of each period's."""
        # A second later, since without dates a month's edge counts in the month before.
        names = np.array(self.timeline.month_names(self.years + 1 / A_YEAR))
        return runs_of(names)

    def by_month(self, values: Tensor) -> Tensor:
        """The sums ``[..., months]`` of ``[..., periods]``."""
        sizes = np.bincount(self.months[1]).tolist()
        return torch.stack([month.sum(-1) for month in values.split(sizes, -1)], -1)

    @property
    def is_coarse(self) -> bool:
        """Whether no two of them are within an hour of each other."""
        return len(self.starts) > 1 and np.diff(self.starts).min() > AN_HOUR

    def name(self, position: Any) -> str:
        return self.timeline.describe(self.starts[position] / A_YEAR)

    def holding(self, instants: np.ndarray) -> np.ndarray:
        """The position of the period that each instant is in, or -1."""
        rows = np.searchsorted(self.starts, instants, "right") - 1
        return np.where(instants < self.ends[rows], rows, -1)

    def cut_at(self, *others: "ShortPeriods") -> "ShortPeriods":
        """The same spans of time, in pieces that each lie in one of every other's periods, or in a hole."""
        edges = np.unique(np.concatenate([edge for one in (self, *others) for edge in (one.starts, one.ends)]))
        is_inside = self.holding(edges[:-1]) >= 0
        return ShortPeriods(edges[:-1][is_inside], np.diff(edges)[is_inside], self.timeline)

    def in_quarter_hours(self) -> "ShortPeriods":
        return self.cut_at(ShortPeriods.equal(self.starts[0], self.ends[-1], AN_HOUR // 4, self.timeline))

    def sums(self, pieces: "ShortPeriods", values: Tensor) -> Tensor:
        """``[..., periods]`` from ``[..., pieces]``."""
        owners = torch.from_numpy(self.holding(pieces.starts)).to(values.device)
        return values.new_zeros(*values.shape[:-1], len(self.starts)).index_add(-1, owners, values)


class Readings(NamedTuple):
    """Values ``[..., periods]``, each of which holds through its period. Errors call them ``name``."""

    name: str
    periods: ShortPeriods
    values: Tensor

    @staticmethod
    def of(name: str, given: Any, periods: ShortPeriods) -> "Readings":
        """From a Series by date, at its own steps, or from one value or ``[..., periods]``."""
        if has_dated_index(given) and periods.timeline.origin is not None:
            return Readings._of_series(name, given, periods.timeline)
        values = as_real(name, given.sort_index().to_numpy(float) if hasattr(given, "iloc") else given)
        n_periods = len(periods.starts)
        values = values.expand(n_periods) if values.ndim == 0 else values
        if values.shape[-1] != n_periods or not values.numel():
            raise ValueError(
                f"{name} must be a Series by date, or have a value for each of the contract's {n_periods} times, but "
                f"has shape {list(values.shape)}."
            )
        return Readings(name, periods, values.cpu().double())

    @staticmethod
    def _of_series(name: str, given: Any, timeline: Timeline) -> "Readings":
        series = as_series(name, given.astype(float).fillna(np.inf))  # an empty row still shows how long a step is
        if series.empty:
            raise ValueError(f"{name} is empty. Give a value for each of the contract's times.")
        own = ShortPeriods.starting_at(timeline.years(series.index, name, signed=True), timeline)
        if own.is_coarse:
            raise ValueError(
                f"{name} goes from {own.name(0)} to {own.name(1)}, but a value is needed for each hour or less."
            )
        for skipped in np.flatnonzero(own.lengths <= 0)[:1]:
            raise ValueError(
                f"{name} has {series.index[skipped]}, which the clocks skip in {timeline.zone}. Give it its time zone."
            )
        return Readings(name, own, torch.tensor(series.to_numpy(), device="cpu"))

    def on(self, pieces: ShortPeriods) -> Tensor:
        """``[..., pieces]``, for pieces that are cut at its periods. A gap is an error."""
        rows = self.periods.holding(pieces.starts)
        values = self.values[..., torch.from_numpy(rows)]
        is_gap = (rows < 0) | ~values.isfinite().reshape(-1, len(rows)).all(0).numpy()
        if is_gap.any():
            first, last = np.flatnonzero(is_gap)[[0, -1]]
            hours = pieces.lengths[is_gap].sum() / AN_HOUR
            more = f" In all {hours:g} hours are missing, the last at {pieces.name(last)}." if last > first else ""
            raise ValueError(
                f"{self.name} has no value for {pieces.name(first)}.{more} Fill the gap, or leave those times out."
            )
        return values

    def means_over(self, periods: ShortPeriods) -> Tensor:
        """``[..., periods]``, which may be longer or shorter than its own."""
        pieces = periods.cut_at(self.periods)
        return periods.sums(pieces, self.on(pieces) * pieces.hours) / periods.hours
