"""A market's time zone, holidays and peak hours."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from torchfgmc.calendars.dates import Time, as_day, as_zone

SATURDAY, SUNDAY = 5, 6


@dataclass(frozen=True)
class Calendar:
    """The clock of a market.

    Args:
        timezone: A name such as 'Europe/Berlin'. Dates without a zone are then read in it, and a day has the 23, 24
            or 25 hours that really pass.
        holidays: A code of the ``holidays`` package, such as 'DE', 'DE-BY' or 'NYSE', or a list of dates.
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
            _public_holidays(self.holidays, 2000, 2000)
        elif self.holidays is not None:
            vars(self)["holidays"] = tuple(sorted({as_day(day, "holidays") for day in self.holidays}))
        hours = np.asarray(self.peak_hours)
        days = np.asarray(self.peak_days)
        if hours.shape != (2,) or hours.dtype.kind not in "if" or not 0 <= hours[0] < hours[1] <= 24 or any(hours % 1):
            raise ValueError(f"peak_hours must be two whole hours such as (8, 20), but got {self.peak_hours!r}.")
        if days.ndim != 1 or days.dtype.kind != "i" or not set(days) <= set(range(7)):
            raise ValueError(f"peak_days must be a list of days from 0 (Monday) to 6, but got {self.peak_days!r}.")
        vars(self).update(peak_hours=tuple(hours.tolist()), peak_days=tuple(days.tolist()))

    def holidays_between(self, first: np.datetime64, last: np.datetime64) -> np.ndarray:
        """As NumPy days. There may be some outside the span too."""
        days = self.holidays or ()
        if isinstance(days, str):
            days = _public_holidays(
                days, *(int(day.astype("datetime64[Y]").astype(int)) + 1970 for day in (first, last))
            )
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


def weekday_of(clock: np.ndarray) -> np.ndarray:
    return (clock.astype("datetime64[D]").astype(np.int64) + 3) % 7  # NumPy counts from a Thursday


def hour_of(clock: np.ndarray) -> np.ndarray:
    """Since midnight by the clock, with its fraction."""
    return (clock - clock.astype("datetime64[D]")) / np.timedelta64(1, "h")


def month_of(clock: np.ndarray) -> np.ndarray:
    """With January as 0."""
    return clock.astype("datetime64[M]").astype(np.int64) % 12


@lru_cache(maxsize=64)
def _public_holidays(code: str, first_year: int, last_year: int) -> tuple[datetime.date, ...]:
    import holidays  # it takes a moment to load

    place, _, region = code.upper().partition("-")
    years = range(first_year, last_year + 1)
    find = holidays.financial_holidays if place in holidays.list_supported_financial() else holidays.country_holidays
    try:
        return tuple(find(place, subdiv=region or None, years=years))
    except (NotImplementedError, TypeError):
        raise ValueError(
            f"holidays must be the code of a country or an exchange, such as 'DE', 'DE-BY' or 'NYSE', or a list of "
            f"dates, but got {code!r}."
        ) from None
