"""The prices that a control problem's cash is linear in, read off a model's state."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.grids import merge_grids, positions_in
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.market import Dynamics, Spot, Underlying
from torchfgmc.market.days import MeanObservation, PeriodMean
from torchfgmc.market.indices import MonthlyIndex
from torchfgmc.market.observation import Observation, Observed

_Reading = Callable[[Sequence[Tensor], Tensor], Tensor]  # from states and their grid


class _Fixed(NamedTuple):
    """A price that is seen once, at ``time``, and serves some decisions."""

    underlying: Underlying | None
    time: float
    n_decisions: int
    known: float | None


class PriceReader:
    """Results are ``[..., times, prices]``. States are ``[paths, times]`` on a grid that holds ``read_at``."""

    def __init__(self, dynamics: Dynamics, terms: ControlProblem, hedges: int = 0) -> None:
        self.dynamics = dynamics
        self._hedges = hedges
        self._terms = terms
        self._times = dynamics.grid(terms.times)
        self.commodities = [dynamics.commodity(price.commodity) for price in terms.prices]

    def _months(self, index: MonthlyIndex) -> list[_Fixed]:
        self.dynamics.timeline.dated_origin("A MonthlyIndex depends on the date")
        names, month = self._terms.months
        fixings = (index.fixing_of(np.datetime64(name), self.dynamics.timeline) for name in names)
        return [
            _Fixed(*fixing, int(count), index.known) for fixing, count in zip(fixings, np.bincount(month), strict=True)
        ]

    def _parts(self, price: Underlying | MonthlyIndex, now: float = np.inf) -> list[tuple[Observed | float, int]]:
        """Observations by ``now`` at the latest, and how often each of their values serves."""
        if isinstance(price, PeriodMean):  # a day is decided at its start
            return [(MeanObservation(self.dynamics, price, self._times, self._times), 1)]
        if not isinstance(price, MonthlyIndex):
            return [(Observation(self.dynamics, price, self._times), 1)]
        return [
            (float(one.known or 0), one.n_decisions)
            if one.underlying is None
            else (
                Observation(self.dynamics, one.underlying, self._times.new_tensor([min(one.time, now)])),
                one.n_decisions,
            )
            for one in self._months(price)
        ]

    @cached_property
    def _seen(self) -> list[list[tuple[Observed | float, int]]]:
        return [self._parts(price) for price in self._terms.prices]

    @cached_property
    def read_at(self) -> Tensor:
        parts = (seen.read_at for parts in self._seen for seen, _ in parts if isinstance(seen, Observed))
        return merge_grids([self._times.new_zeros(1), *parts])

    @staticmethod
    def _read(parts: list[tuple[Observed | float, int]], states: Sequence[Tensor], grid: Tensor) -> Tensor:
        columns = [
            (seen(states, grid) if isinstance(seen, Observed) else torch.full_like(states[0][:, :1], seen), count)
            for seen, count in parts
        ]
        if len(columns) == 1 and columns[0][1] == 1:
            return columns[0][0]
        return torch.cat([column.expand(-1, count) for column, count in columns], 1)

    def expected(self) -> Tensor:
        def mean(seen: Observed | float, count: int) -> Tensor:
            return (seen.expected() if isinstance(seen, Observed) else self._times.new_tensor([seen])).repeat(count)

        columns = [
            self.dynamics.expected(self._times, commodity)
            if type(price) is Spot
            else torch.cat([mean(*part) for part in self._parts(price)])
            for price, commodity in zip(self._terms.prices, self.commodities, strict=True)
        ]
        return torch.stack(columns, -1)

    def prices(self, states: Sequence[Tensor], grid: Tensor) -> list[Tensor]:
        """``[paths, times]`` for each price."""
        return [self._read(parts, states, grid) for parts in self._seen]

    def forward_of(self, price: Underlying | MonthlyIndex, times: Tensor, seen_at: Tensor) -> _Reading:
        """Of a spot at each of the ``times``, as of its own time in ``seen_at``."""
        if isinstance(price, PeriodMean):
            return MeanObservation(self.dynamics, price, times, seen_at)
        commodity = self.dynamics.commodity(price.commodity)
        forwards = self.dynamics.forwards(seen_at[:, None], times[:, None], commodity)
        read_at = self.dynamics.state_times(seen_at)
        return lambda states, grid: forwards.single_at(states, positions_in(grid, read_at))

    @cached_property
    def _foreseen(self) -> list[tuple[int, _Reading]]:
        before = torch.cat([self._times.new_zeros(1), self._times[:-1]])
        spots = [(u, price) for u, price in enumerate(self._terms.prices) if isinstance(price, Spot)]
        return [(u, self.forward_of(price, self._times, before)) for u, price in spots]

    @cached_property
    def _far(self) -> list[_Reading]:
        """Each hedge's price today and at every decision. It stands still once it has been delivered."""
        seen_at = torch.cat([self._times.new_zeros(1), self._times])
        ends = sorted({math.ceil(len(self._times) * k / self._hedges) for k in range(1, self._hedges + 1)})
        return [
            self.forward_of(price, seen_at[end].repeat(len(seen_at)), seen_at.clamp(max=seen_at[end]))
            for price in self._terms.prices
            if isinstance(price, Spot)
            for end in ends
        ]

    def surprises(self, prices: Sequence[Tensor], states: Sequence[Tensor], grid: Tensor) -> list[Tensor]:
        """For each spot price, how far it is from its forward at the decision before; then each hedge's move."""
        spots = [prices[u] - forwards(states, grid) for u, forwards in self._foreseen]
        return spots + [forwards(states, grid).diff(dim=1) for forwards in self._far]

    def forwards_at(self, seen_at: Tensor, states: Sequence[Tensor], grid: Tensor) -> list[Tensor]:
        """For spot prices alone: each decision's forward, as of its own time in ``seen_at``."""
        return [self.forward_of(price, self._times, seen_at)(states, grid) for price in self._terms.prices]

    def curves(self, t: int, states: Sequence[Tensor], grid: Tensor) -> list[Tensor]:
        """``[paths, times - t]`` for each price: what is expected at decision t of it and the later ones."""
        now, later = self._times[t, None], self._times[t:]
        found = []
        for price in self._terms.prices:
            if isinstance(price, Spot):
                found.append(self.forward_of(price, later, now.expand_as(later).contiguous())(states, grid))
            elif isinstance(price, MonthlyIndex):
                found.append(self._read(self._parts(price, now.item()), states, grid)[:, t:])
            else:
                found.append(Observation(self.dynamics, price, now)(states, grid).expand(-1, len(later)))
        return found
