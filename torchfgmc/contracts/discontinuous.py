"""Digitals and barriers, whose payoffs jump."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor

from torchfgmc._common.checks import as_finite, check_choice
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.payments import Payment
from torchfgmc.contracts.base import Option, Step, check_one_time, unit_step
from torchfgmc.contracts.index import Declarations, Kind, LinearIndex, moneyness
from torchfgmc.market.underlyings import Underlying


class Digital(Option):
    """Pays ``payout`` at ``maturity`` if the price is above the strike (a call), or at or below it (a put).

    Args:
        strike: One price, or a list for several options at once.
        maturity: In years, or a date.
        kind: 'call' or 'put'.
        payout: Cash.
        underlying: A ``Spot``, a ``Forward`` or a ``Future``; by default, the spot.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> Digital(strike=[28.0, 32.0], maturity=1.0).payoff(torch.tensor([30.0])).tolist()
    [1.0, 0.0]
    """

    is_continuous = False

    def __init__(
        self,
        strike: Value,
        maturity: Time,
        kind: Kind = "call",
        payout: float = 1.0,
        underlying: Underlying | None = None,
        *,
        payment_date: Payment = None,
    ) -> None:
        super().__init__(strike, kind, payment_date)
        check_one_time(maturity)
        self.set_fixings(maturity, [underlying], "maturity")
        self.maturity = maturity
        self.payout = _number("payout", payout)
        self.underlying = self.underlyings[0]

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        above = step(moneyness(prices[0], self.strike, "call"))
        return self.payout.to(above) * (above if self.kind == "call" else 1 - above)

    def declare(self) -> Declarations:
        return Declarations(LinearIndex(self.strike, self.kind, payout=self.payout), is_bounded=True)


class Barrier(Option):
    """A European at the last of ``times`` that is knocked out, or in, if a fixing at any of them reaches ``barrier``.

    If it ends without the option, it pays ``rebate`` then.

    Args:
        strike: One price, or a list for several options at once.
        barrier: One price.
        times: Increasing years or dates, or a ``Schedule``.
        direction: 'up' if the barrier is reached from below, or 'down'.
        knock: 'out' or 'in'.
        kind: 'call' or 'put'.
        rebate: Cash.
        underlying: A ``Spot``, a ``Forward`` or a ``Future``; by default, the spot.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> knock_out = Barrier(strike=30.0, barrier=40.0, times=[0.5, 1.0], direction="up")
    >>> knock_out.payoff(torch.tensor([[35.0, 33.0], [41.0, 33.0]])).tolist()
    [3.0, 0.0]
    """

    is_continuous = False

    def __init__(
        self,
        strike: Value,
        barrier: float | Tensor,
        times: Times,
        direction: Literal["up", "down"],
        knock: Literal["out", "in"] = "out",
        kind: Kind = "call",
        rebate: float = 0.0,
        underlying: Underlying | None = None,
        *,
        payment_date: Payment = None,
    ) -> None:
        super().__init__(strike, kind, payment_date)
        check_choice("direction", direction, ("up", "down"))
        check_choice("knock", knock, ("out", "in"))
        self.set_fixings(times, [underlying])
        self.barrier = _number("barrier", barrier)
        self.rebate = _number("rebate", rebate)
        self.direction, self.knock, self.underlying = direction, knock, self.underlyings[0]

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        clearance = (self.barrier.to(prices[0]) - prices[0]) * (1 if self.direction == "up" else -1)
        untouched = step(clearance.amin(-1)[..., None, None])
        alive = untouched if self.knock == "out" else 1 - untouched
        return alive * torch.relu(self.moneyness_of(prices[0][..., -1:])) + (1 - alive) * self.rebate.to(alive)

    def declare(self) -> Declarations:
        return Declarations(is_bounded=self.kind == "put" or (self.direction, self.knock) == ("up", "out"))


def _number(name: str, value: float | Tensor) -> Tensor:
    number = as_finite(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number, but has shape {list(number.shape)}. For several, use a Book.")
    return number
