"""Factors that step on one clock. A model's state is one or more such blocks."""

import copy
from collections.abc import Mapping, Sequence
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.timeline import DAY, Timeline
from torchfgmc.inversion.interface import Method
from torchfgmc.market.links import Link
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.processes.regimes import TODAY, RegimeFactors, RegimeSampler
from torchfgmc.processes.sampler import FactorSampler, Sampler


def midnights(timeline: Timeline, days: Tensor) -> Tensor:
    """When each local day begins, in years. Today is day 0, and may have begun before 0."""
    if timeline.origin is None:
        return days.to(torch.float64) * DAY
    return timeline.from_wall_clock(np.datetime64(timeline.origin.date()) + days.numpy().astype("timedelta64[D]"))


class Block:
    """Factors that move at all times.

    Attributes:
        starts: Each factor's value today, ``[*batch]``.
        numbers: The place of each factor in the whole model's state, and last that of any regime.
    """

    is_daily: ClassVar[bool] = False

    def __init__(self, factors: FactorSet, starts: Sequence[Tensor], timeline: Timeline) -> None:
        self.factors = factors
        self.starts = starts
        self.timeline = timeline
        self.numbers = list(range(len(factors)))

    @property
    def factor_numbers(self) -> list[int]:
        return self.numbers[: len(self.factors)]

    def numbered(self, numbers: Mapping[int, int]) -> Self:
        """Within another state, where its place k is ``numbers[k]``."""
        new = copy.copy(self)
        new.numbers = [numbers[number] for number in self.numbers]
        return new

    def select(self, positions: Sequence[int]) -> Self:
        """Some of its factors, in that order."""
        new = copy.copy(self)
        new.factors = self.factors.select(positions)
        new.starts = [self.starts[i] for i in positions]
        new.numbers = [self.numbers[i] for i in positions] + self.numbers[len(self.factors) :]
        return new

    def drawn_with(self, position: int) -> list[int]:
        """The factors that depend on one of them, itself included."""
        joint = self.factors.correlated.positions if self.factors.correlated else []
        return joint if position in joint else [position]

    def changed_at(self, times: Tensor) -> Tensor:
        """When it last moved, by each time."""
        return self.timeline.day_starts(times) if self.is_daily else times

    def factor_times(self, times: Tensor) -> Tensor:
        """For how many years the factors have run by each time."""
        return self.timeline.day_numbers(times).to(torch.float64) * DAY if self.is_daily else times

    def state_times(self, times: Tensor) -> Tensor:
        """The times as its sampler counts them."""
        return self.factor_times(times)

    def real_times(self, grid: Tensor) -> Tensor:
        """The earliest times that have those ``state_times``."""
        return grid

    def n_steps(self, grid: Tensor) -> int:
        return len(grid)

    def sampler(self, grid: Tensor, device: torch.device, tolerance: float, method: Method | None) -> Sampler:
        return FactorSampler(self.factors, self.starts, grid, device, tolerance, method)

    def shifts(self, link: Link, weights: Sequence[Tensor], times: Tensor, maturities: Tensor) -> Tensor:
        """The centre of the shocks still to come at ``times``, less that of all from today, by regime if it has any."""
        now = self.factor_times(times)
        then = self.factor_times(maturities)
        shift = -link.centre(self.factors, weights, torch.zeros_like(then), then)
        if (now < then).any():
            shift = shift + link.centre(self.factors, weights, now, then)
        return shift[..., None]

    def exposures(self, weights: Sequence[Tensor], times: Tensor, maturities: Tensor) -> list[Tensor]:
        """The weight of each factor at ``times`` in the shock at ``maturities``."""
        now = self.factor_times(times)
        then = self.factor_times(maturities)
        if not (now < then).any():
            return list(weights)
        return [weight * decay for weight, decay in zip(weights, self.factors.decays(now, then), strict=True)]

    def remains(self, times: Tensor) -> list[Tensor]:
        """What is left of each factor's start."""
        then = self.factor_times(times)
        pairs = zip(self.starts, self.factors.decays(torch.zeros_like(then), then), strict=True)
        return [start[(..., *[None] * times.ndim)] * decay for start, decay in pairs]

    def moments(self, times: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The mean and the variance of each part of its state."""
        then = self.factor_times(times)
        drifts, variances = (self.factors.cumulants(k, torch.zeros_like(then), then) for k in (1, 2))
        return [drift + remainder for drift, remainder in zip(drifts, self.remains(times), strict=True)], variances


class DailyBlock(Block):
    """Factors that take a step of 1/365 years at each local midnight, as a day-ahead auction's do."""

    is_daily = True

    def real_times(self, grid: Tensor) -> Tensor:
        return midnights(self.timeline, (grid / DAY).round().long()).clamp(min=0)


class RegimeBlock(Block):
    """Daily factors under a hidden regime. Forwards follow from a recursion over the days to delivery.

    Args:
        levels, probabilities: As ``RegimeFactors`` takes them.
    """

    is_daily = True

    def __init__(
        self, factors: FactorSet, starts: Sequence[Tensor], timeline: Timeline, levels: Tensor, probabilities: Tensor
    ) -> None:
        super().__init__(factors, starts, timeline)
        self.numbers.append(len(factors))
        self._midnight = midnights(timeline, torch.zeros((), dtype=torch.long, device=CPU)).item()
        self.regimes = RegimeFactors(factors, levels, probabilities, self._midnight)

    def select(self, positions: Sequence[int]) -> Self:
        new = super().select(positions)
        levels = self.regimes.levels[..., list(positions), :]
        new.regimes = RegimeFactors(new.factors, levels, self.regimes.probabilities, self._midnight)
        return new

    def drawn_with(self, position: int) -> list[int]:
        return list(range(len(self.factors)))

    def state_times(self, times: Tensor) -> Tensor:
        return self.changed_at(times)

    def n_steps(self, grid: Tensor) -> int:
        return int(self.timeline.day_numbers(grid[-1])) + 1

    def sampler(self, grid: Tensor, device: torch.device, tolerance: float, method: Method | None) -> Sampler:
        days = self.timeline.day_numbers(grid)
        return RegimeSampler(self.regimes, self.starts, grid, days, device, tolerance, method)

    def shifts(self, link: Link, weights: Sequence[Tensor], times: Tensor, maturities: Tensor) -> Tensor:
        from_today = self._centres(link, weights, torch.zeros_like(maturities), maturities)[..., TODAY, None]
        return self._centres(link, weights, times, maturities) - from_today

    def _centres(self, link: Link, weights: Sequence[Tensor], times: Tensor, maturities: Tensor) -> Tensor:
        """``[*batch, times, deliveries, regimes + 1]``, of the shocks still to come, by the regime at each time."""
        first = self.timeline.day_numbers(times)
        last = self.timeline.day_numbers(maturities)
        shape = torch.broadcast_shapes(first.shape, last.shape)
        first = first.expand(shape).reshape(-1, last.numel())
        by_delivery = [weight.flatten(weight.ndim - maturities.ndim) for weight in weights]
        found = self.regimes.centres(by_delivery, first, last.flatten(), link.centre, link.centre_of)
        if not found.isfinite().all():
            raise ValueError("Prices overflow float64 in the wildest regime. Lower its levels, or use form='additive'.")
        return found.reshape((*self.factors.batch_shape, *shape, -1))

    def moments(self, times: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """As if the regimes were equally likely, and each factor had the middle one's activity."""
        means, variances = super().moments(times)
        levels = self.regimes.levels
        typical = [level[(..., *[None] * times.ndim)] for level in levels.median(-1).values.unbind(-1)]
        middle = torch.full_like(means[0], (levels.shape[-1] - 1) / 2)
        scaled = [level * variance for level, variance in zip(typical, variances, strict=True)]
        return [*means, middle], [*scaled, middle * (middle + 1) / 3]
