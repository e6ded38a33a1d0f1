"""Dates as years from a valuation date, counted actual/365, and back."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.autograd import as_array
from torchfgmc._common.checks import as_finite
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.calendar import Calendar, as_calendar
from torchfgmc.calendars.dates import Time, TimeRule, Times, as_fraction, as_moment, as_zone, has_dates, zone_name
from torchfgmc.calendars.grids import SAME_TIME, as_grid, unrounded

DAY, HOUR, QUARTER_HOUR = 1 / 365, 1 / 8760, 1 / 35040  # in years
_YEAR = datetime.timedelta(days=365)
_PLAIN_CALENDAR = Calendar()


class Timeline:
    """A valuation date and a calendar.

    Attributes:
        origin: The valuation date, in the calendar's time zone if there is one; None if there is no date.
        zone: That zone, or else the valuation date's own.
    """

    def __init__(self, valuation_date: Time | None = None, calendar: Calendar | str | None = None) -> None:
        self.valuation_date = valuation_date
        self.calendar = as_calendar(calendar) or _PLAIN_CALENDAR
        origin = None if valuation_date is None else as_moment(valuation_date, "valuation_date")
        if origin is not None and self.calendar.timezone:
            zone = as_zone(self.calendar.timezone)
            origin = origin.astimezone(zone) if origin.tzinfo else origin.replace(tzinfo=zone)
        self.origin = origin
        self.zone = None if origin is None else origin.tzinfo

    def _meaning(self) -> tuple[Any, ...]:
        return self.origin and self.origin.isoformat(), zone_name(self.zone), self.calendar

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Timeline) and self._meaning() == Timeline._meaning(other)

    def __hash__(self) -> int:
        return hash(self._meaning())

    def years(self, times: Any, name: str = "times", signed: bool = False) -> Tensor:
        """float64 on the CPU: ``[]`` for one time, ``[n]`` for several. Only ``signed`` lets a past date through."""
        if isinstance(times, TimeRule):
            return times.years_on(self, name)
        years = as_finite(name, self._unchecked_years(times, name)).to(CPU)
        if signed and has_dates(times):
            return years
        if has_dates(times) and (years < 0).any():
            fix = "Leave it out, or for an Asian put its price in past_fixings." if years.numel() > 1 else ""
            raise ValueError(
                f"{name} has {self.describe(years.min().item())}, which is before the valuation date "
                f"{self.describe(0.0)}. {fix or 'Give a later one, or an earlier valuation_date.'}"
            )
        return as_finite(name, years, constraints.nonnegative)

    def grid(self, times: Times | Time, name: str = "times") -> Tensor:
        """The same, checked to be a list of increasing times."""
        return as_grid(times if isinstance(times, Tensor) else self.years(times, name), name)

    def with_past(self, times: Times | Time, name: str = "times") -> Tensor:
        """As ``grid``, but dates before the valuation date are kept, as negative years."""
        if not has_dates(times):
            return self.grid(times, name)
        if isinstance(times, TimeRule):
            years = times.with_past(self, name)
        else:
            years = torch.atleast_1d(self.years(times, name, signed=True))
        years = torch.where(years.abs() < SAME_TIME, 0.0, years)
        as_grid(years - years.min().clamp(max=0) if years.numel() else years, name)
        return years

    def _unchecked_years(self, times: Any, name: str) -> Any:
        if isinstance(times, Tensor):
            return unrounded(times)
        kind = getattr(getattr(times, "dtype", None), "kind", None)
        if kind == "m" or isinstance(times, datetime.timedelta):
            return np.asarray(times, "timedelta64[us]") / np.timedelta64(_YEAR)
        if kind == "f":
            return unrounded(torch.from_numpy(np.array(times)))
        if kind == "M" and np.ndim(times):
            return self._years_of_array(times, name)
        if isinstance(times, str | np.datetime64):
            return self._years_of_date(times, name) if has_dates(times) else as_fraction(str(times))
        if isinstance(times, list | tuple | range) or (isinstance(times, Iterable) and kind in ("O", "U")):
            return [time if type(time) is float else self._unchecked_years(time, name) for time in times]
        return self._years_of_date(times, name) if has_dates(times) else times

    def _years_of_date(self, time: Any, name: str) -> float:
        moment = as_moment(time, name)
        origin = self.dated_origin(f"{name} has the date {time}")
        # A time without a zone is read in the other's. Converting to UTC counts the hours that really pass.
        zone = moment.tzinfo or origin.tzinfo or datetime.UTC
        later, earlier = (one.replace(tzinfo=one.tzinfo or zone).astimezone(datetime.UTC) for one in (moment, origin))
        return (later - earlier) / _YEAR

    def _years_of_array(self, times: Any, name: str) -> Any:
        """Of NumPy or pandas datetimes, from the years of the first."""
        if hasattr(times.dtype, "pyarrow_dtype"):  # whose zone NumPy would drop
            import pandas as pd

            times = pd.DatetimeIndex(list(times))
        is_aware = getattr(times.dtype, "tz", None) is not None
        stamps = times.to_numpy("datetime64[us]") if is_aware else np.asarray(times, "datetime64[us]")
        if np.isnat(stamps).any():
            raise ValueError(f"{name} has a missing date (NaT). Drop it.")
        if not stamps.size:
            return []
        first = self._years_of_date(next(iter(times)), name)
        if not is_aware:
            return self.from_wall_clock(stamps)
        return (np.timedelta64(first * _YEAR) + (stamps - stamps[0])) / np.timedelta64(_YEAR)

    def dated_origin(self, need: str) -> datetime.datetime:
        """``origin``, or an error that starts with ``need``."""
        if self.origin is None:
            raise ValueError(f"{need}, but there is no valuation_date to count from. Give the model one.")
        return self.origin

    def _start(self) -> np.datetime64:
        """In UTC if there is a zone."""
        origin = self.dated_origin("This depends on the calendar")
        return np.datetime64((origin.astimezone(datetime.UTC) if self.zone else origin).replace(tzinfo=None), "us")

    def wall_clock(self, years: Tensor) -> np.ndarray:
        """The local times, to the second, as NumPy datetimes."""
        stamps = self._stamps(years)
        if self.zone is None:
            return stamps
        import pandas as pd

        local = pd.DatetimeIndex(stamps.ravel(), tz="UTC").tz_convert(self.zone).tz_localize(None)
        return local.to_numpy("datetime64[s]").reshape(stamps.shape)

    def standard_clock(self, years: Tensor) -> np.ndarray:
        """The same without summer time."""
        if self.zone is None or self.origin is None:
            return self._stamps(years)
        offsets = [self.origin.replace(month=month, day=1).utcoffset() for month in (1, 7)]
        return self._stamps(years) + np.array(offsets, "timedelta64[s]").min()

    def _stamps(self, years: Tensor) -> np.ndarray:
        """In UTC, if there is a zone."""
        elapsed = np.round(as_array(years) * _YEAR.total_seconds()).astype("timedelta64[s]")
        return np.asarray(self._start().astype("datetime64[s]") + elapsed)

    def from_wall_clock(self, clock: np.ndarray) -> Tensor:
        """Years, negative for the past. A time that a clock change doubles is its first."""
        stamps = np.asarray(clock, "datetime64[us]")
        if self.zone is not None:
            import pandas as pd

            first = np.ones(stamps.size, bool)
            skipped = pd.Timedelta(hours=1)
            local = pd.DatetimeIndex(stamps.ravel()).tz_localize(self.zone, ambiguous=first, nonexistent=skipped)
            stamps = local.to_numpy("datetime64[us]").reshape(stamps.shape)
        return torch.from_numpy(np.asarray((stamps - self._start()) / np.timedelta64(_YEAR)))

    def day_numbers(self, years: Tensor) -> Tensor:
        """How many local midnights have passed by each time."""
        if self.origin is None:
            return torch.floor(years * 365 + 365 * SAME_TIME).long()
        days = self.wall_clock(years).astype("datetime64[D]") - np.datetime64(self.origin.date())
        return torch.from_numpy(np.asarray(days.astype(np.int64)))

    def day_starts(self, years: Tensor) -> Tensor:
        """The local midnight at or before each time, or 0 if that is past."""
        if self.origin is None:
            return self.day_numbers(years).to(torch.float64) / 365
        return self.from_wall_clock(self.wall_clock(years).astype("datetime64[D]")).clamp(min=0)

    def is_peak(self, years: Tensor) -> Tensor:
        self.dated_origin("Peak hours depend on the date")
        return torch.from_numpy(self.calendar.is_peak(self.wall_clock(years)))

    def stamps(self, years: Tensor) -> list[str]:
        """ISO dates, or if any is not at midnight, times with their offsets from UTC."""
        clock = self.wall_clock(years)
        if (clock == clock.astype("datetime64[D]")).all():
            return np.datetime_as_string(clock, "D").tolist()
        if self.zone is None:
            return np.datetime_as_string(clock, "s").tolist()
        start = self.dated_origin("This depends on the calendar").astimezone(datetime.UTC)
        seconds = (datetime.timedelta(seconds=round(year * _YEAR.total_seconds())) for year in years.tolist())
        return [(start + elapsed).astimezone(self.zone).isoformat() for elapsed in seconds]

    def month_names(self, years: Tensor) -> list[str]:
        """Such as '2027-03', or 'year 1, month 3' without a valuation date."""
        if self.origin is not None:
            return np.datetime_as_string(self.wall_clock(years), "M").tolist()
        months = (12 * years - 1e-9).floor().clamp(min=0).long().tolist()
        return [f"year {month // 12 + 1}, month {month % 12 + 1}" for month in months]

    def describe(self, year: float) -> str:
        """A time as a person would write it."""
        if self.origin is None or abs(year) > 200:
            return f"{year:.6g} years"
        minute = self.wall_clock(torch.tensor(year, dtype=torch.float64, device=CPU)).astype("datetime64[m]")
        return str(minute).removesuffix("T00:00")


def year_fractions(times: Times | Time, valuation_date: Time | None = None, name: str = "times") -> Tensor:
    """Years from ``valuation_date`` as float64 on the CPU: ``[]`` for one time, ``[n]`` for several.

    Numbers, and strings such as '1/12', are years already. Dates are ``datetime``, NumPy or pandas objects, or ISO
    strings. ``name`` is what errors call the times.

    Args:
        times: One time or several.
        valuation_date: The date that counts as 0. It is needed only for dates.
        name: For errors.

    >>> year_fractions(["2027-03-15", 0.5], valuation_date="2027-01-01").tolist()
    [0.2, 0.5]
    """
    return Timeline(valuation_date).years(times, name)
