"""The choices that a user makes for a fit to history."""

import math
from typing import Literal, NamedTuple

import pandas as pd

from torchfgmc.calendars import Calendar


class FitSettings(NamedTuple):
    """As ``calibrate`` describes them, checked. A seasonal option of None is for the data to decide."""

    average: Literal["day"] | None = None
    trend: bool | None = None
    yearly: int | None = None
    weekly: bool | None = None
    daily: bool | None = None
    tick: float | None = None
    min_tail_rate: float = 2.1
    horizon: float = 3.0
    rate: float = 0.0
    calendar: Calendar | None = None
    progress: bool = False

    def curve_dates(self, last: pd.Timestamp, step: pd.Timedelta) -> pd.DatetimeIndex:
        """From the last price to the horizon."""
        days = math.ceil(365.25 * self.horizon)  # with the leap days, so that the same date that year is covered
        return pd.date_range(last, periods=days * (pd.Timedelta(days=1) // step) + 1, freq=step)
