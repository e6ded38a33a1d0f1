"""Contracts bound to a model: from paths of its state to discounted payoffs."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc.calendars.grids import merge_grids, positions_in, take_columns
from torchfgmc.contracts import LinearIndex, PathContract
from torchfgmc.contracts.base import Step, unit_step
from torchfgmc.contracts.index import moneyness
from torchfgmc.market import Dynamics
from torchfgmc.market.observation import links_of, observe
from torchfgmc.pricing.fixings import Fixings, fixings_of, under_model
from torchfgmc.pricing.gradients import WithoutGradient
from torchfgmc.sampling.program import Readout

Prices = dict[Hashable, Tensor]  # [*batch, paths, times] for each underlying, by its key


@dataclass
class Position:
    """One contract of a valuation."""

    contract: PathContract
    fixings: Fixings
    columns: list[tuple[Hashable, Tensor]]  # for each underlying, its key and where the fixings are in its prices
    discount: Tensor  # [*batch, payments]
    step: Step = unit_step
    stand_in: LinearIndex | None = None  # an option that is sampled in place of the contract
    parity: Tensor | None = None  # [*batch, strikes], added to a put that stands in for a call

    @property
    def index(self) -> LinearIndex | None:
        """Of what is sampled."""
        return self.stand_in or self.contract.declarations.index

    def with_stand_in(self, index: LinearIndex) -> "Position":
        return replace(self, stand_in=index, parity=None)

    def payoff(self, prices: Prices) -> Tensor:
        """``[*batch, paths, strikes]``, discounted."""
        fixed = [take_columns(prices[key], columns) for key, columns in self.columns]
        cash = self.stand_in.vanilla_cash(fixed) if self.stand_in else self.contract.payments_on(fixed, self.step)
        if is_tracked(*fixed) and self.contract.has_hidden_jumps:
            cash = WithoutGradient.apply(cash.detach(), sum(price[..., :1].sum() for price in fixed))
        cash = cash * self.discount[..., None, :, None].to(cash)
        value = cash[..., 0, :] if cash.shape[-2] == 1 else cash.sum(-2)
        return value if self.parity is None else value + self.parity[..., None, :].to(value)


class Valuation:
    """Discounted payoffs of contracts, in a column for each strike of each contract.

    Attributes:
        grid: The times at which the state is needed.
    """

    def __init__(self, contracts: Sequence[PathContract], dynamics: Dynamics):
        self.dynamics = dynamics
        contracts = under_model(contracts, dynamics)
        fixings = [fixings_of(contract, dynamics) for contract in contracts]
        keys = [[item.key(dynamics.timeline) for item in contract.underlyings] for contract in contracts]
        underlyings = {}
        wanted: dict[Hashable, list[Tensor]] = {}
        for contract, own_keys, own in zip(contracts, keys, fixings, strict=True):
            for key, underlying in zip(own_keys, contract.underlyings, strict=True):
                underlyings[key] = underlying
                wanted.setdefault(key, []).append(own.times)
        self.observations = {key: observe(dynamics, underlyings[key], merge_grids(wanted[key])) for key in wanted}
        needed = [seen.read_at for seen in self.observations.values()]
        others = dynamics.state_times(merge_grids([own.times for own in fixings]))
        self.grid = merge_grids([*needed, others])

        paid_at = [own.paid_at for own in fixings]
        discounts = dynamics.discount(torch.cat(paid_at)).split([len(times) for times in paid_at], -1)
        self.positions = []
        for contract, own_keys, own, discount in zip(contracts, keys, fixings, discounts, strict=True):
            columns = [(key, positions_in(self.observations[key].times, own.times)) for key in own_keys]
            self.positions.append(Position(contract, own, columns, discount))
        self.widths = [contract.shape.numel() for contract in contracts]

    def prices(self, states: Sequence[Tensor], overwrite: bool = False) -> Prices:
        """From states on ``grid``."""
        overwrite = overwrite and len(self.observations) == 1
        return {key: seen(states, self.grid, overwrite) for key, seen in self.observations.items()}

    def readout(self) -> Readout | None:
        """If there is one underlying, whose prices a sampler's kernel can give."""
        seen, *others = self.observations.values()
        return None if others else seen.readout(self.grid)

    def payoffs(self, prices: Prices, positions: Sequence[Position] | None = None) -> Tensor:
        """``[*batch, paths, columns]``."""
        columns = [position.payoff(prices) for position in positions or self.positions]
        return columns[0] if len(columns) == 1 else torch.cat(columns, -1)

    def values_per_path(self, with_gradient: bool = False) -> int:
        """A measure of the memory that a path takes. A backward pass keeps the price of every delivery."""
        widest = max(position.discount.shape[-1] * position.contract.shape.numel() for position in self.positions)
        observed = sum(
            len(seen.times) if seen.forwards.link.is_linear or not with_gradient else seen.read_at.numel()
            for seen in self.observations.values()
        )
        return self.dynamics.batch_shape.numel() * max(
            self.dynamics.n_steps(self.grid) * self.dynamics.n_states, observed, widest
        )

    def bound_heavy_tails(self) -> None:
        """Where a call's payoff has no variance, sample the put and add parity. Where there is no parity, warn."""
        heavy = self._heavy(self.positions)
        expected = {key: seen.expected() for key, seen in self.observations.items()} if heavy else {}
        for position in heavy:
            index = position.index
            if index is not None and index.is_vanilla and index.kind == "call" and min(index.weights) > 0:
                mean = index.of([take_columns(expected[key], columns) for key, columns in position.columns])
                position.parity = (moneyness(mean, index.strike, "call") * position.discount[..., None]).sum(-2)
                position.stand_in = index._replace(kind="put")
        self.warn_of_heavy_tails([position for position in heavy if position.stand_in is None])

    def warn_of_values_above_bounds(self, values: Tensor) -> None:
        """``values`` are ``[*batch, columns]``. On positive prices, a call is worth at most what it buys."""
        for position, own in zip(self.positions, values.split(self.widths, -1), strict=True):
            index = position.contract.declarations.index
            if index is None or not index.is_vanilla or index.kind != "call":
                continue
            if any(link.floor < 0 for link in links_of(position.contract.underlyings, self.dynamics)):
                continue
            bought = index._replace(weights=tuple(max(weight, 0.0) for weight in index.weights))
            mean = bought.of([take_columns(self.observations[key].expected(), at) for key, at in position.columns])
            bound = (moneyness(mean, index.strike.clamp(max=0), "call") * position.discount[..., None]).sum(-2)
            if (is_above := own > bound.to(own)).any():
                warnings.warn(
                    f"The sampled value of this {type(position.contract).__name__}, {own[is_above][0]:.6g}, is above "
                    f"its bound of {bound.to(own).expand_as(own)[is_above][0]:.6g}, the worth of what it buys. A few "
                    "enormous paths make most of it. Use more paths, a lower volatility, or the Fourier engine.",
                    RuntimeWarning,
                    stacklevel=5,
                )

    def warn_of_heavy_tails(self, positions: Sequence[Position]) -> None:
        if heavy := self._heavy(positions):
            warnings.warn(
                f"p_plus is not above 2, so the payoff of this {type(heavy[0].contract).__name__} may have infinite "
                "variance, and its standard error may mislead. Use a lighter upper tail, or the Fourier engine.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _heavy(self, positions: Sequence[Position]) -> list[Position]:
        indices = {key: self.dynamics.tail_index(seen.commodity) for key, seen in self.observations.items()}
        return [
            position
            for position in positions
            if any(indices[key] <= 2 for key, _ in position.columns) and not position.contract.declarations.is_bounded
        ]


def check_finite(*payoffs: Tensor) -> None:
    if not all(payoff.isfinite().all() for payoff in payoffs):
        raise ValueError("The payoff is NaN or overflows on some paths. Check the payoff and the model's scale.")
