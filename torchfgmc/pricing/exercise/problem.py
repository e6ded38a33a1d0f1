"""A contract's terms beside the forwards and discounts of their dates."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.timeline import HOUR, Timeline
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.market import Dynamics, MarketModel
from torchfgmc.market.days import Spans
from torchfgmc.market.links import Link
from torchfgmc.pricing.exercise.prices import PriceReader
from torchfgmc.pricing.periods import as_meant

NO_DECISIONS = "it is not a Swing, a Storage, a Battery or a PowerPlant, and has no decisions to make"
SEES_THE_DAY = "it plans each day at once. Use DayAheadMonteCarlo, or give it foresight='none'"
_SHORTEST_DAY = 23  # hours


class Expectations(NamedTuple):
    """What a policy does on average. Each is ``[times]``, and ``slope`` has a last dimension of prices."""

    takings: Tensor  # the cash that follows the prices
    fixed: Tensor  # the rest of it
    volume: Tensor
    level: Tensor
    slope: Tensor  # of the cash in the forwards
    in_curves: dict[int, Tensor] | None = None  # by commodity, any deltas that do not go through those forwards


class ExerciseProblem:
    """The tensors are still attached to the graph of the model, if there is one.

    Args:
        forward: ``[times, prices]``.
        spot_discount, discount: ``[times]``, of the two parts of a move's cash, which may be paid on different dates.
        links: One for each price.

    Attributes:
        device: Where results go.
    """

    def __init__(
        self,
        terms: ControlProblem,
        forward: Tensor,
        spot_discount: Tensor,
        discount: Tensor,
        links: Sequence[Link],
        model: MarketModel | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.device = model.device if model else device or forward.device
        self.terms = terms
        self.forward = forward
        self.links = links
        self.model = model
        self.spot_discount, self.discount = spot_discount, discount

    @staticmethod
    def of(contract: Contract, model: MarketModel) -> "ExerciseProblem":
        terms = control_problem_of(contract, model.timeline)
        return ExerciseProblem.under(terms_under(terms, model.prepare(validate=False)), model)

    @staticmethod
    def under(terms: ControlProblem, model: MarketModel) -> "ExerciseProblem":
        if model.batch_shape:
            raise ValueError(
                f"Contracts with decisions take one model at a time, but this is a batch of {list(model.batch_shape)}. "
                "Price each in turn."
            )
        dynamics = model.prepare()
        discounts = dynamics.discount(terms.spot_paid_at), dynamics.discount(terms.fixed_paid_at)
        reader = PriceReader(dynamics, terms)
        links = [dynamics.series[commodity].link for commodity in reader.commodities]
        return ExerciseProblem(terms, reader.expected(), *discounts, links, model)

    @cached_property
    def discounts(self) -> np.ndarray:
        """``[times, prices + 1, 1]``, with 1 for a plant's output."""
        columns = torch.stack([*[self.spot_discount] * len(self.terms.prices), self.discount], 1).detach()
        columns[:, self.terms.n_traded : -1] = 1
        return columns.numpy()[..., None]

    def discounted(self, prices: Sequence[Tensor]) -> np.ndarray:
        """``[times, prices + 1, paths]`` as the grids take them, from ``[paths, times]`` up to the last decision."""
        return weighted(prices, self.discounts[-prices[0].shape[1] :])

    def present_value(self, takings: Tensor, fixed: Tensor) -> Tensor:
        return takings @ self.spot_discount + fixed @ self.discount

    def by_bucket(self, expected: Expectations) -> tuple[Tensor, list[str], list[str]]:
        """The deltas in the curves' prices, their names and their groups, from the slope in each date's forwards."""
        delta = (expected.slope * self.spot_discount[:, None]).detach()
        if self.model is None:
            months, month = self.terms.months
            return delta[:, 0], [f"{time:.6g}" for time in self.terms.times.tolist()], [months[i] for i in month]
        with torch.inference_mode(False), torch.enable_grad():
            model = self.model.on_host().detached()
            commodities = PriceReader(model.prepare(validate=False), self.terms).commodities
            used = sorted(set(commodities[: self.terms.n_traded]))
            leaves = [model.curves[commodity].prices.requires_grad_() for commodity in used]
            forward = PriceReader(model.prepare(validate=False), self.terms).expected()
            deltas = torch.autograd.grad(forward, leaves, delta.clone(), materialize_grads=True)
        further = expected.in_curves or {}
        deltas = tuple(own + further.get(commodity, 0.0) for commodity, own in zip(used, deltas, strict=True))
        names = {commodity: f"{model.commodities[commodity]} " if len(used) > 1 else "" for commodity in used}
        labels = [names[one] + label for one in used for label in model.curves[one].labels]
        groups = [names[one] + group for one in used for group in model.curves[one].groups(model.timeline)]
        return torch.cat(deltas), labels, groups


def weighted(prices: Sequence[Tensor], weights: np.ndarray) -> np.ndarray:
    """``[times, prices + 1, paths]``, with a last row for the fixed cash."""
    found = np.empty((*weights.shape[:2], len(prices[0])))
    for u, price in enumerate(prices):
        np.multiply(price.detach().numpy().T, weights[:, u], out=found[:, u])
    found[:, -1] = weights[:, -1]
    return found


def control_problem_of(contract: Contract, timeline: Timeline) -> ControlProblem:
    terms = contract.as_control_problem(timeline) if hasattr(contract, "as_control_problem") else None
    if terms is None:
        raise ValueError(
            f"contract must be a Swing or a Storage, a Battery or a PowerPlant, but got a {type(contract).__name__}. "
            "Price it with MonteCarlo."
        )
    return terms


def spans_of(terms: ControlProblem) -> Spans | None:
    """Those of a battery or a plant, if they are shorter than days. One time alone does not tell its length."""
    if terms.hours is None or len(terms) < 2 or terms.hours.max() >= _SHORTEST_DAY:
        return None
    return Spans(terms.times, torch.from_numpy(terms.hours * HOUR))


def terms_under(terms: ControlProblem, dynamics: Dynamics) -> ControlProblem:
    """On the mean prices of its periods, if the model's prices vary within them."""
    written = terms.times if terms.schedule is None else terms.schedule
    lives_on_shape = terms.round_trips is not None
    prices, times = as_meant(terms.name, terms.prices, written, terms.times, dynamics, lives_on_shape, spans_of(terms))
    return dataclasses.replace(terms, prices=prices, times=times)


class FirstOrder(torch.autograd.Function):
    """A value under a fixed policy. At the optimum its first derivatives are the price's, but its second are not."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *unsupported: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError(
                "The values of contracts with decisions have first derivatives only, so create_graph=True would give "
                "wrong ones. "
                "For a gamma, use torchfgmc.greeks."
            )
        if any(ctx.needs_input_grad[1:]):
            raise RuntimeError(
                "A value from sampled decisions has gradients in the forward curve, rate and x0 of a model only. "
                "Detach the "
                "other parameters and any paths, or use torchfgmc.greeks or DynamicProgramming."
            )
        return gradient, *[None] * (len(ctx.needs_input_grad) - 1)
