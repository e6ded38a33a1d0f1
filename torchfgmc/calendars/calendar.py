"""A market's time zone, holidays and peak hours."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfgmc.calendars.dates import Time, as_day, as_zone
from torchfgmc.calendars.holiday_codes import holidays_of

SATURDAY, SUNDAY = 5, 6
MARKETS: dict[str, dict[str, Any]] = {
    "NERC": {"timezone": "America/New_York", "holidays": "NERC", "peak_hours": (7, 23)},
    "NERC-Central": {"timezone": "America/Chicago", "holidays": "NERC", "peak_hours": (6, 22)},
    "NERC-West": {"timezone": "America/Los_Angeles", "holidays": "NERC", "peak_hours": (6, 22), "peak_days": range(6)},
    "GB": {"timezone": "Europe/London", "holidays": "GB", "peak_hours": (7, 19), "peak_on_holidays": True},
}


@dataclass(frozen=True)
class Calendar:
    """The clock of a market.

    Args:
        timezone: A name such as 'Europe/Berlin'. Dates without a zone are then read in it, and a day has the 23, 24
            or 25 hours that really pass.
        holidays: A code of the ``holidays`` package, such as 'DE', 'BE-Flemish' or 'NYSE', or a list of dates.
            'NERC' has the six of North American power, and 'GB' those of England and Wales.
        peak_hours: The local hour at which peak load starts, and the one at which it ends.
        peak_days: The days of the week that have peak hours, with Monday as 0.
        peak_on_holidays: Whether a holiday on such a day keeps them, as it does at the EEX.

    >>> import torchfgmc as fg
    >>> calendar = fg.Calendar("Europe/Berlin", holidays="DE")
    >>> model = fg.SpotModel(fg.GaussianOU(4, 1), 80.0, valuation_date="2027-01-01", calendar=calendar)
    >>> model.simulate(fg.Schedule.of("Mar-27", every="hour"), n_paths=1).shape
    torch.Size([1, 743])
    """

    timezone: str | None = None
    holidays: str | Sequence[Time] | None = None
    peak_hours: Sequence[float] = (8, 20)
    peak_days: Sequence[int] = (0, 1, 2, 3, 4)
    peak_on_holidays: bool = False

    def __post_init__(self) -> None:
        if self.timezone is not None:
            as_zone(self.timezone)
        if isinstance(self.holidays, str):
            holidays_of(self.holidays, 2000, 2000)
        elif self.holidays is not None:
            vars(self)["holidays"] = tuple(sorted({as_day(day, "holidays") for day in self.holidays}))
        hours = np.asarray(self.peak_hours)
        days = np.asarray(self.peak_days)
        if hours.shape != (2,) or hours.dtype.kind not in "if" or not 0 <= hours[0] < hours[1] <= 24 or any(hours % 1):
            raise ValueError(f"peak_hours must be two whole hours such as (8, 20), but got {self.peak_hours!r}.")
        if days.ndim != 1 or days.dtype.kind != "i" or not set(days) <= set(range(7)):
            raise ValueError(f"peak_days must be a list of days from 0 (Monday) to 6, but got {self.peak_days!r}.")
        vars(self).update(peak_hours=tuple(hours.tolist()), peak_days=tuple(days.tolist()))

    @classmethod
    def named(cls, name: str) -> "Calendar":
        """A power market's time zone, holidays and peak hours. Any ``calendar`` argument also takes the bare name.

        Args:
            name: 'NERC' has weekdays from 7 to 23 in Eastern time, and 'NERC-Central' from 6 to 22 in Central time.
                'NERC-West' has Monday to Saturday from 6 to 22 in Pacific time. 'GB' has weekdays from 7 to 19 in
                London, bank holidays included.

        >>> Calendar.named("NERC").peak_hours
        (7, 23)
        """
        for known, terms in MARKETS.items():
            if known.lower() == str(name).lower():
                return cls(**terms)
        raise ValueError(f"A calendar's name must be one of {', '.join(MARKETS)}, but got {name!r:.60}.")

    def holidays_between(self, first: np.datetime64, last: np.datetime64) -> np.ndarray:
        """As NumPy days. There may be some outside the span too."""
        days = self.holidays or ()
        if isinstance(days, str):
            days = holidays_of(days, *(int(day.astype("datetime64[Y]").astype(int)) + 1970 for day in (first, last)))
        return np.array(days, "datetime64[D]")

    def is_holiday(self, clock: np.ndarray) -> np.ndarray:
        """For local times, as NumPy datetimes."""
        days = clock.astype("datetime64[D]")
        if not self.holidays or not days.size:
            return np.zeros(days.shape, bool)
        return np.isin(days, self.holidays_between(days.min(), days.max()))

    def working_weekday(self, clock: np.ndarray) -> np.ndarray:
        """The day of the week, with Monday as 0 and a holiday as a Sunday."""
        return np.where(self.is_holiday(clock), SUNDAY, weekday_of(clock))

    def is_peak(self, clock: np.ndarray) -> np.ndarray:
        hour = hour_of(clock)
        is_peak = (
            np.isin(weekday_of(clock), self.peak_days) & (self.peak_hours[0] <= hour) & (hour < self.peak_hours[1])
        )
        return is_peak if self.peak_on_holidays else is_peak & ~self.is_holiday(clock)


def as_calendar(calendar: Calendar | str | None) -> Calendar | None:
    """A text is a name for ``Calendar.named``."""
    if isinstance(calendar, Calendar | None):
        return calendar
    if isinstance(calendar, str) and calendar.lower() in map(str.lower, MARKETS):
        return Calendar.named(calendar)
    raise ValueError(
        f"calendar must be a Calendar, such as Calendar('Europe/Berlin', 'DE'), or one of {', '.join(MARKETS)}, "
        f"but got {calendar!r:.60}."
    )


def weekday_of(clock: np.ndarray) -> np.ndarray:
    return (clock.astype("datetime64[D]").astype(np.int64) + 3) % 7  # NumPy counts from a Thursday


def hour_of(clock: np.ndarray) -> np.ndarray:
    """Since midnight by the clock, with its fraction."""
    return (clock - clock.astype("datetime64[D]")) / np.timedelta64(1, "h")


def month_of(clock: np.ndarray) -> np.ndarray:
    """With January as 0."""
    return clock.astype("datetime64[M]").astype(np.int64) % 12
