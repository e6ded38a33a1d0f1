"""The prices that a contract can refer to, or a hedge can trade."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.autograd import as_array
from torchfgmc._common.checks import as_count, as_number, check_choice
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.days import is_plain_date
from torchfgmc.calendars.labels import delivery_period, needs_today
from torchfgmc.calendars.periods import LENGTHS, Every, Load, check_load, equal_parts, parts_of
from torchfgmc.calendars.timeline import DAY, QUARTER_HOUR, Timeline

_MOST_DELIVERIES = 110_000  # three years of quarter-hours


class Deliveries(NamedTuple):
    """A price is ``fixed`` plus the weighted sum of the prices of its deliveries. The tensors are ``[deliveries]``."""

    starts: Tensor  # in years
    lengths: Tensor  # 0 for delivery at an instant
    weights: Tensor
    fixed: float = 0.0  # the share of what was delivered before today
    load: Load = "base"


class Underlying(ABC):
    """A price along a path. ``commodity`` names one of a ``MultiCommodityModel``'s.

    >>> import torchfgmc as fg
    >>> isinstance(fg.Future("Jan-27", commodity="gas"), fg.Underlying)
    True
    """

    commodity: str | None

    @abstractmethod
    def deliveries(self, timeline: Timeline, resolution: float) -> Deliveries | None:
        """What it delivers, in parts of ``resolution`` years unless it has its own; None for delivery at once."""

    def key(self, timeline: Timeline) -> Hashable:
        """Equal for underlyings that have the same price."""
        deliveries = self.deliveries(timeline, DAY)
        if deliveries is None:
            return self.commodity, None
        return self.commodity, *(as_array(part).tobytes() for part in deliveries[:3]), deliveries.fixed

    def __repr__(self) -> str:
        terms = ", ".join(f"{name}={value!r}" for name, value in vars(self).items() if not _is_default(name, value))
        return f"{type(self).__name__}({terms})"


def _is_default(name: str, value: object) -> bool:
    return value is None or (name == "load" and value == "base")


class Spot(Underlying):
    """The price for delivery at once.

    Args:
        commodity: Which price of a ``MultiCommodityModel``.

    >>> Spot("gas")
    Spot(commodity='gas')
    """

    def __init__(self, commodity: str | None = None) -> None:
        self.commodity = commodity

    def deliveries(self, timeline: Timeline, resolution: float) -> None:
        return None


class Forward(Underlying):
    """F(t, T), the price for delivery at ``maturity`` (years or a date). After that it stays at the spot of then.

    Args:
        maturity: In years, or a date. Where prices vary within the day, a date without a time of day is all of it.
        commodity: Which price of a ``MultiCommodityModel``.

    >>> Forward(0.5)
    Forward(maturity=0.5)
    """

    def __init__(self, maturity: Time, commodity: str | None = None) -> None:
        self.maturity, self.commodity = maturity, commodity

    def deliveries(self, timeline: Timeline, resolution: float) -> Deliveries:
        years = timeline.grid(self.maturity, "maturity")
        if len(years) != 1:
            raise ValueError(f"A Forward has one maturity, but got {self.maturity!r:.80}. For a period, use a Future.")
        return Deliveries(years, torch.zeros_like(years), torch.ones_like(years))

    def key(self, timeline: Timeline) -> Hashable:
        return super().key(timeline), is_plain_date(self.maturity)


class Future(Underlying):
    """The mean forward for delivery from ``start`` up to, but not including, ``end``.

    It is a mean over days, or over hours or quarter-hours where the model's curve or loadings vary that finely. Along a
    path, the parts that are past count at their spot prices.

    Args:
        start: Years or a date, or alone a label such as 'Jan-27', 'Q1 2027', 'Wk18-2027' or 'BOM'.
        end: Years or a date.
        commodity: Which price of a ``MultiCommodityModel``.
        steps: Deliver in this many equal parts instead.
        load: 'base' for all hours, or the 'peak' or 'offpeak' hours of the model's calendar.
        every: Deliver by the 'day', 'hour' or 'quarter_hour', whatever the model is.
        delivered_price: For a future in delivery, the mean price of what it has delivered so far. Without it, the
            future stands for what is left of its period.

    >>> Future("Jun-27", load="peak")
    Future(start='Jun-27', load='peak')
    """

    def __init__(
        self,
        start: Time,
        end: Time | None = None,
        commodity: str | None = None,
        steps: int | None = None,
        *,
        load: Load = "base",
        every: Every | None = None,
        delivered_price: float | None = None,
    ) -> None:
        self.start, self.end, self.commodity = start, end, commodity
        self.steps = None if steps is None else as_count("steps", steps)
        self.load, self.every, self.delivered_price = load, every, delivered_price
        self._check()

    def _check(self) -> None:
        check_load(self.load)
        check_choice("every", self.every, (None, *LENGTHS))
        if self.steps is not None and (self.every is not None or self.load != "base"):
            raise ValueError("steps cuts the whole period into equal parts, so it goes with neither load nor every.")
        if self.delivered_price is not None:
            as_number("delivered_price", self.delivered_price, constraints.real)
        if self.end is None and not isinstance(self.start, str):
            raise ValueError(f"Future needs an end, or a label such as 'Jan-27', but got only start={self.start!r}.")
        if self.end is None and not needs_today(str(self.start)):
            delivery_period(str(self.start))

    def _span(self, timeline: Timeline) -> tuple[float, float]:
        first, last = self.start, self.end
        if last is None:
            first, last = delivery_period(str(first), timeline.dated_origin(f"{self!r} is for dates").date())
        start = timeline.years(first, "start", signed=True).item()
        end = timeline.years(last, "end", signed=True).item()
        if end <= start:
            raise ValueError(f"A future's end must come after its start, but got start={first!r} and end={last!r}.")
        return start, end

    def deliveries(self, timeline: Timeline, resolution: float) -> Deliveries:
        self._check()
        start, end = self._span(timeline)
        length = LENGTHS[self.every] if self.every else max(resolution, QUARTER_HOUR)
        count = self.steps or round((end - start) / min(length, DAY))
        if count > _MOST_DELIVERIES:
            raise ValueError(
                f"A future has at most {_MOST_DELIVERIES:,} deliveries, but {self!r} has {count:,}. Lower steps, or "
                "give a longer every."
            )
        whole = equal_parts(start, end, self.steps) if self.steps else parts_of(start, end, length, timeline, self.load)
        left = whole.to_come()
        if not len(left.starts):
            raise ValueError(
                f"{self!r} has nothing left to deliver on the valuation date {timeline.describe(0.0)}. Give a later "
                "period, or an earlier valuation_date."
            )
        weights = left.lengths / left.lengths.sum()
        if self.delivered_price is None:
            return Deliveries(left.starts, left.lengths, weights, 0.0, self.load)
        share = (left.lengths.sum() / whole.lengths.sum()).item()
        return Deliveries(
            left.starts, left.lengths, share * weights, (1 - share) * float(self.delivered_price), self.load
        )

    def key(self, timeline: Timeline) -> Hashable:
        return super().key(timeline), self.steps, self.every
