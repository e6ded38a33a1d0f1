"""When a contract pays."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, has_dated_index
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.timeline import DAY, Timeline

_LONGEST_WAIT = 3.0  # years after the last fixing


@dataclass(frozen=True)
class PaymentLag:
    """A rule for a contract's ``payment_date``. From each fixing it moves on by its arguments, in their order here.

    Args:
        months: Calendar months.
        day: To this day of that month, or its last if the month is shorter.
        days: Calendar days.
        business_days: Weekdays that are no holidays of the model's calendar.

    >>> import torchfgmc as fg
    >>> strip = fg.OptionStrip(30.0, fg.Schedule.of("Jan-27", "day"), payment_date=PaymentLag(months=1, day=20))
    """

    days: int = 0
    months: int = 0
    day: int | None = None
    business_days: int = 0

    def __post_init__(self) -> None:
        for name in "days", "months", "business_days":
            vars(self)[name] = as_count(name, getattr(self, name), 0)
        if max(self.days, self.business_days, 30 * self.months) > 365 * _LONGEST_WAIT:
            raise ValueError(f"A lag is at most {_LONGEST_WAIT:g} years, but got {self!r}.")
        if self.day is not None and as_count("day", self.day) > 31:
            raise ValueError(f"day must be a day of the month, from 1 to 31, but got {self.day!r}.")

    def after(self, due: Tensor, timeline: Timeline) -> Tensor:
        if not (self.months or self.day or self.business_days):
            return due + self.days * DAY
        timeline.dated_origin(f"{self!r} depends on the date")
        dates = timeline.wall_clock(due).astype("datetime64[D]")
        month = dates.astype("datetime64[M]")
        into_month = dates - month if self.day is None else np.timedelta64(int(self.day) - 1, "D")
        month = month + self.months
        paid = (
            np.minimum(month.astype("datetime64[D]") + into_month, (month + 1).astype("datetime64[D]") - 1) + self.days
        )
        if self.business_days:
            closed = timeline.calendar.holidays_between(paid.min(), paid.max() + 2 * self.business_days + 14)
            paid = np.busday_offset(paid, self.business_days, roll="backward", holidays=closed)
        return timeline.from_wall_clock(paid)


Payment = Time | Times | PaymentLag | None


def payment_times(payment: Payment, due: Tensor, timeline: Timeline) -> Tensor:
    """Years like ``due``, the fixings that the payments are for."""
    if payment is None:
        return due
    if has_dated_index(payment):
        payment = payment.sort_index()  # type: ignore[union-attr]
    paid = payment.after(due, timeline) if isinstance(payment, PaymentLag) else timeline.years(payment, "payment_date")
    if paid.shape not in ((), (1,), due.shape):
        raise ValueError(f"payment_date must be one time, or one for each of {len(due)} payments, but has {len(paid)}.")
    paid = paid.expand_as(due)
    early = (paid < timeline.day_starts(due) - 1e-9).nonzero()
    if len(early):
        at = int(early[0])
        raise ValueError(
            f"payment_date is {timeline.describe(paid[at].item())}, before the fixing at "
            f"{timeline.describe(due[at].item())}. Give a later time, or a PaymentLag that counts from the fixing."
        )
    if paid.max() > due.max() + _LONGEST_WAIT + 0.1:
        raise ValueError(
            f"payment_date is {paid.max():g} years from today, long after the last fixing. For a number of days after "
            "it, use PaymentLag(days=...)."
        )
    return torch.maximum(paid, due)
