"""Batches for a hedge whose contracts are settled beforehand."""

from typing import Any

import torch
from torch import Tensor

from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import CPU, delivered
from torchfgmc.calendars.grids import merge_grids, positions_in, take_columns
from torchfgmc.learn.data import NumberedDataModule
from torchfgmc.learn.data.base import STREAMS
from torchfgmc.learn.hedging.futures import SampledFuture
from torchfgmc.learn.hedging.problem import HedgingProblem
from torchfgmc.learn.instruments import InstrumentPrices
from torchfgmc.market import MarketPaths, Spot
from torchfgmc.market.observation import Observation
from torchfgmc.processes.options import check_paths_fit
from torchfgmc.sampling.uniforms import Uniforms

_HOURS_AT_ONCE = 2**21  # times paths
_OF_A_POLICY = 8  # times as much memory as a payoff takes


class SettledPaths:
    """Makes paths on the CPU, a few at a time, and keeps of their hours only what the settlement makes of them."""

    def __init__(self, problem: HedgingProblem) -> None:
        assert problem.settlement is not None
        dynamics = problem.dynamics
        self._settlement = problem.settlement
        self._grid = grid = problem.grid
        self._has_names = bool(dynamics.commodities)
        spots = [Spot(name) for name in dynamics.commodities or [None]]
        self._spots = [Observation(dynamics, spot, grid) for spot in spots]
        self._hours = {i: Observation(dynamics, spots[i], times) for i, times in self._settlement.times.items()}
        self._prices = InstrumentPrices(dynamics, problem.quotes.quoted, grid)
        self._is_quoted = problem.is_quoted.cpu()
        self._futures = [
            SampledFuture(dynamics, one, grid[is_quoted])
            for one, is_quoted in zip(self._prices.underlyings, self._is_quoted.T, strict=True)
        ]
        read = [seen.read_at for seen in (*self._spots, *self._hours.values())] + [one.read_at for one in self._futures]
        self._sampler = dynamics.sampler(merge_grids(read))
        self._columns = positions_in(self._sampler.grid, dynamics.state_times(grid))
        self._n_states = dynamics.n_states if problem.legs else 0
        n_values = max(len(self._sampler.grid) * dynamics.n_states // 4, *map(len, self._settlement.times.values()))
        n_values *= 1 if problem.exercise is None else _OF_A_POLICY
        self.size = max(_HOURS_AT_ONCE // n_values, 16)

    def spots(self, uniforms: Uniforms, paths: range) -> dict[int, Tensor]:
        states = self._sampler.draw(uniforms, paths, None, torch.float32, "auto")
        return {i: seen(states, self._sampler.grid) for i, seen in self._hours.items()}

    @torch.no_grad()
    def __call__(self, uniforms: Uniforms, paths: range, dtype: torch.dtype) -> MarketPaths:
        copies = 2 * (self._n_states + len(self._spots) + len(self._futures) + len(self._settlement.names))
        check_paths_fit((len(paths), len(self._grid)), dtype, CPU, copies)
        parts = (self._some(uniforms, paths[first:][: self.size], dtype) for first in range(0, len(paths), self.size))
        return MarketPaths(self._grid.to(dtype), *map(torch.cat, zip(*parts, strict=True)))

    def _some(self, uniforms: Uniforms, paths: range, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        grid = self._sampler.grid
        states = self._sampler.draw(uniforms, paths, None, dtype, "auto")
        factors = torch.stack([take_columns(state, self._columns) for state in states], -1)
        spot = torch.stack([seen(states, grid) for seen in self._spots], -1)
        forwards = spot.new_ones(len(paths), *self._is_quoted.shape)  # 1 stands where nothing is quoted
        for column, future in enumerate(self._futures):
            forwards[:, self._is_quoted[:, column], column] = future(states, grid)
        carried = self._settlement.columns({i: seen(states, grid) for i, seen in self._hours.items()})
        kept = torch.cat([factors[..., : self._n_states], carried], -1)
        return spot if self._has_names else spot[..., 0], kept, self._prices(forwards, factors)


class SettledData(NumberedDataModule):
    """Fresh paths for each batch. Its other arguments are ``NumberedDataModule``'s."""

    def __init__(self, source: SettledPaths, batch_size: float, dtype: torch.dtype | str, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._source = source
        self.batch_size = as_count("batch_size", batch_size)
        self.dtype: Any = getattr(torch, dtype, dtype) if isinstance(dtype, str) else dtype

    def batch(self, split: str, number: int) -> MarketPaths:
        rows = range(number * self.batch_size, (number + 1) * self.batch_size)
        paths = self._source(Uniforms(self.seed, STREAMS[split]), rows, self.dtype)
        return MarketPaths(*(delivered(part, self.batch_device or CPU) for part in paths))
