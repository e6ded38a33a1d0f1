"""The most that a volume can be: its installed capacity, given or implied, and for solar output the clear sky."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfgmc._common.checks import as_number, has_dated_index
from torchfgmc.calendars import Profile
from torchfgmc.calibration.day_ahead.days import HOURS, Days
from torchfgmc.calibration.history.seasonality import DAYS_A_YEAR, days_since_2000, waves
from torchfgmc.calibration.stack.columns import recency, span_of, years_before

_DARK = 2e-3  # of the best hour's mean output; an hour below it is night
_OVER_CAPACITY = 1.02  # meters round, and plants overshoot a little
_OWN_USE = 0.05  # of the largest output: a plant at rest may draw this much
_FEWEST_MONTHS = 6  # that can be set beside the same month a year before
_SOLAR_GROWTH, _OTHER_GROWTH = 0.15, 0.04  # the prior deviations of the growth a year
_LEAST_DOUBT, _UNSEEN_DOUBT = 0.02, 0.1  # of the capacity after a year, if its growth was seen and if it was not
_OTHER_UNIT = 3.0  # times the most that a fit allows
_ANALOGUES = 5
_FEWEST_SHARED_DAYS = 28


class Capacity(NamedTuple):
    """Attributes: ``doubt`` is the volatility of its log, which is 0 if the user gave it."""

    profile: Profile
    doubt: float = 0.0
    growth: float = 0.0


def on_days(profile: Profile, days: Days, slots: int) -> np.ndarray:
    """``[days, slots]``, by the local clock."""
    clock = days.dates.to_numpy()[:, None] + ((np.arange(slots) + 0.5) * 86400 // slots).astype("timedelta64[s]")
    if profile.by == "month_and_standard_hour":
        clock -= days.summer_hours[:, None].astype("timedelta64[h]")
    return profile(clock.flatten()).numpy().reshape(-1, slots)


def cleaned_output(values: np.ndarray, days: Days, notes: list[str]) -> np.ndarray:
    """A plant's own use at rest counts as 0."""
    lowest = np.nanmin(values)
    if lowest < -_OWN_USE * np.nanmax(values):
        day = days.dates[np.nanargmin(values) // values.shape[1]]
        raise ValueError(f"A volume cannot be negative, but is {lowest:g} on {day:%F}. If it is a load, turn its sign.")
    if lowest < 0:
        notes.append(f"Values down to {lowest:g} were taken for a plant's own use, and count as 0.")
    return values.clip(min=0)


def given_capacity(given: Any, values: np.ndarray, days: Days) -> Capacity:
    """From a number, or a mapping or Series from a date to the capacity from then on."""
    if has_dated_index(given):
        given = given.dropna().tz_localize(None)
        given = given[given.diff() != 0]
    is_dated = hasattr(given, "items")
    profile = Profile.by_date(given) if is_dated else Profile.constant(as_number("The capacity", given))
    if not profile.extremes()[0] > 0:
        raise ValueError(f"The capacity must be positive at all times, but is {profile.extremes()[0]:g}.")
    shares = values / on_days(profile, days, 1)
    if not 0.05 < (most := np.nanmax(shares)) <= _OVER_CAPACITY:
        day = days.dates[np.nanargmax(shares) // shares.shape[1]]
        raise ValueError(
            f"The output is at most {most:.3g} times the capacity, on {day:%F}. Give both in one unit, such as MW, "
            "and the capacity from the date on which it is installed."
        )
    return Capacity(profile)


def check_output(name: str | None, output: pd.Series, envelope: Profile) -> None:
    """That values which came after the fit are in its unit."""
    most = envelope.extremes()[1].item()
    if output.max() > _OTHER_UNIT * most:
        raise ValueError(
            f"{name} is {output.max():g} on {output.idxmax():%F}, but was fitted to reach about {most:.3g}. Give it in "
            "the fit's unit, or fit again with the new capacity."
        )


def implied_capacity(values: np.ndarray, days: Days) -> Capacity:
    """1 today, on the history's own growth, which goes on for a year. Two years cannot tell much of it from weather."""
    means = pd.Series(values.mean(1), days.dates).resample("MS").mean()
    yearly = np.log(means.where(means > 0)).diff(12).dropna()
    if len(yearly) < _FEWEST_MONTHS:
        return Capacity(Profile.constant(1.0), _UNSEEN_DOUBT)
    weights = pd.Series(recency(days), days.dates).resample("MS").mean()[yearly.index]
    noise = yearly.var() / weights.sum()
    prior = (_SOLAR_GROWTH if has_nights(values) else _OTHER_GROWTH) ** 2
    trust = prior / (prior + noise)
    growth = trust * np.average(yearly, weights=weights)
    months = pd.date_range(days.dates[0].replace(day=1), days.dates[-1] + pd.Timedelta(days=366), freq="MS")
    ages = years_before(Days(months, months.day_of_week), days.dates[-1]) - 1 / 24
    profile = Profile("date", np.exp(-growth * ages).round(4).tolist(), months.strftime("%F").tolist())
    return Capacity(profile, max(math.hypot(math.sqrt(trust * noise), growth / 2), _LEAST_DOUBT), growth)


def has_nights(values: np.ndarray) -> bool:
    means = np.nanmean(values, 0)
    return values.shape[1] == HOURS and (means < _DARK * means.max()).sum() >= 3


def clear_sky(shares: np.ndarray, days: Days, is_bounded: bool) -> Profile:
    """The best day of each season: its energy, which is smooth in the year, times its month's share of each hour."""
    is_known = ~np.isnan(shares[:, 0])
    harmonics = 3 if span_of(is_known) >= 0.95 else int(span_of(is_known) >= 0.7)
    days = days.where(is_known)
    shares = shares[is_known]
    by_sun = np.take_along_axis(shares, (np.arange(HOURS) + days.summer_hours[:, None]) % HOURS, 1)
    by_month = pd.DataFrame(by_sun).groupby(days.months).mean()
    by_month = by_month[by_month.sum(axis=1) > 0]
    apart = np.abs(np.arange(12)[:, None] - by_month.index.to_numpy())
    hours = by_month.to_numpy()[np.minimum(apart, 12 - apart).argmin(1)]
    hours = np.where(hours > _DARK * hours.max(1, keepdims=True), hours, 0.0)
    hours /= hours.sum(1, keepdims=True)

    def terms(dates: pd.DatetimeIndex) -> np.ndarray:
        return np.column_stack([np.ones(len(dates)), *waves(days_since_2000(dates) / DAYS_A_YEAR, harmonics).values()])

    best = pd.Series(shares.sum(1), days.dates).rolling("21D", center=True).max()
    energy = np.linalg.lstsq(terms(days.dates) / best.to_numpy().clip(min=1e-9)[:, None], np.ones(len(best)))[0]
    year = pd.date_range("2024-01-01", "2024-12-31")
    energy[0] += max(0.02 * best.max() - (terms(year) @ energy).min(), 0.0)
    energy *= np.quantile(shares.sum(1) / (terms(days.dates) @ energy), 0.995)
    if is_bounded:
        highest = pd.Series(terms(year) @ energy).groupby(year.month).max().to_numpy()
        hours = np.minimum(hours, 0.99 / highest[:, None])
    return Profile("month_and_standard_hour", hours.round(5).flatten().tolist()) * Profile("harmonics", energy.tolist())


def extended(own: np.ndarray, other: np.ndarray, weather: np.ndarray) -> np.ndarray:
    """A short history, on all the days of a longer one like it. ``weather`` ranks that one's days.

    A day that it lacks follows the longer series as it did on a shared day of much the same weather.
    """
    shared = np.flatnonzero(~np.isnan(own[:, 0]) & (other.sum(1) > 0))
    lacking = np.flatnonzero(np.isnan(own[:, 0]) & ~np.isnan(other[:, 0]))
    nearest = np.abs(weather[lacking, None] - weather[shared]).argsort(1)
    # Each day takes another of its nearest, in a fixed order, so that a fit can be repeated.
    like = shared[nearest[np.arange(len(lacking)), lacking % _ANALOGUES]]
    filled = own.copy()
    if has_nights(own):
        filled[lacking] = other[lacking] * (own[like].sum(1) / other[like].sum(1))[:, None]
    else:
        filled[lacking] = (own[like] * (other[lacking].sum(1) / other[like].sum(1))[:, None]).clip(max=np.nanmax(own))
    return filled


def likeness(own: np.ndarray, other: np.ndarray) -> float:
    """The correlation of two volumes' daily means, or 0 if they are of different kinds or share too few days."""
    if has_nights(own) != has_nights(other):
        return 0.0
    return float(np.nan_to_num(pd.Series(own.mean(1)).corr(pd.Series(other.mean(1)), min_periods=_FEWEST_SHARED_DAYS)))
