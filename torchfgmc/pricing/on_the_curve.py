"""The engine for swaps, whose value needs only the forward curve."""

import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.contracts import Contract, PathContract, Swap
from torchfgmc.market import Dynamics, MarketModel
from torchfgmc.pricing.bumps import as_leaves, differentiable, jacobian
from torchfgmc.pricing.engine import BookResult, Derivatives, Engine, PriceResult, headline
from torchfgmc.pricing.fixings import holding_of
from torchfgmc.pricing.valuation import Valuation


class OnTheCurve(Engine):
    """A payoff that is linear in the prices is worth what it pays on their forwards."""

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        holding = contract.as_holding()
        is_linear = holding is not None and all(type(one) is Swap for one in holding.contracts)
        return None if is_linear else "it is not a Swap"

    def price(self, contract: Contract, model: MarketModel) -> PriceResult:
        self.check_takes(contract, model)
        holding = holding_of(contract)
        dynamics = self.placed(model).prepare()
        each = dynamics.result(at_forwards(holding.contracts, dynamics))
        if not contract.is_book:
            return PriceResult(each[..., 0], torch.zeros_like(each[..., 0]))
        total = each @ holding.quantities.to(each)
        return BookResult(each, torch.zeros_like(each), total=PriceResult(total, torch.zeros_like(total)))

    def derivatives(self, contract: Contract, model: MarketModel) -> Derivatives:
        with torch.enable_grad():
            leaves = as_leaves(model)
            column = headline(OnTheCurve().price(contract, leaves)).value.to(CPU)[..., None]
            first = jacobian(column, differentiable(leaves))
        second = [torch.zeros_like(column)[None]] * len(model.curves)
        value = headline(self.price(contract, model))
        return Derivatives(value, {name: slope[None] for name, slope in first.items()}, second, "curve")


def at_forwards(contracts: list[PathContract], dynamics: Dynamics) -> Tensor:
    """``[*batch, columns]``: the discounted payoffs if every price turns out as its forward."""
    valuation = Valuation(contracts, dynamics)
    forwards = {key: seen.expected()[..., None, :] for key, seen in valuation.observations.items()}
    return valuation.payoffs(forwards)[..., 0, :]
