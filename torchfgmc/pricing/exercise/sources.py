"""The paths that least squares fits its policy on, and those that it values it on."""

from typing import Protocol

import torch
from torch import Tensor

from torchfgmc.calendars.grids import merge_grids, positions_in, take_columns
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.market import Dynamics, Spot
from torchfgmc.market.observation import Observation
from torchfgmc.pricing.exercise.regression import Sample
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import Uniforms


class PathSource(Protocol):
    """Two independent sets of paths."""

    n_inputs: int

    def fitting(self, paths: range) -> Sample: ...

    def valuing(self, paths: range) -> Sample: ...


class SimulatedPaths:
    """A model's spot, and its state if that is more than the spot shows."""

    def __init__(self, dynamics: Dynamics, terms: ControlProblem, seed: int) -> None:
        times = terms.times
        before = torch.cat([times.new_zeros(1), times[:-1]])
        self._seed, self._spot = seed, Observation(dynamics, Spot(terms.commodity), times)
        self._foreseen = dynamics.forwards(before[:, None], times[:, None], self._spot.commodity)
        grid = merge_grids([before[:1], self._spot.read_at])
        self._sampler = dynamics.sampler(grid)
        self._now, self._before = (positions_in(grid, dynamics.state_times(some)) for some in (times, before))
        shows_all = dynamics.n_states == 1 and bool(dynamics.loadings(times, self._spot.commodity)[0].all())
        self.n_inputs = 1 if shows_all else 1 + dynamics.n_states

    def fitting(self, paths: range) -> Sample:
        return self._draw(Stream.FITTING, paths)

    def valuing(self, paths: range) -> Sample:
        return self._draw(Stream.DEFAULT, paths)

    def _draw(self, stream: Stream, paths: range) -> Sample:
        states = [state.cpu() for state in self._sampler.draw(Uniforms(self._seed, stream), paths)]
        spot = self._spot(states, self._sampler.grid)
        others = [take_columns(state, self._now) for state in states] if self.n_inputs > 1 else []
        foreseen = self._foreseen.single([take_columns(state, self._before) for state in states])
        return Sample(torch.stack([x.T for x in (spot, *others)], 1), (spot - foreseen).T.contiguous())


class StoredPaths:
    """A user's ``spot [paths, times]`` and ``factors [paths, times, factors]``, split at random."""

    def __init__(self, spot: Tensor, factors: Tensor, n_fit: int, seed: int) -> None:
        order = torch.randperm(len(spot), generator=torch.Generator("cpu").manual_seed(seed), device="cpu")
        self._inputs, self._fitting, self._valuing = (spot[..., None], factors), order[:n_fit], order[n_fit:]
        self.n_inputs = 1 + factors.shape[-1]

    def fitting(self, paths: range) -> Sample:
        return self._take(self._fitting[paths.start : paths.stop])

    def valuing(self, paths: range) -> Sample:
        return self._take(self._valuing[paths.start : paths.stop])

    def _take(self, rows: Tensor) -> Sample:
        inputs = [values[rows].cpu().double() for values in self._inputs]
        return Sample(torch.cat(inputs, -1).permute(1, 2, 0).contiguous())
