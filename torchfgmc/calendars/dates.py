"""Single dates, as users write them and as we store them."""

import datetime
import re
import zoneinfo
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor

Time = float | str | datetime.date


class TimeRule(ABC):
    """Times that are worked out once the valuation date and the calendar are known."""

    @property
    @abstractmethod
    def has_dates(self) -> bool:
        """Whether it needs a valuation date."""

    @abstractmethod
    def years_on(self, timeline: Any, name: str) -> Tensor:
        """The times under a ``Timeline``. Errors call them ``name``."""

    def with_past(self, timeline: Any, name: str) -> Tensor:
        """The same, with those before the valuation date as negative years."""
        return self.years_on(timeline, name)


Times = list[Time] | list[float] | Tensor | TimeRule


def has_dates(times: Any) -> bool:
    if isinstance(times, TimeRule):
        return times.has_dates
    if isinstance(times, list | tuple):
        return any(type(time) is not float and has_dates(time) for time in times)
    if isinstance(times, str):
        return as_fraction(times) is None
    is_period = hasattr(times, "start_time")
    return is_period or isinstance(times, datetime.date) or getattr(getattr(times, "dtype", None), "kind", "f") in "MOU"


def as_fraction(text: str) -> float | None:
    """The number that a text such as '0.5' or '30/365' stands for; None for one that is more likely a date."""
    numerator, _, denominator = text.partition("/")
    is_month = numerator.isdigit() and int(numerator) <= 12 and re.fullmatch(r"(19|20)\d\d", denominator)
    if is_month or re.fullmatch(r"(19|20)\d{6}", text):
        return None
    try:
        return float(numerator) / float(denominator or 1)
    except (ValueError, ZeroDivisionError):
        return None


def as_zone(name: Any) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise ValueError(f"timezone must be a name such as 'Europe/Berlin', but got {name!r}.") from None


def zone_name(zone: datetime.tzinfo | None) -> str | None:
    """None for a fixed offset, which has no name and no clock changes."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def as_moment(time: Any, name: str) -> datetime.datetime:
    """A plain datetime from a date of any kind. A pandas period stands for its start."""
    try:
        time = getattr(time, "start_time", time)
        if isinstance(time, np.datetime64):
            time = time.astype("datetime64[us]").item()
        if isinstance(time, str):
            return _parsed(time.strip())
        if not isinstance(time, datetime.datetime):
            return datetime.datetime.combine(time, datetime.time())
        moment = datetime.datetime.combine(time.date(), time.timetz())
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} has {time!r}, which is not a date. Write it as 2027-01-31 or 2027-01-31T18:00."
        ) from None
    # A zone from pytz is stuck at one offset.
    return moment.astimezone(as_zone(moment.tzinfo.zone)) if hasattr(moment.tzinfo, "zone") else moment  # type: ignore[union-attr]


def _parsed(text: str) -> datetime.datetime:
    stamp, bracket, rest = text.partition("[")
    moment = datetime.datetime.fromisoformat(stamp)
    if not bracket:
        return moment
    zone = as_zone(rest.removesuffix("]"))
    return moment.astimezone(zone) if moment.tzinfo else moment.replace(tzinfo=zone)


def to_text(moment: datetime.date) -> str:
    """ISO text that keeps a named time zone, in brackets as RFC 9557 has it."""
    zone = zone_name(getattr(moment, "tzinfo", None))
    return moment.isoformat() + (f"[{zone}]" if zone and zone != "UTC" else "")


def as_day(time: Time, name: str) -> datetime.date:
    return as_moment(time, name).date()
