"""A contract's terms beside the forwards and discounts of their dates."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.market import MarketModel
from torchfgmc.market.forms import PriceForm
from torchfgmc.pricing.exercise.volumes import VolumeGrid, induct

NO_DECISIONS = "it is not a Swing or a Storage, and has no decisions to make"


class Expectations(NamedTuple):
    """What a policy does on average. Each is ``[times]``."""

    cash: Tensor
    takings: Tensor  # the part of the cash that is paid for the commodity
    slope: Tensor  # of the cash in the forward
    level: Tensor


class ExerciseProblem:
    """The tensors are ``[times]``, and still attached to the graph of the model, if there is one.

    Args:
        spot_discount, discount: Of the two parts of a move's cash, which may be paid on different dates.

    Attributes:
        terms: With the spot scaled so that ``discount`` applies to all the cash.
        device: Where results go.
    """

    def __init__(
        self,
        terms: ControlProblem,
        forward: Tensor,
        spot_discount: Tensor,
        discount: Tensor,
        form: PriceForm,
        model: MarketModel | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.device = model.device if model else device or forward.device
        self._delay = spot_discount / discount
        self.terms = terms.to(forward.device).with_spot_scaled(self._delay.detach())
        self.forward, self.discount, self.form, self.model = forward, discount, form, model

    @staticmethod
    def of(contract: Contract, model: MarketModel) -> "ExerciseProblem":
        terms = control_problem_of(contract, model.timeline)
        if model.batch_shape:
            raise ValueError(
                f"Swing and storage take one model at a time, but this is a batch of {list(model.batch_shape)}. "
                "Price each in turn."
            )
        dynamics = model.prepare()
        forward = dynamics.expected(dynamics.grid(terms.times), dynamics.commodity(terms.commodity))
        discounts = dynamics.discount(terms.spot_paid_at), dynamics.discount(terms.fixed_paid_at)
        return ExerciseProblem(terms, forward, *discounts, dynamics.form, model)

    def present_value(self, cash: Tensor, takings: Tensor) -> Tensor:
        """With its gradient in the interest rate, which the scaled terms do not carry."""
        return (cash + takings.detach() * (self._delay / self._delay.detach() - 1)) @ self.discount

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
            model = self.model.on_host().detached()
            commodity = model.prepare(validate=False).commodity(self.terms.commodity)
            curve = model.curves[commodity]
            curve.prices.requires_grad_()
            forward = model.prepare(validate=False).expected(self.terms.times.clone(), commodity)
            return torch.autograd.grad(forward, curve.prices, delta.clone())[0], curve.labels


def control_problem_of(contract: Contract, timeline: Timeline) -> ControlProblem:
    terms = contract.as_control_problem(timeline) if hasattr(contract, "as_control_problem") else None
    if terms is None:
        raise ValueError(
            f"contract must be a Swing or a Storage, but got a {type(contract).__name__}. Price it with MonteCarlo."
        )
    return terms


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
