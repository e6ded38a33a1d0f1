"""The mean price of a day or an hour, under a model whose prices vary within it."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc.calendars.days import DayParts, days_named, parts_between, parts_of_days, span_named
from torchfgmc.calendars.grids import SAME_TIME, merge_grids, positions_in
from torchfgmc.calendars.timeline import DAY, HOUR, QUARTER_HOUR, Timeline
from torchfgmc.market.dynamics import Dynamics
from torchfgmc.market.forwards import Forwards
from torchfgmc.market.underlyings import Deliveries, Spot

_ROUNDING = 1e-12


class Spans(NamedTuple):
    """How long some periods are, in years. Each of the ``lengths`` holds from its time in ``since`` until the next."""

    since: Tensor
    lengths: Tensor

    @staticmethod
    def equal(length: float) -> "Spans":
        return Spans(*torch.tensor([[0.0], [length]], dtype=torch.float64, device="cpu"))

    def at(self, times: Tensor) -> Tensor:
        return self.lengths[(torch.searchsorted(self.since, times + SAME_TIME) - 1).clamp(min=0)]


class PeriodMean(Spot):
    """The mean spot price over a time's period, in parts of ``length`` years.

    The period is the local day that the time is in, or with ``spans`` the one that it starts.
    """

    def __init__(self, commodity: str | None, length: float, spans: Spans | None = None) -> None:
        super().__init__(commodity)
        self.length = length
        self.spans = spans

    def parts(self, times: Tensor, timeline: Timeline) -> DayParts:
        if self.spans is None:
            return parts_of_days(times, self.length, timeline)
        return parts_between(times, times + self.spans.at(times), self.length)

    def deliveries_on(self, times: Tensor, timeline: Timeline) -> list[Deliveries]:
        """Each period as a future would deliver it."""
        days = zip(*self.parts(times, timeline), strict=True)
        return [Deliveries(*(column[day[-1] > 0] for column in day)) for day in days]

    def key(self, timeline: Timeline) -> Hashable:
        return super().key(timeline), self.length, *(tuple(column.tolist()) for column in self.spans or ())


class MeanObservation:
    """An ``Observation`` of periods' means: as they turn out, or with ``seen_at``, their forwards at those times.

    Attributes:
        maturities, weights, read_at: ``[times, parts]``.
    """

    fixed = 0.0

    def __init__(self, dynamics: Dynamics, mean: PeriodMean, times: Tensor, seen_at: Tensor | None = None) -> None:
        self._dynamics = dynamics
        self.times = times
        self.commodity = dynamics.commodity(mean.commodity)
        self.maturities, _, self.weights = mean.parts(times, dynamics.timeline)
        self._fixed_at = self.maturities if seen_at is None else torch.minimum(seen_at[:, None], self.maturities)
        self.read_at = dynamics.state_times(self._fixed_at, self.commodity)

    @property
    def is_known_at_once(self) -> bool:
        """Whether one state sets all of a period's prices."""
        return not self.read_at.diff().any()

    @cached_property
    def forwards(self) -> Forwards:
        return self._dynamics.forwards(self._fixed_at, self.maturities, self.commodity)

    @cached_property
    def _blocks(self) -> list[tuple[slice, Forwards]]:
        """Some days at a time, so that their hours take about the memory that all the days do."""
        n_days, n_parts = self.weights.shape
        size = max(n_days // n_parts, 2)
        found = []
        for days in (slice(first, first + size) for first in range(0, n_days, size)):
            columns = self._fixed_at[days].reshape(-1, 1), self.maturities[days].reshape(-1, 1)
            found.append((days, self._dynamics.forwards(*columns, self.commodity)))
        return found

    def expected(self) -> Tensor:
        """``[*batch, times]``."""
        prices = self._dynamics.expected(self.maturities, self.commodity)
        return (prices * self.weights.to(prices)).sum(-1)

    def readout(self, grid: Tensor) -> None:
        return None

    def __call__(self, states: Sequence[Tensor], grid: Tensor, overwrite: bool = False) -> Tensor:
        """``[*batch, paths, times]`` from states on a grid that holds ``read_at``."""
        means = []
        for days, forwards in self._blocks:
            prices = forwards.single_at(states, positions_in(grid, self.read_at[days].flatten()))
            weights = self.weights[days].to(prices)
            means.append((prices.unflatten(-1, weights.shape) * weights).sum(-1))
        return torch.cat(means, -1)


def by_the_period(
    prices: Sequence[Any], written: Any, times: Tensor, dynamics: Dynamics, spans: Spans | None = None
) -> tuple[tuple[Any, ...], Tensor]:
    """Each spot that varies within the periods of the times becomes its mean over them. Days become their starts.

    Args:
        written: The times as a user gave them.
        times: The last of those, which are still to come, in years.
        spans: The periods, if a contract's terms say how long they are.
    """
    shaped = shaped_spots(prices, times, dynamics)
    if not shaped:
        return tuple(prices), times
    timeline = dynamics.timeline
    days = days_named(written, timeline.with_past(written), timeline)
    if days is None:
        starts = times
        spans = spans or Spans.equal(span_named(written, timeline))
    else:
        starts = days[-len(times) :].clamp(min=0)
        spans = None
    means = {name: mean for name in shaped if (mean := period_mean(dynamics, starts, name, spans))}
    found = tuple(means.get(price.commodity, price) if type(price) is Spot else price for price in prices)
    return found, starts if means else times


def spot_times(prices: Sequence[Any], times: Tensor, dynamics: Dynamics) -> Tensor:
    """The ``times``, and the parts of any period whose mean is among the ``prices``."""
    hours = (price.parts(times, dynamics.timeline).starts for price in prices if isinstance(price, PeriodMean))
    return merge_grids([times, *hours])


def shaped_spots(prices: Sequence[Any], times: Tensor, dynamics: Dynamics) -> set[str | None]:
    """The commodities of those spots that may vary within the day. It is quick, and passes equal hours too."""
    names = {price.commodity for price in prices if type(price) is Spot}
    return {name for name in names if _resolution(dynamics, times, dynamics.commodity(name)) < DAY}


def period_mean(dynamics: Dynamics, times: Tensor, name: str | None, spans: Spans | None = None) -> PeriodMean | None:
    """A commodity's mean, by default over days; None if its curve and loadings are flat within each period."""
    commodity = dynamics.commodity(name)
    resolution = _resolution(dynamics, times, commodity)
    if resolution >= (DAY if spans is None else min(spans.lengths.max().item() / 1.5, DAY)):
        return None
    mean = PeriodMean(name, HOUR if resolution >= HOUR else QUARTER_HOUR, spans)
    starts = mean.parts(times, dynamics.timeline).starts
    return mean if _differ(dynamics, starts, times, commodity) else None


def _resolution(dynamics: Dynamics, times: Tensor, commodity: int) -> float:
    return dynamics.resolution(times[0].item() - DAY, times[-1].item() + DAY + HOUR, commodity)


@torch.no_grad()
def _differ(dynamics: Dynamics, starts: Tensor, times: Tensor, commodity: int) -> bool:
    # The curve need not cover the hours before the first time, or after the last.
    nodes = dynamics.curves[commodity].nodes
    covered = starts.clamp(torch.minimum(nodes[0], times[0]), torch.maximum(nodes[-1], times[-1]))
    return _varies(dynamics.curve_prices(covered, commodity)) or any(map(_varies, dynamics.loadings(starts, commodity)))


def _varies(shape: Tensor) -> bool:
    return bool(((shape - shape[..., :1]).abs() > _ROUNDING * shape.abs()).any())
