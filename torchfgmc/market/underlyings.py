"""The prices that a contract can refer to, or a hedge can trade."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchfgmc._common.checks import as_count
from torchfgmc.calendars.dates import Time, year_fractions
from torchfgmc.calendars.labels import delivery_period

_MOST_DELIVERIES = 100_000


class Underlying(ABC):
    """A price along a path. ``commodity`` names one of a ``MultiCommodityModel``'s."""

    commodity: str | None

    @abstractmethod
    def _deliveries(self, valuation_date: Time | None) -> Tensor | None:
        """The times, in years, over which its delivery is averaged; None for delivery at once."""

    def __repr__(self) -> str:
        terms = ", ".join(f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({terms})"


class Spot(Underlying):
    """The price for delivery at once.

    >>> Spot("gas")
    Spot(commodity='gas')
    """

    def __init__(self, commodity: str | None = None) -> None:
        self.commodity = commodity

    def _deliveries(self, valuation_date: Time | None) -> None:
        return None


class Forward(Underlying):
    """F(t, T), the price for delivery at ``maturity`` (years or a date). After that it stays at the spot of then.

    >>> Forward(0.5)
    Forward(maturity=0.5)
    """

    def __init__(self, maturity: Time, commodity: str | None = None) -> None:
        self.maturity, self.commodity = maturity, commodity

    def _deliveries(self, valuation_date: Time | None) -> Tensor:
        return year_fractions(self.maturity, valuation_date, "maturity").reshape(1)


class Future(Underlying):
    """The mean forward for delivery from ``start`` up to, but not including, ``end``.

    ``start`` alone may be a label such as 'Jan-27' or 'Q1 2027'. Delivery is daily, or in ``steps`` equal parts.
    During delivery, the parts that are past count at their spot prices.

    >>> Future("Jan-27")
    Future(start='Jan-27')
    """

    def __init__(
        self, start: Time, end: Time | None = None, commodity: str | None = None, steps: int | None = None
    ) -> None:
        self.start, self.end, self.commodity = start, end, commodity
        self.steps = None if steps is None else as_count("steps", steps)
        self._period()

    def _period(self) -> tuple[Time, Time]:
        if self.end is not None:
            return self.start, self.end
        if not isinstance(self.start, str):
            raise ValueError(f"Future needs an end, or a label such as 'Jan-27', but got only start={self.start!r}.")
        return delivery_period(self.start)

    def _deliveries(self, valuation_date: Time | None) -> Tensor:
        first, last = self._period()
        start, end = year_fractions(first, valuation_date, "start"), year_fractions(last, valuation_date, "end")
        if end <= start:
            raise ValueError(f"A future's end must come after its start, but got start={first!r} and end={last!r}.")
        steps = self.steps or max(round(365 * (end - start).item()), 1)
        if steps > _MOST_DELIVERIES:
            raise ValueError(f"A future has at most {_MOST_DELIVERIES:,} deliveries, but got {steps:,}. Lower steps.")
        return start + (end - start) * torch.arange(steps, dtype=torch.float64, device=start.device) / steps
