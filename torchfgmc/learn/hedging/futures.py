"""A future on thousands of hours, priced along paths from a sample of them."""

import math
from collections.abc import Sequence
from itertools import count

import torch
from torch import Tensor

from torchfgmc.calendars.grids import SAME_TIME, merge_grids, positions_in
from torchfgmc.market import Dynamics, Underlying
from torchfgmc.market.observation import deliveries_of

_SAMPLE = 128  # deliveries
_TIMES_AT_ONCE = 32


class SampledFuture:
    """What it has delivered counts in full, at the spot. Of the rest, an even sample stands for all.

    Attributes:
        read_at: When it reads the state.
    """

    def __init__(self, dynamics: Dynamics, future: Underlying, times: Tensor) -> None:
        parts = deliveries_of(future, dynamics)
        assert parts is not None
        commodity = dynamics.commodity(future.commodity)
        today = dynamics.expected(parts.starts, commodity, parts.lengths)
        self._parts = parts
        self._n_past = torch.searchsorted(parts.starts, times - SAME_TIME)
        samples = {first: _sample(parts.weights, today, first) for first in set(self._n_past.tolist())}
        self._blocks = []
        for rows in torch.arange(len(times), device="cpu").split(_TIMES_AT_ONCE):
            chosen, weights = map(torch.stack, zip(*(samples[n] for n in self._n_past[rows].tolist()), strict=True))
            chosen = chosen[:1] if (chosen == chosen[0]).all() else chosen
            now = torch.minimum(times[rows, None], parts.starts[chosen])
            forwards = dynamics.forwards(now, parts.starts[chosen], commodity, parts.lengths[chosen])
            self._blocks.append((forwards, weights, dynamics.state_times(times[rows], commodity)))
        past = slice(max(int(self._n_past[-1]), 1))
        starts = parts.starts[past, None]
        self._delivered = dynamics.forwards(starts, starts, commodity, parts.lengths[past, None])
        self._delivered_at = dynamics.state_times(parts.starts[past], commodity)
        self.read_at = merge_grids([self._delivered_at, dynamics.state_times(times, commodity)])

    def __call__(self, states: Sequence[Tensor], grid: Tensor) -> Tensor:
        """``[paths, times]``, from states on a grid that holds ``read_at``."""
        to_come = [part.weighted_sum(states, weights, positions_in(grid, at)) for part, weights, at in self._blocks]
        spots = self._delivered.single_at(states, positions_in(grid, self._delivered_at))
        running = (spots * self._parts.weights[: spots.shape[1]].to(spots)).cumsum(1)
        delivered = torch.nn.functional.pad(running, (1, 0))[:, self._n_past.to(spots.device)]
        return self._parts.fixed + delivered + torch.cat(to_come, 1)


def _sample(weights: Tensor, prices: Tensor, first: int) -> tuple[Tensor, Tensor]:
    """The positions of some deliveries from ``first`` on, and weights with which they have the volume and worth of all.

    So a move that shifts or scales all the prices alike is passed on exactly.
    """
    positions = torch.zeros(_SAMPLE, dtype=torch.long, device="cpu")
    found = weights.new_zeros(_SAMPLE)
    left = len(weights) - first
    if left:
        # A stride that shares no factor with a week's 168 hours visits each of them in turn.
        stride = next(step for step in count(math.ceil(left / _SAMPLE)) if math.gcd(step, 168) == 1)
        chosen = torch.arange(first + stride // 2, len(weights), stride, device="cpu")
        terms = torch.stack([torch.ones_like(prices), prices])
        even = weights[chosen] * weights[first:].sum() / weights[chosen].sum()
        lacking = terms[:, first:] @ weights[first:] - terms[:, chosen] @ even
        positions[: len(chosen)] = chosen
        found[: len(chosen)] = even + torch.linalg.pinv(terms[:, chosen], rtol=1e-6) @ lacking
    return positions.clamp(min=min(first, len(weights) - 1)), found
