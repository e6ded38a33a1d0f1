"""A user's own payoff."""

from collections.abc import Callable, Sequence

from torch import Tensor

from torchfgmc.calendars.dates import Times
from torchfgmc.calendars.payments import Payment
from torchfgmc.contracts.base import PathContract, Step, unit_step
from torchfgmc.market.underlyings import Underlying


class CustomPayoff(PathContract):
    """Pays ``function(*prices)`` at the last of ``times``.

    Args:
        function: Takes one ``[..., paths, times]`` tensor for each underlying, and gives ``[..., paths]``.
        times: When the prices are fixed, in years or as dates.
        underlyings: Which prices; by default, the spot.
        continuous: A promise that the payoff has no jumps in the prices, which allows pathwise gradients. Without it,
            ``greeks`` uses differences and ``price`` refuses to be differentiated.
        payment_date: A later time to pay at, or a ``PaymentLag``.

    >>> import torch
    >>> lookback = CustomPayoff(lambda s: s.amax(-1) - s[..., -1], times=[0.5, 1.0], continuous=True)
    >>> lookback.payoff(torch.tensor([[35.0, 33.0]])).tolist()
    [2.0]
    """

    marks_its_jumps = False

    def __init__(
        self,
        function: Callable[..., Tensor],
        times: Times,
        underlyings: list[Underlying] | None = None,
        continuous: bool = False,
        *,
        payment_date: Payment = None,
    ) -> None:
        if not callable(function):
            raise ValueError(f"function must be callable, but got {function!r}.")
        self.set_fixings(times, underlyings or [None])
        self.function, self.continuous = function, continuous
        self.payment_date = payment_date
        self.is_continuous = continuous

    def cash_flows(self, prices: Sequence[Tensor], step: Step = unit_step) -> Tensor:
        # Copies, since a function that works in place would otherwise change what other contracts see.
        cash = self.function(*(price.clone() for price in prices))
        if not isinstance(cash, Tensor) or cash.shape != prices[0].shape[:-1]:
            got = list(cash.shape) if isinstance(cash, Tensor) else type(cash).__name__
            raise ValueError(
                f"function must give shape {list(prices[0].shape[:-1])}, one payoff a path, but gave {got}. "
                "Reduce over the last dimension, which is time."
            )
        return cash.to(prices[0].dtype)[..., None, None]
