"""An underlying's prices at some times, read off a model's state."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory
from torchfgmc.calendars.days import is_plain_date
from torchfgmc.calendars.grids import SAME_TIME, positions_in
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.days import MeanObservation, PeriodMean, period_mean
from torchfgmc.market.dynamics import Dynamics
from torchfgmc.market.links import Link
from torchfgmc.market.underlyings import Deliveries, Forward, Underlying
from torchfgmc.sampling.program import Readout

_BYTES_A_FORWARD = 400.0


def deliveries_of(underlying: Underlying, dynamics: Dynamics) -> Deliveries | None:
    """What it delivers, as finely as the model's prices vary then; None for the spot."""
    if not isinstance(underlying, Underlying):
        raise ValueError(f"An underlying must be a Spot, a Forward or a Future, but got {underlying!r}.")
    commodity = dynamics.commodity(underlying.commodity)
    timeline = dynamics.series[commodity].timeline
    coarse = underlying.deliveries(timeline, DAY)
    is_a_day = isinstance(underlying, Forward) and is_plain_date(underlying.maturity)
    if coarse is not None and is_a_day and (mean := period_mean(dynamics, coarse.starts, underlying.commodity)):
        return mean.deliveries_on(coarse.starts, dynamics.timeline)[0]
    if coarse is None or not coarse.lengths.any():
        return coarse
    start = coarse.starts[0].item()
    end = (coarse.starts[-1] + coarse.lengths[-1]).item()
    if coarse.load != "base" and dynamics.curves[commodity].resolution(start, end) >= DAY:
        warnings.warn(
            f"{underlying!r} delivers some hours of the day, but the forward curve is flat within each day, so it gets "
            f"the curve's price. Unless that is a curve of {coarse.load} prices, build an hourly one.",
            RuntimeWarning,
            stacklevel=2,
        )
    resolution = dynamics.resolution(start, end, commodity)
    return coarse if resolution >= DAY else underlying.deliveries(timeline, resolution)


def links_of(underlyings: Sequence[Underlying], dynamics: Dynamics) -> list[Link]:
    return [dynamics.series[dynamics.commodity(one.commodity)].link for one in underlyings]


class Observation:
    """Each price is ``fixed`` plus the weighted sum of its deliveries' forwards. One that is past counts at its spot.

    Attributes:
        times: ``[times]``.
        commodity: Its position among the model's.
        maturities: ``[times, deliveries]``.
        weights: ``[deliveries]``, on the CPU.
        read_at: ``[times, deliveries]``, when the state is read: at the time, or at an earlier delivery.
        forwards: Each delivery's price, as a function of the state then.
    """

    def __init__(self, dynamics: Dynamics, underlying: Underlying, times: Tensor) -> None:
        deliveries = deliveries_of(underlying, dynamics)
        self._dynamics = dynamics
        self.times = times
        self.commodity = dynamics.commodity(underlying.commodity)
        if deliveries is None:
            self._starts, self._lengths = times[:, None], None
            self.weights, self.fixed = times.new_ones(1), 0.0
        else:
            self._starts = deliveries.starts[None]
            self._lengths = deliveries.lengths[None]
            self.weights, self.fixed = deliveries.weights, deliveries.fixed
        size = _BYTES_A_FORWARD * dynamics.batch_shape.numel() * len(times) * len(self.weights)
        check_memory(f"{underlying!r} at {len(times):,} times", size, times.device, "Use fewer steps or times.")

        fixed_at = torch.minimum(times[:, None], self._starts)
        self.maturities = self._starts.expand_as(fixed_at)
        now, then = (dynamics.state_times(one, self.commodity) for one in (times, self._starts))
        self.read_at = torch.minimum(now[:, None], then)
        self.forwards = dynamics.forwards(fixed_at, self._starts, self.commodity, self._lengths)
        if len(self.weights) > 1:
            self._set_up_delivery()

    def _set_up_delivery(self) -> None:
        is_past = self.maturities < self.times[:, None] - SAME_TIME
        self._live_weights = self.weights * ~is_past
        self._n_past = is_past.sum(1)
        most = int(self._n_past[-1])
        if most:
            starts = self._starts.T[:most]
            lengths = None if self._lengths is None else self._lengths.T[:most]
            self._delivered = self._dynamics.forwards(starts, starts, self.commodity, lengths)

    def expected(self) -> Tensor:
        """``[*batch, times]``."""
        prices = self._dynamics.expected(self._starts, self.commodity, self._lengths)
        return (self.fixed + prices @ self.weights.to(prices.device)).expand(*prices.shape[:-2], len(self.times))

    def readout(self, grid: Tensor) -> Readout | None:
        """Its prices as a sampler's kernel can read them off a state on that grid, if it can."""
        if len(self.weights) > 1 or self.weights[0] != 1:
            return None
        return self.forwards.readout(positions_in(grid, self.read_at[:, -1].contiguous()))

    def __call__(self, states: Sequence[Tensor], grid: Tensor, overwrite: bool = False) -> Tensor:
        """``[*batch, paths, times]`` from states on a grid that holds ``read_at``. It may ``overwrite`` them."""
        columns = positions_in(grid, self.read_at[:, -1].contiguous())
        if len(self.weights) == 1:
            prices = self.forwards.single_at(states, columns, overwrite)
            return prices if self.weights[0] == 1 else self.fixed + self.weights.item() * prices
        prices = self.forwards.weighted_sum(states, self._live_weights, columns)
        most = int(self._n_past[-1])
        if most:
            spots = self._delivered.single_at(states, positions_in(grid, self.read_at[-1, :most].contiguous()))
            running = torch.nn.functional.pad((spots * self.weights[:most].to(spots)).cumsum(-1), (1, 0))
            prices = prices + running[..., self._n_past.to(running.device)]
        return prices + self.fixed if self.fixed else prices


Observed = Observation | MeanObservation


def observe(dynamics: Dynamics, underlying: Underlying, times: Tensor) -> Observed:
    """An underlying that may be a period's mean."""
    if isinstance(underlying, PeriodMean):
        return MeanObservation(dynamics, underlying, times)
    return Observation(dynamics, underlying, times)
