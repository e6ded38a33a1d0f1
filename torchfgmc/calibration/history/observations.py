"""A price history, checked and laid out as transitions, with the user's choices for its fit."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calendars import Calendar
from torchfgmc.calendars.dates import to_text
from torchfgmc.calibration.history.padding import without_padding
from torchfgmc.market.links import MODEL_LINKS, Form, Link

DAY = pd.Timedelta(days=1)
YEAR = 365 * DAY
_FEWEST_PRICES, _MOST_PRICES = 60, 200_000
_MOST_STEPS = 24  # each length of step costs a table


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
    volumes: Mapping[str, Any] = {}  # each one's capacity, or None


@dataclass(frozen=True)
class Observations:
    """Transition i runs from price ``ends[i] - 1`` to price ``ends[i]``, and lasts ``steps[rows[i]]`` years.

    Of a table, these are the leading series', which has that ``name``, and ``table`` has those of every column.
    """

    prices: pd.Series
    form: Form
    tick: float
    years: np.ndarray  # since the first price
    ends: np.ndarray
    rows: np.ndarray
    steps: np.ndarray  # the most common first
    notes: list[str]
    settings: FitSettings
    name: str | None = None
    table: "dict[str, Observations] | None" = None

    @property
    def link(self) -> Link:
        return MODEL_LINKS[self.form]

    @property
    def series(self) -> "Mapping[Any, Observations]":
        return self.table or {None: self}

    @property
    def history(self) -> Any:
        """The prices, or a DataFrame of all the series, in which a daily one stands at its midnights."""
        if self.table is None:
            return self.prices
        zone = self.prices.index.tz
        columns = {name: one.prices.set_axis(one.times_in(zone)) for name, one in self.table.items()}
        return pd.concat(columns, axis=1, sort=True)

    def times_in(self, zone: Any) -> pd.DatetimeIndex:
        index = self.prices.index
        return index if index.tz else index.tz_localize(zone, nonexistent="shift_forward", ambiguous=True)

    def rows_in(self, index: pd.DatetimeIndex) -> np.ndarray:
        return index.get_indexer(self.times_in(index.tz))

    @property
    def is_intraday(self) -> bool:
        return bool(self.steps[0] < 0.9 / 365)

    def curve_dates(self, step: pd.Timedelta) -> pd.DatetimeIndex:
        """From the last price to the horizon."""
        last = self.prices.index[-1]
        days = math.ceil(365.25 * self.settings.horizon)  # with the leap days, so that the same date is covered
        return pd.date_range(last, periods=days * (DAY // step) + 1, freq=step)

    def model(self, kind: Any, factors: Any, today: str, **options: Any) -> Any:
        """One of that class, for this market, on a flat curve."""
        price = abs(float(self.prices.iloc[-1]))
        return kind(
            factors, price, self.settings.rate, self.form, 0.0, today, calendar=self.settings.calendar, **options
        )

    def values(self, side: int = 0) -> np.ndarray:
        """Prices on the link's scale: as quoted, or at the lower (-1) or upper (1) end of what rounds to them."""
        prices = self.prices.to_numpy()
        return self.link.scaled(prices + side * np.minimum(self.tick, prices - self.link.floor) / 2)


def observe(prices: pd.Series, form: Form | None, settings: FitSettings) -> Observations:
    """A ``form`` of None is the log form for positive daily prices, and the additive one for any others."""
    notes: list[str] = []
    prices = cleaned(prices, notes)
    zone = settings.calendar and settings.calendar.timezone
    if zone and prices.index.tz is not None:
        prices = prices.tz_convert(zone)
    tick = _tick_of(prices.to_numpy()) if settings.tick is None else settings.tick
    _check_repeats(prices)
    prices = _by_day(prices, notes) if settings.average else without_padding(prices, notes)
    is_daily = _days_of(prices).is_unique
    if is_daily:
        prices = prices.set_axis(_days_of(prices))
    elif prices.index.has_duplicates:
        prices = prices[~prices.index.duplicated()]
        notes.append("Left out the second of each hour that a clock change doubles. Give a timezone to keep both.")
    if form is None:
        form = link_for(prices).name if is_daily and len(prices) else "additive"
    _check_prices(prices, form, averaged=is_daily)

    years = ((prices.index - prices.index[0]) / YEAR).to_numpy()
    lengths = pd.Series(prices.index[1:] - prices.index[:-1])
    common = lengths.value_counts().index[:_MOST_STEPS]
    rows = common.get_indexer(lengths)
    if (rare := int((rows < 0).sum())) > 0.1 * len(rows):
        raise ValueError(
            f"The prices are {lengths.nunique():,} different lengths of time apart, and the limit is {_MOST_STEPS}. "
            "Put them on a regular grid, for instance with average='day'."
        )
    if rare:
        notes.append(f"Left out {rare} moves across gaps of unusual length.")
    kept = np.flatnonzero(rows >= 0)
    # Narrower intervals than this would lose digits when probabilities are subtracted.
    tick = max(tick, 1e-5 * float(prices.diff().abs().mean()))
    return Observations(prices, form, tick, years, kept + 1, rows[kept], (common / YEAR).to_numpy(), notes, settings)


def link_for(daily_prices: Any) -> Link:
    """The log form if they allow it."""
    return MODEL_LINKS["log" if np.nanmin(daily_prices) > 0 else "additive"]


def stamp(moment: pd.Timestamp) -> str:
    is_date = moment.tz is None and moment == moment.normalize()
    return moment.date().isoformat() if is_date else to_text(moment)


def _days_of(prices: pd.Series) -> pd.DatetimeIndex:
    return prices.index.tz_localize(None).normalize()


def _by_day(prices: pd.Series, notes: list[str]) -> pd.Series:
    days = prices.groupby(_days_of(prices))
    counts = days.size()
    # Each day is set beside its neighbours, since a market may change from hours to quarter-hours.
    usual = counts.rolling(15, min_periods=1, center=True).median()
    if short := int((counts < 0.75 * usual).sum()):
        notes.append(f"{short} of the daily averages lack more than a quarter of their prices.")
    return days.mean()


def cleaned(prices: pd.Series, notes: list[str]) -> pd.Series:
    if not isinstance(prices, pd.Series) or not isinstance(prices.index, pd.DatetimeIndex):
        got = f"one with a {type(prices.index).__name__}" if isinstance(prices, pd.Series) else type(prices).__name__
        raise ValueError(f"prices must be a pandas Series with a DatetimeIndex, as read_prices gives, but got {got}.")
    if prices.dtype.kind not in "fiu" or prices.index.hasnans:
        raise ValueError(f"prices must be numbers, each with a date, but are {prices.dtype} or lack a date.")
    if missing := int(prices.isna().sum()):
        notes.append(f"Left out {missing} missing prices.")
    prices = prices.dropna().astype(float).sort_index(kind="stable")
    if len(bad := prices[np.isinf(prices)]):
        raise ValueError(f"The price on {stamp(bad.index[0])} is {bad.iloc[0]}. Correct or drop it.")
    return prices


def _tick_of(prices: np.ndarray) -> float:
    """The largest usual tick of which every price is a multiple, or 0."""
    for tick in (1, 0.5, 0.25, 0.1, 0.05, 0.025, 0.01, 0.005, 0.001, 0.0005, 1e-4, 1e-5):
        ticks = np.round(prices / tick)
        if ticks.any() and np.allclose(prices, ticks * tick, rtol=1e-7, atol=0):
            return tick
    return 0.0


def _check_repeats(prices: pd.Series) -> None:
    index, days = prices.index, _days_of(prices)
    repeated = index[index.duplicated()]
    in_autumn_night = (repeated.month >= 9) & (repeated.month <= 11) & (repeated.hour >= 1) & (repeated.hour <= 3)
    is_clock_change = index.tz is None and in_autumn_night.all() and not days.is_unique and repeated.is_unique
    if len(repeated) and not (is_clock_change and repeated.normalize().nunique() == repeated.year.nunique()):
        raise ValueError(
            f"prices has {len(repeated)} repeated times, the first being {stamp(repeated[0])}. Keep one price for "
            "each, for instance with prices.groupby(level=0).mean()."
        )


def _check_prices(prices: pd.Series, form: Form, averaged: bool) -> None:
    if not _FEWEST_PRICES <= len(prices) <= _MOST_PRICES:
        fix = "Give a longer history." if len(prices) < _FEWEST_PRICES else "Shorten it, or use average='day'."
        raise ValueError(f"A fit takes {_FEWEST_PRICES} to {_MOST_PRICES:,} prices, but got {len(prices):,}. {fix}")
    if len(bad := prices[prices <= MODEL_LINKS[form].floor]):
        raise ValueError(
            f"The {form} form needs positive prices, but the price on {stamp(bad.index[0])} is {bad.iloc[0]:g} "
            f"({len(bad)} in all are 0 or less). Use form='additive'" + ("." if averaged else ", or try average='day'.")
        )
    if (moves := int((prices.diff().abs() > 0).sum())) < _FEWEST_PRICES // 2:
        raise ValueError(f"The price changes only {moves} times, which is too few to fit. Give a longer history.")
