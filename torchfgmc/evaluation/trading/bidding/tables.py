"""A history as tables by local day and time of day. A row holds nothing of a later day."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchfgmc.calendars import Calendar

HOURS, QUARTERS = 24, 96
_NEWEST_RAMP = 0.1  # the weight of the last day in the running mean of the shapes within hours


class AuctionTables:
    """A price, and forecasts that are known before its auction. Each has an index of local times without a zone.

    Attributes:
        prices: ``[days, 24]``. A missing hour is filled from the rest of its day, and a missing day is NaN.
        ahead: The same of each forecast, by name.
        weekdays: ``[days]``, with a holiday as a Sunday.
    """

    def __init__(
        self, prices: pd.Series, ahead: Sequence[pd.Series], days: pd.DatetimeIndex, calendar: Calendar
    ) -> None:
        self.days = days
        self.weekdays = calendar.working_weekday(days.to_numpy())
        self.prices = self._table(prices, HOURS)
        self.ahead = {str(series.name): self._table(series, HOURS) for series in ahead}
        self._quarters = self._table(prices, QUARTERS)
        self._is_split = days.isin(prices.dropna().loc[lambda known: known.index.minute > 0].index.normalize())

    def _cells(self, clock: pd.DatetimeIndex, n_slots: int) -> tuple[np.ndarray, np.ndarray]:
        slots = (60 * clock.hour + clock.minute) * n_slots // (60 * HOURS)
        return (clock.normalize() - self.days[0]).days.to_numpy(), slots.to_numpy()

    def _table(self, series: pd.Series, n_slots: int) -> np.ndarray:
        series = series.astype(float).dropna()
        means = series.groupby(list(self._cells(series.index, n_slots))).mean().unstack()
        table = means.reindex(index=range(len(self.days)), columns=range(n_slots)).astype(float)
        return table.ffill(axis=1).bfill(axis=1).to_numpy()

    def at(self, hourly: np.ndarray, clock: pd.DatetimeIndex) -> np.ndarray:
        """``[times]`` from ``[days, 24]``."""
        return hourly[self._cells(clock, HOURS)]

    def over(self, forecasts: np.ndarray, clock: pd.DatetimeIndex, hours: np.ndarray) -> np.ndarray:
        """The means over some periods, within the day that each starts in, of forecasts ``[days, 24]``.

        Within an hour they lean towards its neighbours, and have what else recent quarter-hours had.
        """
        left = np.where(self._is_split[:, None], self._quarters - _ramped(self.prices), np.nan)
        fine = _ramped(forecasts) + np.nan_to_num(earlier_mean(left, _NEWEST_RAMP))
        sums = np.pad(fine, ((0, 0), (1, 0))).cumsum(1)
        rows, firsts = self._cells(clock, QUARTERS)
        ends = (firsts + np.ceil(4 * hours).astype(int)).clip(max=QUARTERS)
        return (sums[rows, ends] - sums[rows, firsts]) / (ends - firsts)


def earlier_mean(values: np.ndarray, newest: float) -> np.ndarray:
    """``[days, columns]``: the running mean of the days before each, in which the last has the weight ``newest``."""
    return pd.DataFrame(values).ewm(alpha=newest, ignore_na=True).mean().shift().to_numpy()


def _ramped(hourly: np.ndarray) -> np.ndarray:
    """``[days, 96]``, with the same mean in each hour."""
    slopes = np.gradient(hourly, axis=1)
    return (hourly[..., None] + slopes[..., None] * (np.arange(4) - 1.5) / 4).reshape(-1, QUARTERS)
