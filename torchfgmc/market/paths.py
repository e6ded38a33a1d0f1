"""Spot, factor and forward paths together."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchfgmc.calendars.grids import merge_grids, positions_in, take_columns
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.simulation import Observation, Simulation
from torchfgmc.market.underlyings import Spot, Underlying
from torchfgmc.sampling.recursion import Backend
from torchfgmc.sampling.uniforms import Uniforms

if TYPE_CHECKING:
    from torchfgmc.market.model import MarketModel


class MarketPaths(NamedTuple):
    """Paths of a market.

    Attributes:
        times: ``[times]``, in years.
        spot: ``[*batch, paths, times]``, with a last dimension of commodities for a ``MultiCommodityModel``.
        factors: ``[*batch, paths, times, factors]``; the last dimension is 0 unless they were asked for.
        forwards: ``[*batch, paths, times, instruments]``.
    """

    times: Tensor
    spot: Tensor
    factors: Tensor
    forwards: Tensor


class PathMaker:
    """Set up once for a model and times, then makes any range of paths."""

    def __init__(
        self,
        model: "MarketModel",
        times: Tensor,
        instruments: Sequence[Underlying] = (),
        with_factors: bool = False,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> None:
        self._device, self._times, self._with_factors = model.device, times, with_factors
        self._has_names = bool(model.commodities)
        model = model._prepared()
        self._spots = [Observation(model, Spot(name), times) for name in model.commodities or [None]]
        self._forwards = [Observation(model, instrument, times) for instrument in instruments]
        grid = merge_grids([times, *(forward.fixed_at for forward in self._forwards)])
        self._simulation = Simulation(model, grid, tolerance, method)

    def __call__(
        self,
        uniforms: Uniforms,
        paths: range,
        starts: Sequence[Tensor] | None = None,
        dtype: torch.dtype = torch.float64,
        backend: Backend = "auto",
    ) -> MarketPaths:
        grid = self._simulation.grid
        factors = self._simulation.factors(uniforms, paths, starts, dtype, backend)
        nothing = factors[0].new_empty((*factors[0].shape[:-1], len(self._times), 0))
        forwards = (
            torch.stack([forward(factors, grid) for forward in self._forwards], -1) if self._forwards else nothing
        )
        columns = positions_in(grid, self._times)
        states = torch.stack([take_columns(x, columns) for x in factors], -1) if self._with_factors else nothing
        if self._has_names:
            spot = torch.stack([spot(factors, grid) for spot in self._spots], -1)
        else:
            spot = self._spots[0](factors, grid, overwrite=True).contiguous()
        return MarketPaths(*(part.to(self._device) for part in (self._times.to(dtype), spot, states, forwards)))
