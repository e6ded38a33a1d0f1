"""European and Asian options, and strips of them."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, check_choice, has_dated_index
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time, Times, has_dates
from torchfgmc.calendars.payments import Payment
from torchfgmc.calendars.series import as_series
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts.base import Option, PathContract, check_one_time
from torchfgmc.contracts.index import Declarations, Kind, LinearIndex
from torchfgmc.contracts.past import Settled, progress_by_count, progress_by_date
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

    A call pays max(mean - strike, 0).

    Args:
        strike: One price, or a list for several options at once.
        times: Increasing years or dates, or a ``Schedule``.
        kind: 'call' or 'put'.
        average: 'arithmetic' or 'geometric'.
        past_fixings: The prices already fixed. A Series or mapping by date is read at those of ``times`` that are
            past, so it may be a whole history. A list has one for each of them, or comes on top of times that are all
            to come.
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
        past_fixings: list[float] | Tensor | Mapping[Time, float] | None = None,
        underlying: Underlying | None = None,
        *,
        payment_date: Payment = None,
    ) -> None:
        super().__init__(strike, kind, payment_date)
        check_choice("average", average, ("arithmetic", "geometric"))
        self.set_fixings(times, [underlying])
        self.average, self.underlying = average, self.underlyings[0]
        self.past_fixings: Any
        self._by_date = None
        if isinstance(past_fixings, Mapping) or has_dated_index(past_fixings):
            self._by_date = as_series("past_fixings", past_fixings)
            self._fixed = as_finite("past_fixings", self._by_date.to_numpy(copy=True))
            self.past_fixings = dict(self._by_date.items())
        else:
            self.past_fixings = self._fixed = self._checked([] if past_fixings is None else past_fixings)

    def _checked(self, prices: Any) -> Tensor:
        allowed = constraints.positive if self.average == "geometric" else constraints.real
        return as_finite("past_fixings", prices, allowed).flatten()

    def as_of(self, timeline: Timeline) -> PathContract:
        if self._by_date is not None:
            fixed, to_come = progress_by_date(self._by_date, self.times, timeline)
        elif has_dates(self.times):
            fixed, to_come = progress_by_count(self._fixed, self.times, timeline)
        else:
            return self
        fixed = self._checked(fixed)
        if len(to_come):
            return self.with_attributes(times=to_come, past_fixings=fixed, _fixed=fixed, _by_date=None)
        before_the_last = self.with_attributes(times=0.0, past_fixings=fixed[:-1], _fixed=fixed[:-1], _by_date=None)
        return Settled(before_the_last.payments_on([fixed[-1:]]), self, timeline)

    def _mean(self) -> LinearIndex:
        return LinearIndex(self.strike, self.kind, average=self.average, past=self._fixed)

    def index_of(self, prices: Sequence[Tensor]) -> Tensor:
        if self._by_date is not None and has_dates(self.times):
            warnings.warn(
                "Without a valuation date, all of past_fixings count, whatever their dates. Use torchfgmc.price.",
                stacklevel=2,
            )
        return self._mean().of(prices)

    def declare(self) -> Declarations:
        return Declarations(self._mean(), is_bounded=self.kind == "put")
