"""Options on the difference of two prices."""

from collections.abc import Sequence

from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.autograd import has_tangent
from torchfgmc._common.checks import as_finite
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.payments import Payment
from torchfgmc.contracts.base import Option
from torchfgmc.contracts.index import Declarations, Kind, LinearIndex
from torchfgmc.market.underlyings import Spot, Underlying


class Spread(Option):
    """A call or put on ``long - ratio * short`` at ``maturity``. Several maturities make a strip.

    Args:
        strike: One price, or a list for several options at once.
        maturity: In years, or a date.
        long, short: Each the name of a commodity, or an underlying.
        ratio: Units of the short leg.
        kind: 'call' or 'put'.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> import torch, torchfgmc as fg
    >>> spread = Spread(1.0, maturity=0.5, long=fg.Spot("north"), short=fg.Spot("south"))
    >>> spread.payoff(torch.tensor([35.0]), torch.tensor([30.0])).item()
    4.0
    """

    pays_each_time = True

    def __init__(
        self,
        strike: Value,
        maturity: Time | Times,
        long: Underlying,
        short: Underlying,
        ratio: float = 1.0,
        kind: Kind = "call",
        *,
        payment_date: Payment = None,
    ) -> None:
        super().__init__(strike, kind, payment_date)
        self.set_fixings(maturity, [long, short], "maturity")
        self.maturity = maturity
        self.long = long
        self.short = short
        self.ratio = _positive("ratio", ratio)

    def index_of(self, prices: Sequence[Tensor]) -> Tensor:
        return prices[0] - self.ratio * prices[1]

    def declare(self) -> Declarations:
        return Declarations(LinearIndex(self.strike, self.kind, weights=(1.0, -self.ratio)))


class SparkSpread(Spread):
    """A call or put on ``power - heat_rate * gas``. Each is a commodity's name, for its spot, or an underlying.

    Args:
        strike: One price, or a list for several options at once.
        maturity: In years, or a date.
        heat_rate: Units of gas for a unit of power.
        power, gas: The two prices.
        kind: 'call' or 'put'.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> import torch
    >>> SparkSpread(5.0, maturity=0.5, heat_rate=2.0).payoff(torch.tensor([80.0]), torch.tensor([30.0])).item()
    15.0
    """

    def __init__(
        self,
        strike: Value,
        maturity: Time | Times,
        heat_rate: float,
        power: Underlying | str = "power",
        gas: Underlying | str = "gas",
        kind: Kind = "call",
        *,
        payment_date: Payment = None,
    ) -> None:
        self.heat_rate = _positive("heat_rate", heat_rate)
        self.power = power
        self.gas = gas
        long, short = (Spot(leg) if isinstance(leg, str) else leg for leg in (power, gas))
        super().__init__(strike, maturity, long, short, self.heat_rate, kind, payment_date=payment_date)


class CalendarSpread(Spread):
    """A call or put on ``near - far``, two forwards or futures for different deliveries.

    Args:
        strike: One price, or a list for several options at once.
        maturity: In years, or a date.
        near, far: Each a ``Forward`` or a ``Future``.
        kind: 'call' or 'put'.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> import torch, torchfgmc as fg
    >>> spread = CalendarSpread(0.0, maturity=0.25, near=fg.Forward(0.5), far=fg.Forward(1.0))
    >>> spread.payoff(torch.tensor([32.0]), torch.tensor([30.0])).item()
    2.0
    """

    def __init__(
        self,
        strike: Value,
        maturity: Time,
        near: Underlying,
        far: Underlying,
        kind: Kind = "call",
        *,
        payment_date: Payment = None,
    ) -> None:
        self.near, self.far = near, far
        super().__init__(strike, maturity, near, far, 1.0, kind, payment_date=payment_date)


def _positive(name: str, value: float) -> float:
    number = as_finite(name, value, constraints.positive)
    if number.ndim or number.requires_grad or has_tangent(number):
        raise ValueError(f"{name} must be a plain number, but got {value!r}.")
    return number.item()
