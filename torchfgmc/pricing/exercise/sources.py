"""The paths that a policy is fitted on, and those that it is valued on."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfgmc.calendars.grids import positions_in, take_columns
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.market import Dynamics
from torchfgmc.market.factor_dynamics import narrowed
from torchfgmc.market.filtering import StateFilter
from torchfgmc.market.links import Link, scaled_columns
from torchfgmc.pricing.exercise.prices import PriceReader
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import Uniforms

_MEMORIES = (0.3, 0.1, 0.02)  # the weight of each new spot in a running mean
_HORIZON = 5  # decisions ahead at which the past is tested for what it foretells
_WORTH_KNOWING = 0.003  # of the variance then


class Sample(NamedTuple):
    """Some paths, each part ``[paths, times]``.

    Attributes:
        factors: What else is known, and foretells prices.
        surprises: Each spot, and any hedge, less its forward at the decision before; none without a model.
    """

    prices: Sequence[Tensor]
    factors: Sequence[Tensor] = ()
    surprises: Sequence[Tensor] = ()


class PathSource(Protocol):
    """Two independent sets of paths."""

    def fitting(self, paths: range) -> Sample: ...

    def valuing(self, paths: range) -> Sample: ...


class SimulatedPaths:
    """A model's prices, and its state if that is more than they show and a policy wants it."""

    def __init__(self, dynamics: Dynamics, terms: ControlProblem, seed: int, hedges: int = 0) -> None:
        dynamics = narrowed(dynamics, [price.commodity for price in terms.prices])
        self.reader = PriceReader(dynamics, terms, hedges)
        self._seed = seed
        self._wants_more = not terms.sees_round_trip
        self.sampler = dynamics.sampler(self.reader.read_at)
        self._now = dynamics.state_times(terms.times)
        loading = dynamics.loadings(terms.times, self.reader.commodities[0])[0]
        self.spot_shows_all = dynamics.n_states == 1 and bool(loading.all())

    def fitting(self, paths: range) -> Sample:
        return self.read(self.states(Stream.FITTING, paths), self.sampler.grid)

    def valuing(self, paths: range) -> Sample:
        return self.read(self.states(Stream.DEFAULT, paths), self.sampler.grid)

    def states(self, stream: Stream, paths: range) -> list[Tensor]:
        return [state.cpu() for state in self.sampler.draw(Uniforms(self._seed, stream), paths)]

    def read(self, states: Sequence[Tensor], grid: Tensor) -> Sample:
        prices = self.reader.prices(states, grid)
        if not self._wants_more:
            return Sample(prices)
        now = positions_in(grid, self._now)
        factors = [] if self.spot_shows_all else [take_columns(state, now) for state in states]
        return Sample(prices, factors, self.reader.surprises(prices, states, grid))


class FilteredPaths:
    """A model's paths for a holder who sees their prices alone, and estimates the state from those so far."""

    def __init__(self, paths: SimulatedPaths, links: Sequence[Link], n_pilot: int) -> None:
        self._paths = paths
        self._links = links
        pilot = paths.fitting(range(n_pilot))
        self._filter = StateFilter(self._scaled(pilot.prices), torch.stack(list(pilot.factors), -1))

    def fitting(self, paths: range) -> Sample:
        return self.seen(self._paths.fitting(paths))

    def valuing(self, paths: range) -> Sample:
        return self.seen(self._paths.valuing(paths))

    def seen(self, sample: Sample) -> Sample:
        """The surprises stay: they take noise out of a mean, and no decision reads them."""
        return sample._replace(factors=self._filter(self._scaled(sample.prices)).double().unbind(-1))

    def _scaled(self, prices: Sequence[Tensor]) -> Tensor:
        return scaled_columns(self._links, torch.stack(list(prices), -1))


class StoredPaths:
    """A user's ``spot [paths, times]`` and ``factors [paths, times, factors]``, split at random."""

    def __init__(self, spot: Tensor, factors: Tensor | None, n_fit: int, seed: int) -> None:
        order = torch.randperm(len(spot), generator=torch.Generator("cpu").manual_seed(seed), device="cpu")
        self._spot = spot
        self._factors = factors
        self._fitting = order[:n_fit]
        self._valuing = order[n_fit:]
        self._remembers = factors is None and _past_foretells(spot[self._fitting[:4096]].detach().cpu().double())
        if self._remembers:
            warnings.warn(
                "The past of these paths foretells more than their spot alone, so the policy also sees running means "
                "of it. A holder who saw the factors behind the paths, or their forward curve, could earn much more. "
                "Pass those as factors if you have them.",
                UserWarning,
                stacklevel=3,
            )

    def fitting(self, paths: range) -> Sample:
        return self._take(self._fitting[paths.start : paths.stop])

    def valuing(self, paths: range) -> Sample:
        return self._take(self._valuing[paths.start : paths.stop])

    def _take(self, rows: Tensor) -> Sample:
        spot = self._spot[rows].detach().cpu().double()
        if self._factors is not None:
            return Sample([spot], self._factors[rows].detach().cpu().double().unbind(-1))
        return Sample([spot], _running_means(spot) if self._remembers else ())


def _running_means(spot: Tensor) -> list[Tensor]:
    weights = spot.new_tensor(_MEMORIES)[:, None]
    means = [spot[:, 0].expand(len(_MEMORIES), -1)]
    for column in spot.T[1:]:
        means.append(torch.lerp(means[-1], column, weights))
    return list(torch.stack(means, -1))


def _past_foretells(spot: Tensor) -> bool:
    """Whether running means explain more of a later spot's rank than chance would, beyond the spot's own."""
    n, shares = len(spot), []
    inputs = torch.stack([spot, *_running_means(spot)], -1)
    for t in range(1, spot.shape[1] - 1, spot.shape[1] // 50 + 1):
        columns = torch.cat([spot[:, min(t + _HORIZON, spot.shape[1] - 1), None], inputs[:, t]], 1)
        later, now, *means = torch.special.ndtri((columns.argsort(0).argsort(0).double() + 0.5) / n).T
        own = [now**power for power in range(4)]
        without, with_means = (_unexplained(later, torch.stack(known, 1)) for known in (own, own + means))
        shares.append(1 - with_means / max(without, 1e-9 * n) if without > 1e-9 * n else 0.0)
    return bool(shares) and sum(shares) / len(shares) > _WORTH_KNOWING + 3 * len(_MEMORIES) / n


def _unexplained(target: Tensor, known: Tensor) -> float:
    return (target - known @ (torch.linalg.pinv(known, rtol=1e-9) @ target)).square().sum().item()
