"""Contracts bound to a model: from factor paths to discounted payoffs."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfgmc.calendars.grids import merge_grids, positions_in, take_columns
from torchfgmc.contracts import Asian, Barrier, Digital, European, OptionStrip, PathContract, Spread
from torchfgmc.contracts.base import Option, Step, unit_step
from torchfgmc.market import MarketModel
from torchfgmc.market.simulation import Observation
from torchfgmc.pricing.gradients import WithoutGradient


def contract_times(contract: PathContract, model: MarketModel) -> Tensor:
    """The contract's fixings in years, once its terms are found to suit the model."""
    if isinstance(contract, Asian) and contract.average == "geometric" and model.form == "additive":
        raise ValueError("average='geometric' needs positive prices, and the additive form's may be negative.")
    return model._grid(contract.times, "maturity" if hasattr(contract, "maturity") else "times")


@dataclass
class Position:
    """One contract of a valuation."""

    contract: PathContract
    columns: list[tuple[str, Tensor]]  # for each underlying, its observation and where the fixings are in it
    discount: Tensor  # [*batch, payments]
    step: Step = unit_step
    parity: Tensor | None = None  # [*batch, strikes], added to a put that stands in for a call


class Valuation:
    """Discounted payoffs of contracts under a prepared model, in a column for each strike of each contract.

    Attributes:
        grid: The times at which the factors are needed, ``extra_times`` included.
    """

    def __init__(self, contracts: Sequence[PathContract], model: MarketModel, extra_times: Sequence[Tensor] = ()):
        self.model = model
        fixings = [contract_times(contract, model) for contract in contracts]
        wanted: dict[str, list[Tensor]] = {}
        underlyings = {}
        for contract, times in zip(contracts, fixings, strict=True):
            for underlying in contract.underlyings:
                underlyings[repr(underlying)] = underlying
                wanted.setdefault(repr(underlying), []).append(times)
        grids = {key: merge_grids(times) for key, times in wanted.items()}
        self.observations = {key: Observation(model, underlyings[key], grid) for key, grid in grids.items()}
        self.grid = merge_grids([*(seen.fixed_at for seen in self.observations.values()), *fixings, *extra_times])

        discounts = model._discount(self.grid)
        self.positions = []
        for contract, times in zip(contracts, fixings, strict=True):
            columns = [(key, positions_in(grids[key], times)) for key in map(repr, contract.underlyings)]
            paid = positions_in(self.grid, times if contract._pays_each_time else times[-1:])
            self.positions.append(Position(contract, columns, discounts[..., paid.to(discounts.device)]))
        self.widths = [contract.shape.numel() for contract in contracts]

    def prices(self, factors: Sequence[Tensor], overwrite: bool = False) -> dict[str, Tensor]:
        """Each underlying's ``[*batch, paths, times]``, from factors on ``grid``."""
        overwrite = overwrite and len(self.observations) == 1
        return {key: seen(factors, self.grid, overwrite) for key, seen in self.observations.items()}

    def payoffs(self, prices: dict[str, Tensor], positions: Sequence[Position] | None = None) -> Tensor:
        """``[*batch, paths, columns]``."""
        columns = [self._payoff(position, prices) for position in positions or self.positions]
        return columns[0] if len(columns) == 1 else torch.cat(columns, -1)

    def _payoff(self, position: Position, prices: dict[str, Tensor]) -> Tensor:
        contract = position.contract
        fixings = [take_columns(prices[key], columns) for key, columns in position.columns]
        cash = contract._cash(fixings, position.step)
        if not (contract._is_continuous or contract._marks_its_jumps) and any(p.requires_grad for p in fixings):
            cash = WithoutGradient.apply(cash.detach(), sum(p[..., :1].sum() for p in fixings))
        cash = cash * position.discount[..., None, :, None].to(cash.dtype)
        value = cash[..., 0, :] if cash.shape[-2] == 1 else cash.sum(-2)
        return value if position.parity is None else value + position.parity[..., None, :]

    def values_per_path(self) -> int:
        """A measure of the memory that a path takes."""
        widest = max(position.discount.shape[-1] * position.contract.shape.numel() for position in self.positions)
        observed = sum(len(seen.fixed_at) for seen in self.observations.values())
        return self.model.batch_shape.numel() * max(len(self.grid) * len(self.model.factors), observed, widest)

    def bound_heavy_tails(self) -> None:
        """Where a call's payoff has no variance, sample the put and add parity. Where there is no parity, warn."""
        heavy = self._heavy(self.positions)
        expected = {key: seen.expected() for key, seen in self.observations.items()} if heavy else {}
        for position in heavy:
            call = position.contract
            if isinstance(call, European | OptionStrip) or (isinstance(call, Asian) and call.average == "arithmetic"):
                mean = call._index([take_columns(expected[key], columns) for key, columns in position.columns])
                position.parity = (call._moneyness(mean) * position.discount[..., None]).sum(-2)
                position.contract = put = copy.copy(call)
                put.kind = "put"
        self.warn_of_heavy_tails(heavy)

    def warn_of_heavy_tails(self, positions: Sequence[Position]) -> None:
        for position in self._heavy(positions)[:1]:
            warnings.warn(
                f"p_plus is not above 2, so the payoff of this {type(position.contract).__name__} may have infinite "
                "variance, and its standard error may mislead. Use a lighter upper tail, or the Fourier engine.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _heavy(self, positions: Sequence[Position]) -> list[Position]:
        model = self.model
        is_heavy = [model.form == "log" and min(model._tail_rates(i)) <= 2 for i in range(len(model._curves))]
        return [
            position
            for position in positions
            if any(is_heavy[model._commodity(item.commodity)] for item in position.contract.underlyings)
            and not _is_bounded(position.contract)
        ]


def _is_bounded(contract: PathContract) -> bool:
    if isinstance(contract, Barrier) and (contract.direction, contract.knock) == ("up", "out"):
        return True
    is_put = isinstance(contract, Option) and contract.kind == "put" and not isinstance(contract, Spread)
    return is_put or isinstance(contract, Digital)
