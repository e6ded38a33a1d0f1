"""Prices that are fixed once a month."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from torch.distributions import constraints

from torchfgmc._common.checks import as_number, check_choice
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.market.underlyings import Future


class IndexFixing(NamedTuple):
    future: Future | None  # None if the price is known already
    time: float


@dataclass(frozen=True)
class MonthlyIndex:
    """A price that is fixed at the start of each month and holds through it, for a swing's ``strike_index``.

    Args:
        fixing: 'month_ahead' is the price of the month's own future as the month starts. 'last_month' is the mean spot
            of the month before.
        commodity: Which price of a ``MultiCommodityModel``.
        known: The index of a month that has begun by the valuation date.
        month_so_far: For 'last_month', the mean spot of that month up to the valuation date.

    >>> import torchfgmc as fg
    >>> swing = fg.Swing(0.0, fg.Schedule.of("Q1-27", "day"), max_rights=30, strike_index=fg.MonthlyIndex())
    """

    fixing: Literal["month_ahead", "last_month"] = "month_ahead"
    commodity: str | None = None
    known: float | None = None
    month_so_far: float | None = None

    def __post_init__(self) -> None:
        check_choice("fixing", self.fixing, ("month_ahead", "last_month"))
        for name in "known", "month_so_far":
            if getattr(self, name) is not None:
                as_number(name, getattr(self, name), constraints.real)

    def fixing_of(self, month: np.datetime64, timeline: Timeline) -> IndexFixing:
        time = timeline.from_wall_clock(np.array([month.astype("datetime64[D]")])).item()
        delivery = month - (self.fixing == "last_month")
        period = f"{delivery}-01", f"{delivery + 1}-01"
        if time < 0 or (time == 0 and delivery < month):
            if self.known is None:
                raise ValueError(f"The index of {month} was fixed before the valuation date. Give it as known=.")
            return IndexFixing(None, 0.0)
        if timeline.from_wall_clock(np.array([delivery.astype("datetime64[D]")])).item() >= 0:
            return IndexFixing(Future(*period, self.commodity), time)
        if self.month_so_far is None:
            raise ValueError(
                f"The index of {month} is the mean spot of {delivery}, which has begun. Give month_so_far=."
            )
        return IndexFixing(Future(*period, self.commodity, delivered_price=self.month_so_far), time)
