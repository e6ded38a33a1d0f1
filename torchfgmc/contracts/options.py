"""European and Asian options, and strips of them."""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, check_choice
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.payments import Payment
from torchfgmc.contracts.base import Option, check_one_time
from torchfgmc.contracts.index import Declarations, Kind, LinearIndex
from torchfgmc.market.underlyings import Underlying


class European(Option):
    """A call or put at ``maturity`` (years or a date) on the spot, or on a ``Forward`` or ``Future``.

    It is paid then, or at ``payment_date``: a later time, or a ``PaymentLag``.

    A call pays max(S - strike, 0), and a put max(strike - S, 0).

    Args:
        strike: One price, or a list for several options at once.
        maturity: In years, or a date.
        kind: 'call' or 'put'.
        underlying: A ``Spot``, a ``Forward`` or a ``Future``; by default, the spot.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> import torch
    >>> European(strike=[28.0, 32.0], maturity=1.0).payoff(torch.tensor([30.0])).tolist()
    [2.0, 0.0]
    """

    def __init__(
        self,
        strike: Value,
        maturity: Time,
        kind: Kind = "call",
        underlying: Underlying | None = None,
        *,
        payment_date: Payment = None,
    ) -> None:
        super().__init__(strike, kind, payment_date)
        check_one_time(maturity)
        self.set_fixings(maturity, [underlying], "maturity")
        self.maturity, self.underlying = maturity, self.underlyings[0]

    def declare(self) -> Declarations:
        return Declarations(LinearIndex(self.strike, self.kind), is_bounded=self.kind == "put")


class OptionStrip(Option):
    """One European at each of ``times``, such as every day or hour, each paid at its time.

    Args:
        strike: One price, or a list for several options at once.
        times: Increasing years or dates, or a ``Schedule``.
        kind: 'call' or 'put'.
        underlying: A ``Spot``, a ``Forward`` or a ``Future``; by default, the spot.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> import torch
    >>> OptionStrip(strike=30.0, times=[0.1, 0.2, 0.3]).payoff(torch.tensor([31.0, 29.0, 35.0])).item()
    6.0
    """

    pays_each_time = True

    def __init__(
        self,
        strike: Value,
        times: Times,
        kind: Kind = "call",
        underlying: Underlying | None = None,
        *,
        payment_date: Payment = None,
    ) -> None:
        super().__init__(strike, kind, payment_date)
        self.set_fixings(times, [underlying])
        self.underlying = self.underlyings[0]

    def declare(self) -> Declarations:
        return Declarations(LinearIndex(self.strike, self.kind), is_bounded=self.kind == "put")


class Asian(Option):
    """A call or put on the mean of the fixings, paid at the last of ``times``.

    ``past_fixings`` are prices already fixed, which count in the mean beside those at ``times``.

    A call pays max(mean - strike, 0).

    Args:
        strike: One price, or a list for several options at once.
        times: Increasing years or dates, or a ``Schedule``.
        kind: 'call' or 'put'.
        average: 'arithmetic' or 'geometric'.
        past_fixings: A list of prices.
        underlying: A ``Spot``, a ``Forward`` or a ``Future``; by default, the spot.
        payment_date: A later time, or a ``PaymentLag``. By default it pays at the fixing.

    >>> import torch
    >>> Asian(strike=30.0, times=[0.5, 1.0], past_fixings=[36.0]).payoff(torch.tensor([30.0, 33.0])).item()
    3.0
    """

    def __init__(
        self,
        strike: Value,
        times: Times,
        kind: Kind = "call",
        average: Literal["arithmetic", "geometric"] = "arithmetic",
        past_fixings: list[float] | Tensor | None = None,
        underlying: Underlying | None = None,
        *,
        payment_date: Payment = None,
    ) -> None:
        super().__init__(strike, kind, payment_date)
        check_choice("average", average, ("arithmetic", "geometric"))
        self.set_fixings(times, [underlying])
        allowed = constraints.positive if average == "geometric" else constraints.real
        self.past_fixings = as_finite("past_fixings", [] if past_fixings is None else past_fixings, allowed).flatten()
        self.average, self.underlying = average, self.underlyings[0]

    def _mean(self) -> LinearIndex:
        return LinearIndex(self.strike, self.kind, average=self.average, past=self.past_fixings)

    def index_of(self, prices: Sequence[Tensor]) -> Tensor:
        return self._mean().of(prices)

    def declare(self) -> Declarations:
        return Declarations(self._mean(), is_bounded=self.kind == "put")
