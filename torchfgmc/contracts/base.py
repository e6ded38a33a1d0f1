"""What every contract has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Literal

import torch
from torch import Tensor

from torchfgmc._common.checks import as_finite, check_choice
from torchfgmc.calendars.dates import Time, Times, has_dates, year_fractions
from torchfgmc.calendars.grids import as_grid
from torchfgmc.market.underlyings import Spot, Underlying

Kind = Literal["call", "put"]
Step = Callable[[Tensor], Tensor]


def unit_step(margin: Tensor) -> Tensor:
    return (margin > 0).to(margin.dtype)


class Contract:
    """Anything that ``price`` takes."""


class PathContract(Contract, ABC):
    """A contract that pays a function of some prices at some times, with no decisions on the way.

    Attributes:
        times: When the prices are fixed, in years or as dates.
        underlyings: Which prices.
        shape: ``()``, or ``(n,)`` for a list of strikes.
    """

    times: Times | Time
    underlyings: tuple[Underlying, ...]
    shape: torch.Size = torch.Size()
    _pays_each_time = False  # or else once, at the last
    _is_continuous = True
    _marks_its_jumps = True  # whether every jump of the payoff goes through ``step``

    def _observe(self, times: Times | Time, underlyings: Sequence[Underlying | None], name: str = "times") -> None:
        if not has_dates(times):  # dates are checked once a model gives their origin
            as_grid(year_fractions(times, None, name), name)
        self.times, self.underlyings = times, tuple(Spot() if item is None else item for item in underlyings)
        for item in self.underlyings:
            if not isinstance(item, Underlying):
                raise ValueError(f"underlying must be a Spot, a Forward or a Future, but got {item!r}.")

    @abstractmethod
    def _cash(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        """``[..., payments, strikes]`` from one ``[..., times]`` for each underlying."""

    def payoff(self, *prices: Tensor) -> Tensor:
        """The undiscounted sum of the payments, ``[..., *shape]``, from one ``[..., times]`` for each underlying."""
        if len(prices) != len(self.underlyings):
            raise ValueError(f"payoff needs prices of {len(self.underlyings)} underlyings, but got {len(prices)}.")
        if not has_dates(self.times):
            n_times = year_fractions(self.times).numel()
            if any(price.shape[-1:] != (n_times,) for price in prices):
                raise ValueError(f"prices must end in {n_times} times, but have shape {list(prices[0].shape)}.")
        cash = self._cash(prices).sum(-2)
        return cash.reshape((*cash.shape[:-1], *self.shape))


class Option(PathContract):
    """A call or put on an index of the prices."""

    def __init__(self, strike: float | list[float] | Tensor, kind: Kind) -> None:
        check_choice("kind", kind, ("call", "put"))
        self.strike, self.kind = as_finite("strike", strike), kind
        if self.strike.ndim > 1 or not self.strike.numel():
            raise ValueError(f"strike must be a number or a list of them, but has shape {list(self.strike.shape)}.")
        self.shape = self.strike.shape

    @property
    def _sign(self) -> int:
        return 1 if self.kind == "call" else -1

    def _index(self, prices: Sequence[Tensor]) -> Tensor:
        """``[..., payments]``. It is linear in the prices, but for a geometric mean."""
        return prices[0]

    def _moneyness(self, index: Tensor) -> Tensor:
        strike = self.strike.reshape(-1).to(index)
        return index[..., None] - strike if self.kind == "call" else strike - index[..., None]

    def _cash(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        return torch.relu(self._moneyness(self._index(prices)))


def check_one_time(maturity: Time) -> None:
    if isinstance(maturity, list | tuple) or getattr(maturity, "ndim", 0) > 0:
        raise ValueError(
            f"maturity must be one time, but got {maturity!r:.80}. For several, use a Book or OptionStrip."
        )
