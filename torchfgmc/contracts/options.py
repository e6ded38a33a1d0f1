"""European and Asian options, and strips of them."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, check_choice
from torchfgmc._common.parameters import Value
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.contracts.base import Kind, Option, check_one_time
from torchfgmc.market.underlyings import Underlying


class European(Option):
    """A call or put at ``maturity`` (years or a date) on the spot, or on a ``Forward`` or ``Future``.

    >>> European(strike=[28.0, 32.0], maturity=1.0).payoff(torch.tensor([30.0])).tolist()
    [2.0, 0.0]
    """

    def __init__(self, strike: Value, maturity: Time, kind: Kind = "call", underlying: Underlying | None = None):
        super().__init__(strike, kind)
        check_one_time(maturity)
        self._observe(maturity, [underlying], "maturity")
        self.maturity, self.underlying = maturity, self.underlyings[0]


class OptionStrip(Option):
    """One European at each of ``times``, such as every day or hour, each paid at its time.

    >>> OptionStrip(strike=30.0, times=[0.1, 0.2, 0.3]).payoff(torch.tensor([31.0, 29.0, 35.0])).item()
    6.0
    """

    _pays_each_time = True

    def __init__(self, strike: Value, times: Times, kind: Kind = "call", underlying: Underlying | None = None):
        super().__init__(strike, kind)
        self._observe(times, [underlying])
        self.underlying = self.underlyings[0]


class Asian(Option):
    """A call or put on the mean of the fixings, paid at the last of ``times``.

    ``past_fixings`` are prices already fixed, which count in the mean beside those at ``times``.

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
    ) -> None:
        super().__init__(strike, kind)
        check_choice("average", average, ("arithmetic", "geometric"))
        self._observe(times, [underlying])
        allowed = constraints.positive if average == "geometric" else constraints.real
        self.past_fixings = as_finite("past_fixings", [] if past_fixings is None else past_fixings, allowed).flatten()
        self.average, self.underlying = average, self.underlyings[0]

    def _index(self, prices: Sequence[Tensor]) -> Tensor:
        fixings, past = prices[0], self.past_fixings.to(prices[0])
        count = fixings.shape[-1] + len(past)
        if self.average == "geometric":
            return torch.exp((torch.log(fixings).sum(-1, keepdim=True) + torch.log(past).sum()) / count)
        return (fixings.sum(-1, keepdim=True) + past.sum()) / count
