"""A contract's terms beside the forwards and discounts of their dates."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc.contracts import Contract
from torchfgmc.contracts.exercise import ExerciseContract
from torchfgmc.contracts.exercise.terms import Terms
from torchfgmc.market import MarketModel
from torchfgmc.pricing.exercise.volumes import VolumeGrid, induct


class Expectations(NamedTuple):
    """What a policy does on average, each ``[times]``: its cash, the cash's slope in the forward, and the level."""

    cash: Tensor
    slope: Tensor
    level: Tensor


@dataclass(frozen=True)
class Problem:
    """``forward`` and ``discount`` are ``[times]``, and still attached to the graph of the model, if there is one."""

    terms: Terms
    forward: Tensor
    discount: Tensor
    is_log: bool
    model: MarketModel | None = None
    commodity: int = 0

    @staticmethod
    def of(contract: Contract, model: MarketModel) -> "Problem":
        terms = terms_of(contract, model.valuation_date)
        if model.batch_shape:
            raise ValueError(
                f"Swing and storage take one model at a time, but this is a batch of {list(model.batch_shape)}. "
                "Price each in turn."
            )
        model, times = model._prepared(), terms.times
        commodity = model._commodity(getattr(contract, "commodity", None))
        forward, discount = model._expected(times, commodity), model._discount(times)
        return Problem(terms.to(forward.device), forward, discount, model.form == "log", model, commodity)

    @torch.no_grad()
    def intrinsic(self, grid: VolumeGrid) -> Tensor:
        """The value of the best plan that is fixed today."""
        return induct(grid, lambda t: self.forward[t, None], self.discount)[0]

    def by_bucket(self, slope: Tensor) -> tuple[Tensor, list[str]]:
        """The deltas in the curve's prices, from the undiscounted slope in each date's forward."""
        delta = (slope * self.discount).detach()
        if self.model is None:
            return delta, [f"{time:.6g}" for time in self.terms.times.tolist()]
        with torch.inference_mode(False), torch.enable_grad():
            model = self.model.detached()
            curve = model._curves[self.commodity]
            curve.prices.requires_grad_()
            forward = model._expected(self.terms.times.clone(), self.commodity)
            return torch.autograd.grad(forward, curve.prices, delta.clone())[0], curve.labels


def terms_of(contract: Contract, valuation_date: Any) -> Terms:
    if not isinstance(contract, ExerciseContract):
        raise ValueError(
            f"contract must be a Swing or a Storage, but got a {type(contract).__name__}. Price it with MonteCarlo."
        )
    return contract._terms(valuation_date)


class FirstOrder(torch.autograd.Function):
    """A value under a fixed policy. At the optimum its first derivatives are the price's, but its second are not."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *unsupported: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "Swing and storage values have first derivatives only, so create_graph=True would give wrong ones. "
                "For a gamma, take differences of result.delta."
            )
        if any(ctx.needs_input_grad[1:]):
            raise RuntimeError(
                "LeastSquaresMonteCarlo has gradients in the forward curve, rate and x0 of a model only. Detach the "
                "other parameters and any paths, or use DynamicProgramming."
            )
        return gradient, *[None] * (len(ctx.needs_input_grad) - 1)
