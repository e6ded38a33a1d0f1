"""What a contract may tell the engines about its payoff."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor

Kind = Literal["call", "put"]


class LinearIndex(NamedTuple):
    """Each payment is a call or a put on one number, which is linear in the prices or in their logs.

    >>> spread = LinearIndex(torch.tensor(1.0), "call", weights=(1.0, -2.0))
    >>> spread.of([torch.tensor([70.0]), torch.tensor([30.0])]).tolist()
    [10.0]

    Attributes:
        strike: ``[]`` or ``[strikes]``.
        weights: Of each underlying in the index.
        average: None for a payment at each fixing. Else there is one, on this mean of all the fixings.
        past: Fixings that are already made, and count in that mean.
        payout: For a digital, what it pays in the money.
    """

    strike: Tensor
    kind: Kind
    weights: tuple[float, ...] = (1.0,)
    average: Literal["arithmetic", "geometric"] | None = None
    past: Tensor | None = None
    payout: Tensor | None = None

    @property
    def n_past(self) -> int:
        return 0 if self.past is None else len(self.past)

    @property
    def is_vanilla(self) -> bool:
        """Whether a call less a put is linear in the prices."""
        return self.payout is None and self.average != "geometric"

    def of(self, prices: Sequence[Tensor]) -> Tensor:
        """``[..., payments]`` from one ``[..., times]`` for each underlying."""
        legs = [price if weight == 1 else weight * price for weight, price in zip(self.weights, prices, strict=True)]
        fixings = sum(legs[1:], legs[0])
        if self.average is None:
            return fixings
        past = fixings.new_zeros(0) if self.past is None else self.past.to(fixings)
        count = fixings.shape[-1] + len(past)
        if self.average == "geometric":
            return torch.exp((torch.log(fixings).sum(-1, keepdim=True) + torch.log(past).sum()) / count)
        return (fixings.sum(-1, keepdim=True) + past.sum()) / count

    def vanilla_cash(self, prices: Sequence[Tensor]) -> Tensor:
        """``[..., payments, strikes]`` of the call or the put."""
        return torch.relu(moneyness(self.of(prices), self.strike, self.kind))


@dataclass(frozen=True)
class Declarations:
    """What engines may assume of a payoff without running it. The defaults assume nothing.

    >>> Declarations(is_bounded=True).index is None
    True

    Attributes:
        index: It lets ``Fourier``, the control variate and the delta hedges take the contract.
        is_bounded: Whether the payoff has a limit however high the prices go, so that heavy tails do it no harm.
    """

    index: LinearIndex | None = None
    is_bounded: bool = False


def moneyness(index: Tensor, strike: Tensor, kind: Kind) -> Tensor:
    """``[..., strikes]``: how far the index is in the money."""
    strikes = strike.reshape(-1).to(index)
    return index[..., None] - strikes if kind == "call" else strikes - index[..., None]
