"""A hedging problem: what can be seen, traded and lost along each path."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc.calendars.dates import Times
from torchfgmc.calendars.grids import SAME_TIME, merge_grids, positions_in
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts import PathContract
from torchfgmc.market import Forward, Future, MarketModel, MarketPaths, Underlying
from torchfgmc.market.observation import Observation
from torchfgmc.market.underlyings import Deliveries
from torchfgmc.pricing.fixings import fixings_of
from torchfgmc.pricing.valuation import Valuation


class Scenario(NamedTuple):
    """Paths at the trading dates, and last at the contract's expiry."""

    factors: Tensor  # [paths, dates + 1, factors]
    prices: Tensor  # [paths, dates + 1, instruments]
    expected: Tensor  # [paths, dates + 1]: the expected mean of what the contract is written on
    history: Tensor  # [paths, dates + 1, 3 underlyings]: the sum, least and most of the fixings so far
    payoff: Tensor  # [paths], discounted


class _MeanOfFixings(Underlying):
    def __init__(self, times: Tensor, commodity: str | None) -> None:
        self.times, self.commodity = times, commodity

    def deliveries(self, timeline: Timeline, resolution: float) -> Deliveries:
        weights = torch.full_like(self.times, 1 / len(self.times))
        return Deliveries(self.times, torch.zeros_like(self.times), weights)


class HedgingProblem:
    """One short contract, hedged from time 0 until its last fixing."""

    def __init__(
        self, model: MarketModel, contract: PathContract, instruments: Sequence[Underlying], times: Times | None
    ) -> None:
        if not isinstance(model, MarketModel) or model.batch_shape:
            raise ValueError(f"market must be one market model, such as SpotModel(process), but got {model!r}.")
        if not isinstance(contract, PathContract) or contract.shape.numel() != 1:
            raise ValueError(f"contract must have one strike and a payoff along a path, but got {contract!r}.")
        if not instruments or not all(isinstance(item, Forward | Future) for item in instruments):
            raise ValueError(
                f"instruments must be one or more Forwards or Futures, but got {instruments!r}. The spot cannot be "
                "held, and trading it would teach the network an arbitrage."
            )
        self.model = model.in_float64().detached()
        self.dynamics = dynamics = self.model.prepare()
        self.contract, fixings = contract, fixings_of(contract, dynamics)
        self._fixings = fixings.times
        dates, expiry = self._fixings if times is None else dynamics.grid(times), self._fixings[-1]
        if dates[-1] > expiry + SAME_TIME or expiry == 0:
            raise ValueError(f"times run to {dates[-1]:g}, but must end by the contract's expiry, {expiry:g}, above 0.")
        self.dates = merge_grids([dates.new_zeros(1), dates, self._fixings[-1:]])
        self.discount = dynamics.discount(self.dates)
        self.payment_discount = dynamics.discount(fixings.paid_at[-1])

        self._instruments = [Observation(dynamics, item, self.dates) for item in instruments]
        self._expectations = [self._expectation(item) for item in contract.underlyings]
        needed = [seen.read_at for seen in (*self._instruments, *self._expectations)]
        self._valuation = Valuation([contract], dynamics, [self.dates, *needed])
        self.grid = self._valuation.grid
        self._at_dates, self._n_fixed = positions_in(self.grid, self.dates), positions_in(self._fixings, self.dates) + 1

        # The deltas of the baselines are those of one call or put on a linear index.
        index = contract.declarations.index
        self.option = index if index is not None and index.is_vanilla and len(fixings.paid_at) == 1 else None

    def _expectation(self, underlying: Underlying) -> Observation:
        """The mean of the fixings of a spot is a future on them. A forward is its own expectation."""
        if underlying.deliveries(self.dynamics.timeline, float("inf")) is None:
            underlying = _MeanOfFixings(self._fixings, underlying.commodity)
        return Observation(self.dynamics, underlying, self.dates)

    def scenario(self, batch: MarketPaths) -> Scenario:
        if batch.factors.shape[1:] != (len(self.grid), self.dynamics.n_states) or not torch.allclose(
            batch.times.cpu().double(), self.grid
        ):
            raise ValueError("The batch lacks this hedge's times or the factors. Make it with hedger.datamodule().")
        factors = batch.factors.to(self.dynamics.device).unbind(-1)
        observed = self._valuation.prices(factors)
        prices = [seen(factors, self.grid) for seen in self._instruments]

        histories, means = [], []
        for (key, _), seen in zip(self._valuation.positions[0].columns, self._expectations, strict=True):
            fixings, start = observed[key], self._valuation.observations[key].expected()[:1].to(observed[key])
            start = start.expand(len(fixings), 1)
            running = [torch.cat([0 * start, fixings], 1).cumsum(1)]
            running += [torch.cat([start, extreme(fixings, 1).values], 1) for extreme in (torch.cummin, torch.cummax)]
            histories += [part[:, self._n_fixed] for part in running]
            twins = [price for price, other in zip(prices, self._instruments, strict=True) if _same(seen, other)]
            mean = twins[0] if twins else seen(factors, self.grid)
            if seen.maturities.shape[1] != len(self._fixings) or not torch.equal(seen.maturities[0], self._fixings):
                share = (self._n_fixed / len(self._fixings)).to(mean)
                mean = histories[-3] / len(self._fixings) + (1 - share) * mean
            means.append(mean)
        return Scenario(
            batch.factors.to(prices[0].device)[:, self._at_dates],
            torch.stack(prices, -1),
            self._index(means),
            torch.stack(histories, -1),
            self._valuation.payoffs(observed)[:, 0],
        )

    def _index(self, means: list[Tensor]) -> Tensor:
        if self.option is None:
            return means[0]
        return self.option.of([mean[..., None].expand(-1, -1, len(self._fixings)) for mean in means])[..., 0]

    def fixed_part(self, scenario: Scenario) -> Tensor:
        """How much of the index is already fixed, at each date."""
        if self.option is None or self.option.average is None:
            return torch.zeros_like(scenario.expected)
        past = 0.0 if self.option.past is None else self.option.past.sum().item()
        return (scenario.history[..., 0] + past) / (len(self._fixings) + self.option.n_past)

    def losses(self, scenario: Scenario, positions: Tensor, cost: Tensor) -> Tensor:
        """The payoff and the costs, less the gains, all discounted. The hedge settles at expiry free of cost."""
        discount = self.discount.to(positions)[:, None]
        prices = scenario.prices.to(positions)
        trades = positions.diff(dim=1, prepend=torch.zeros_like(positions[:, :1])).abs()
        flows = trades * (cost * prices[:, :-1].abs() * discount[:-1]) - positions * (prices.diff(dim=1) * discount[1:])
        return scenario.payoff.to(positions) + flows.sum((1, 2))


def _same(one: Observation, other: Observation) -> bool:
    is_alike = (one.commodity, one.fixed) == (
        other.commodity,
        other.fixed,
    ) and one.maturities.shape == other.maturities.shape
    is_alike = is_alike and torch.allclose(one.weights, other.weights)
    return is_alike and torch.allclose(one.maturities, other.maturities, rtol=0, atol=SAME_TIME)
