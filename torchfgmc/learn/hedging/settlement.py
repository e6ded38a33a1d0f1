"""Contracts that read every hour. They are settled as paths are made, so that a batch needs the trading dates alone."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfgmc.calendars.grids import SAME_TIME, merge_grids, positions_in
from torchfgmc.calendars.timeline import HOUR
from torchfgmc.learn.days import DayMeans
from torchfgmc.learn.exercise import ExercisePolicy
from torchfgmc.learn.focus import Focus
from torchfgmc.market import Dynamics, MarketPaths, Underlying
from torchfgmc.market.days import MeanObservation, PeriodMean, spot_times
from torchfgmc.market.observation import deliveries_of
from torchfgmc.pricing.exercise.problem import control_problem_of
from torchfgmc.pricing.fixings import Fixings

CASH = "settled cash"
_METERED_EVERY = 5 * HOUR  # which visits each hour of the day in turn
_PRIOR = 30  # days at the expected output, which steady the first readings

Spots = Mapping[int, Tensor]  # by commodity, [paths, HourlySettlement.times[commodity]]


class Payoff(NamedTuple):
    """A contract along a path, and how much of it is owed."""

    contract: Any
    fixings: Fixings
    quantity: float


class HourlySettlement:
    """From hourly spots to the columns that a batch carries.

    Args:
        asset: The policy that runs a battery or a plant, and how much of that is owed.
        grid: The times of a batch.

    Attributes:
        names: Of the columns. First, for each volume, how far its output since today has been above what was expected,
            as a share. Last, the discounted cash that is owed, which is 0 until the last time.
        outputs: The commodities that are those volumes.
        times: For each commodity that is read, when.
    """

    def __init__(
        self, dynamics: Dynamics, payoffs: Sequence[Payoff], asset: tuple[ExercisePolicy, float] | None, grid: Tensor
    ) -> None:
        self._dynamics = dynamics
        self._asset = asset
        self.payoffs = payoffs
        self._grid = grid
        volumes = sorted({dynamics.commodity(one.commodity) for own in payoffs for one in own.contract.underlyings[1:]})
        self.outputs = volumes
        self.names = [*(f"{dynamics.commodities[i]} so far" for i in volumes), CASH]
        self._metered = torch.arange(0, max(grid[-2].item(), HOUR), _METERED_EVERY, dtype=torch.float64, device="cpu")
        self._expected = {i: dynamics.expected(self._metered, i) for i in volumes}

        read = [(i, self._metered) for i in volumes]
        for contract, fixings, _ in payoffs:
            hours = spot_times(contract.underlyings, fixings.times, dynamics)
            read += [(dynamics.commodity(one.commodity), hours) for one in contract.underlyings]
        self._of_asset = [] if asset is None else _seen_by(asset[0], dynamics)
        if asset is not None:
            read += [(i, asset[0].spot_times) for i in self._of_asset]
        self.times = {i: merge_grids([times for j, times in read if j == i]) for i, _ in read}
        self._readers = [[self._reader(one, own.fixings) for one in own.contract.underlyings] for own in payoffs]
        self._discounts = [own.quantity * dynamics.discount(own.fixings.paid_at) for own in payoffs]

    def _reader(self, underlying: Underlying, fixings: Fixings) -> tuple[int, DayMeans | Tensor]:
        """Its commodity, and either its columns among that one's times, or what takes their means."""
        i = self._dynamics.commodity(underlying.commodity)
        if isinstance(underlying, PeriodMean):
            return i, DayMeans(MeanObservation(self._dynamics, underlying, fixings.times), self.times[i])
        return i, positions_in(self.times[i], fixings.times)

    def _prices(self, spots: Spots) -> list[list[Tensor]]:
        """Of each PPA's underlyings."""
        return [
            [spots[i][:, read] if isinstance(read, Tensor) else read(spots[i]) for i, read in readers]
            for readers in self._readers
        ]

    def cash(self, spots: Spots) -> Tensor:
        """``[paths]``."""
        found = [
            own.contract.payments_on(prices).sum(-1).double() @ discounts
            for own, prices, discounts in zip(self.payoffs, self._prices(spots), self._discounts, strict=True)
        ]
        if self._asset is not None:
            policy, quantity = self._asset
            hours = policy.spot_times
            spot = hours.new_ones(len(next(iter(spots.values()))), len(hours), len(self._dynamics.series))
            for i in self._of_asset:
                spot[..., i] = spots[i][:, positions_in(self.times[i], hours)]
            nothing = spot[..., :0]
            paths = MarketPaths(hours, spot if self._dynamics.commodities else spot[..., 0], nothing, nothing)
            found.append(quantity * policy.run(paths).cash.cpu())
        return sum(found[1:], found[0])

    def metered_before(self, commodity: int, time: Tensor) -> Tensor:
        """The positions among its ``times`` that the outputs up to then are read from."""
        read = self._metered[self._metered < time - SAME_TIME]
        return positions_in(self.times[commodity], read if commodity in self.outputs else read[:0])

    def columns(self, spots: Spots, with_cash: bool = True) -> Tensor:
        """``[paths, grid, names]``. An output reads no hour from its own time on."""
        n_past = torch.searchsorted(self._metered, self._grid - SAME_TIME)
        first = next(iter(spots.values()))
        found = first.new_zeros(len(first), len(self._grid), len(self.names))
        for column, (i, expected) in enumerate(self._expected.items()):
            excess = spots[i][:, positions_in(self.times[i], self._metered)] - expected.to(first)
            prior = expected.abs().mean() * _PRIOR * 24 * HOUR / _METERED_EVERY + 1e-12
            usual = nn.functional.pad(expected.abs().cumsum(0), (1, 0)) + prior
            found[..., column] = nn.functional.pad(excess.cumsum(1), (1, 0))[:, n_past] / usual[n_past]
        if with_cash:
            found[:, -1, -1] = self.cash(spots)
        return found

    def volumes(self, spots: Spots, instruments: Sequence[Underlying | None]) -> Tensor:
        """``[instruments]``: the holdings whose deliveries are closest, hour by hour, to the PPAs' mean volume."""
        found = self._grid.new_zeros(len(instruments))
        for own, prices in zip(self.payoffs, self._prices(spots), strict=True):
            terms = own.contract.terms
            volumes = own.quantity * terms.sign * terms.flows(*prices).volume.double().mean(0)
            commodity = self._dynamics.commodity(own.contract.underlyings[0].commodity)
            parts = {
                column: deliveries_of(one, self._dynamics)
                for column, one in enumerate(instruments)
                if one is not None and self._dynamics.commodity(one.commodity) == commodity
            }
            if parts:
                found[list(parts)] += _closest(list(parts.values()), own.fixings.times, volumes)
        return found


def _closest(futures: Sequence[Any], times: Tensor, volumes: Tensor) -> Tensor:
    """By least squares over the futures' ``Deliveries``. A volume at a time that none of them covers is left out."""
    starts = merge_grids([own.starts for own in futures])
    ends = starts.clone()
    profiles = starts.new_zeros(len(starts), len(futures))
    for column, own in enumerate(futures):
        rows = positions_in(starts, own.starts)
        profiles[rows, column] = own.weights
        ends[rows] = own.starts + own.lengths
    rows = positions_in(starts, times)
    is_covered = (rows >= 0) & (times < ends[rows] - SAME_TIME)
    return torch.linalg.pinv(profiles) @ torch.zeros_like(starts).index_add(0, rows[is_covered], volumes[is_covered])


def _seen_by(policy: ExercisePolicy, dynamics: Dynamics) -> list[int]:
    """A battery in the auction reads its own price, and any other asset all that tell of the factors."""
    terms = control_problem_of(policy.contract, dynamics.timeline)
    names = [price.commodity for price in terms.prices]
    return [dynamics.commodity(names[0])] if terms.sees_round_trip else Focus(dynamics, names).commodities
