"""Links: how a price depends on the weighted sum of its factors, which is called its shock."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.parameters import CPU
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.sampling.program import Readout

Form = Literal["log", "additive", "stack"]
Values = TypeVar("Values")  # a tensor, an array or a pandas object

_VALUES_AT_ONCE = 2**19  # of paths by times by deliveries, which then stay in the cache
_ON_A_DEVICE = 2**25
_FUSED_FROM = 2**16
_WIDEST_LOG_MOVE = 2.5  # a year's standard deviation: one price in six would be 12 times the median or more
_NARROWEST_SHARE = 0.005  # of the price, likewise, in the additive form


class Link(ABC):
    """price = moved(level, shock), where scaled(price) = scaled(level) + shock.

    Attributes:
        name: The ``form`` that users ask for.
        scale_name: What a scaled price is called in a report.
        floor: Prices stay above it.
        elasticity: The power e in d price = price^e d shock.
        is_linear: Whether a mean of prices is the price of the mean level and the mean shock.
        is_affine: Whether the scaled price is linear in the factors, as the engines that work on their laws need.
    """

    name: ClassVar[Form]
    scale_name: ClassVar[str]
    floor: ClassVar[float]
    elasticity: ClassVar[float]
    is_linear: ClassVar[bool]
    is_affine: ClassVar[bool] = True

    @abstractmethod
    def scaled(self, prices: Values) -> Values:
        """Prices on the scale on which shocks add up."""

    @abstractmethod
    def unscaled(self, values: Values) -> Values:
        """The inverse of ``scaled``."""

    def least_tail_rate(self, moment: float) -> float:
        """What the rate of a shock's upper tail must exceed, for prices to have that moment."""
        return moment * self.elasticity

    def readout(self, columns: Tensor, weights: Tensor, level: Tensor) -> Readout:
        """``moved(level, weights . state)``, for a sampler's kernel."""
        return Readout(columns, weights, level, not self.is_linear)

    @abstractmethod
    def unit_doubt(self, deviation: float, price: float) -> str | None:
        """Why a shock with that standard deviation after a year is likely in the wrong units, if it is."""

    @abstractmethod
    def moved(self, level: Tensor, shock: Tensor) -> Tensor:
        """The price."""

    @abstractmethod
    def moved_in_place(self, level: Tensor, shock: Tensor) -> Tensor:
        """The same, written over ``shock``."""

    @abstractmethod
    def slope(self, price: Tensor, level: Tensor) -> Tensor:
        """The derivative of a price in its level."""

    @abstractmethod
    def centre(self, factors: FactorSet, weights: Sequence[Tensor], start: Tensor, end: Tensor) -> Tensor:
        """The certain shock that moves a price as much, on average, as the weighted innovations do."""

    @abstractmethod
    def centre_of(self, shocks: Tensor, probabilities: Tensor) -> Tensor:
        """The same for a discrete law, along the last dimension."""

    @abstractmethod
    def weighted_sum(self, levels: Tensor, exposures: Tensor, states: Tensor, weights: Tensor) -> Tensor:
        """``[*batch, paths, times, n]``: the sum over deliveries of weight times moved(level, exposure . state).

        ``levels`` are ``[*batch, times, deliveries, n]``, ``exposures`` ``[*batch, times, factors, deliveries]``,
        ``states`` ``[*batch, times, paths, factors]`` and ``weights`` ``[times, deliveries]``.
        """


class LogLink(Link):
    """price = level exp(shock)."""

    name = "log"
    scale_name = "log price"
    floor = 0.0
    elasticity = 1.0
    is_linear = False

    def scaled(self, prices: Any) -> Any:
        return prices.log() if isinstance(prices, Tensor) else np.log(prices)

    def unscaled(self, values: Any) -> Any:
        return values.exp() if isinstance(values, Tensor) else np.exp(values)

    def unit_doubt(self, deviation: float, price: float) -> str | None:
        if deviation <= _WIDEST_LOG_MOVE:
            return None
        return (
            f"The log price has a standard deviation of {deviation:.3g} after a year. Volatilities are fractions, so "
            "write sigma=0.6 for 60%. If the factors are in units of the price, use form='additive'."
        )

    def moved(self, level: Tensor, shock: Tensor) -> Tensor:
        return level * torch.exp(shock)

    def moved_in_place(self, level: Tensor, shock: Tensor) -> Tensor:
        return shock.exp_().mul_(level)

    def slope(self, price: Tensor, level: Tensor) -> Tensor:
        return price / level

    def centre(self, factors: FactorSet, weights: Sequence[Tensor], start: Tensor, end: Tensor) -> Tensor:
        log_mgf = factors.log_mgf(weights, start, end)
        if not (log_mgf.abs() < 700).all():
            raise ValueError(
                f"log E[exp(X)] reaches {log_mgf.abs().max().item():g}, so prices overflow float64. "
                "The factors are log prices: lower their volatility, or use form='additive'."
            )
        return log_mgf

    def centre_of(self, shocks: Tensor, probabilities: Tensor) -> Tensor:
        return torch.log((probabilities * shocks.exp()).sum(-1))

    def weighted_sum(self, levels: Tensor, exposures: Tensor, states: Tensor, weights: Tensor) -> Tensor:
        scales = levels * weights[..., None]
        if torch.compiler.is_compiling():  # parts would fix the number of paths in the program
            return ((states @ exposures).exp() @ scales).transpose(-3, -2)
        is_plain = states.device == CPU and scales.ndim == states.ndim == 3 and scales.shape[-1] == 1
        if is_plain and states.shape[1] * weights.numel() > _FUSED_FROM and not is_tracked(scales, exposures, states):
            from torchfgmc.sampling.fused import exponential_sums  # loads Numba

            return exponential_sums(scales[..., 0], exposures, states.mT).T[..., None]
        per_path = states.shape[:-3].numel() * weights.shape[1]
        n_paths = max((_VALUES_AT_ONCE if states.device == CPU else _ON_A_DEVICE) // per_path, 1)
        n_times = max(n_paths // states.shape[-2], 1)
        rows = []
        for scale, exposure, state in zip(*(x.split(n_times, -3) for x in (scales, exposures, states)), strict=True):
            rows.append(torch.cat([(part @ exposure).exp_() @ scale for part in state.split(n_paths, -2)], -2))
        return torch.cat(rows, -3).transpose(-3, -2)


class AdditiveLink(Link):
    """price = level + shock."""

    name: ClassVar[Form] = "additive"
    scale_name = "price"
    floor = -math.inf
    elasticity = 0.0
    is_linear = True

    def scaled(self, prices: Values) -> Values:
        return prices

    def unscaled(self, values: Values) -> Values:
        return values

    def unit_doubt(self, deviation: float, price: float) -> str | None:
        if not 0 < deviation < _NARROWEST_SHARE * price:
            return None
        return (
            f"The price is about {price:.3g}, but its standard deviation after a year is only {deviation:.3g}. In the "
            "additive form the factors are in units of the price. For a volatility in per cent, use form='log'."
        )

    def moved(self, level: Tensor, shock: Tensor) -> Tensor:
        return level + shock

    def moved_in_place(self, level: Tensor, shock: Tensor) -> Tensor:
        return shock.add_(level)

    def slope(self, price: Tensor, level: Tensor) -> Tensor:
        return torch.ones_like(price)

    def centre(self, factors: FactorSet, weights: Sequence[Tensor], start: Tensor, end: Tensor) -> Tensor:
        return factors.mean(weights, start, end)

    def centre_of(self, shocks: Tensor, probabilities: Tensor) -> Tensor:
        return (probabilities * shocks).sum(-1)

    def weighted_sum(self, levels: Tensor, exposures: Tensor, states: Tensor, weights: Tensor) -> Tensor:
        shocks = states @ (exposures @ weights[..., None])
        return shocks.transpose(-3, -2) + (levels * weights[..., None]).sum(-2)[..., None, :, :]


class StackLink(AdditiveLink):
    """price = level exp(one shock) g(another), with the terms and the forwards of ``market.stack``.

    No scale makes these shocks add up, so reports and networks take the prices as they are.
    """

    name = "stack"
    is_linear = False
    is_affine = False

    def unit_doubt(self, deviation: float, price: float) -> str | None:
        return None


def scaled_columns(links: Sequence[Link], prices: Tensor) -> Tensor:
    """With a link for each column of the last dimension."""
    if len(set(links)) <= 1:
        return links[0].scaled(prices) if links else prices
    return torch.stack([link.scaled(column) for link, column in zip(links, prices.unbind(-1), strict=True)], -1)


LINKS: dict[str, Link] = {link.name: link for link in (LogLink(), AdditiveLink())}
MODEL_LINKS = LINKS | {"stack": StackLink()}  # a stack needs terms of its own, which only a model has
