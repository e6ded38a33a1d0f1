"""Spot, factor and forward paths together."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.parameters import delivered
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.grids import merge_grids, positions_in, take_columns
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.days import by_the_period
from torchfgmc.market.dynamics import Dynamics
from torchfgmc.market.observation import Observation, observe
from torchfgmc.market.underlyings import Spot, Underlying
from torchfgmc.processes.sampler import read_prices
from torchfgmc.sampling.backends import Backend
from torchfgmc.sampling.uniforms import Uniforms


class MarketPaths(NamedTuple):
    """Paths of a market.

    Attributes:
        times: ``[times]``, in years.
        spot: ``[*batch, paths, times]``, with a last dimension of commodities if they are named.
        factors: ``[*batch, paths, times, factors]``; the last dimension is 0 unless they were asked for.
        forwards: ``[*batch, paths, times, instruments]``.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> paths = model.simulate_market([0.1, 0.2], n_paths=5, seed=0, instruments=[fg.Forward(0.5)])
    >>> paths.spot.shape, paths.forwards.shape
    (torch.Size([5, 2]), torch.Size([5, 2, 1]))
    """

    times: Tensor
    spot: Tensor
    factors: Tensor
    forwards: Tensor


class PathMaker:
    """Set up once for a model and times, then makes any range of paths.

    Args:
        written: The times as a user gave them. If they are days or hours, the spot is the mean over each.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        times: Tensor,
        instruments: Sequence[Underlying] = (),
        with_factors: bool = False,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
        written: Times | Time | None = None,
    ) -> None:
        self._device = dynamics.result_device
        self._times = times
        self._with_factors = with_factors
        self._has_names = bool(dynamics.commodities)
        spots: Sequence[Underlying] = [Spot(name) for name in dynamics.commodities or [None]]
        if written is not None:
            spots, times = by_the_period(spots, written, times, dynamics)
        self._spots = [observe(dynamics, spot, times) for spot in spots]
        self._forwards = [Observation(dynamics, instrument, times) for instrument in instruments]
        grid = merge_grids([seen.read_at for seen in (*self._spots, *self._forwards)])
        self._sampler = dynamics.sampler(grid, tolerance, method)
        is_spot_alone = not (with_factors or instruments or self._has_names)
        self._readout = self._spots[0].readout(grid) if is_spot_alone else None
        self._columns = positions_in(grid, dynamics.state_times(times))

    def __call__(
        self,
        uniforms: Uniforms,
        paths: range,
        starts: Sequence[Tensor] | None = None,
        dtype: torch.dtype = torch.float64,
        backend: Backend = "auto",
    ) -> MarketPaths:
        grid = self._sampler.grid
        times = delivered(self._times.to(dtype), self._device)
        if self._readout is not None:
            spot = read_prices(self._sampler, self._readout, uniforms, paths, starts, dtype, backend)
            if spot is not None:
                spot = delivered(spot, self._device)
                return MarketPaths(times, spot, spot.new_empty(*spot.shape, 0), spot.new_empty(*spot.shape, 0))
        states = self._sampler.draw(uniforms, paths, starts, dtype, backend)
        forwards = factors = states[0].new_empty((*states[0].shape[:-1], len(self._times), 0))
        if self._forwards:
            forwards = torch.stack([forward(states, grid) for forward in self._forwards], -1)
        if self._with_factors:
            factors = self._factors(states)
        if self._has_names:
            spot = torch.stack([spot(states, grid) for spot in self._spots], -1)
        else:
            spot = self._spots[0](states, grid, overwrite=True).contiguous()
        return MarketPaths(times, *(delivered(part, self._device) for part in (spot, factors, forwards)))

    def _factors(self, states: Sequence[Tensor]) -> Tensor:
        """They are put side by side first, so that the hours of a day copy whole rows."""
        used, repeats = self._columns.unique(return_inverse=True)
        factors = torch.stack([take_columns(state, used) for state in states], -1)
        return factors if len(used) == len(repeats) else factors.index_select(-2, repeats.to(factors.device))
