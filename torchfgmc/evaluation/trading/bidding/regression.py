"""Tomorrow's hourly prices, by a ridge regression on the real past that is fitted again each month.

It works on y = asinh((price - c) / s), where c and s are the recent mean and spread of a day, so that spikes and
changes of level do not rule it. The regressors are the weekday, and the 24 hours of four views of the past: yesterday,
two running means, and the running mean of the same kind of day. Forecasts of wind, solar and load enter as their
departures from the same views, with the weights that a regression over all hours gives them.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from torchfgmc.calendars.calendar import SATURDAY
from torchfgmc.evaluation.trading.bidding.tables import HOURS, AuctionTables, earlier_mean

# The weight of the last day in each running mean.
_VIEWS = 1.0, 0.25, 0.06
_SAME_KIND, _SCALE, _SIZE = 0.2, 0.12, 0.005
_SPREADS = 2.0  # standard deviations of a day's prices in s
_HALF_LIFE = 730  # days
_SAME_SEASON = 0.7  # a day of this season weighs 1 + this, and one half a year away 1 - this
_RIDGE, _WEEKDAY_SIZE = 10.0, 3.0
_HALF_TRUSTED = 90  # days, after which it counts as much as a plainer forecast with few coefficients
_ERRORS = 120  # the latest days', over which a forecast of y becomes a mean price
FEWEST_DAYS = 28


def by_regression(tables: AuctionTables, first: int) -> np.ndarray:
    """``[days, 24]``, from the row ``first`` on.

    A day without its forecasts has the regression on prices alone. Until there are days enough, it has a running mean.
    """
    found = _regressed(tables, list(tables.ahead.values()), first)
    if tables.ahead and np.isnan(found[first:]).any():
        found = np.where(np.isnan(found), _regressed(tables, [], first), found)
    return np.where(np.isnan(found), earlier_mean(tables.prices, _SCALE), found)


def _regressed(tables: AuctionTables, ahead: Sequence[np.ndarray], first: int) -> np.ndarray:
    prices = tables.prices
    centre = earlier_mean(prices.mean(1), _SCALE)
    least = 0.01 * earlier_mean(np.abs(prices).mean(1), _SCALE) + 1e-9  # for days that have one price
    scale = _SPREADS * np.maximum(earlier_mean(prices.std(1), _SCALE), least)
    targets = np.arcsinh((prices - centre) / scale)
    views = np.arcsinh((_views(prices, tables.weekdays) - centre[..., None]) / scale[..., None])
    departures = np.empty((*views.shape, len(ahead)))
    for i, series in enumerate(ahead):
        size = earlier_mean(np.abs(series).mean(1), _SIZE) + 1e-9
        departures[..., i] = (series[..., None] - _views(series, tables.weekdays)) / size[..., None]
    fixed = np.hstack([views.reshape(len(prices), -1), _WEEKDAY_SIZE * np.eye(7)[tables.weekdays]])
    is_usable = ~np.isnan(departures).any((1, 2, 3)) & ~np.isnan(fixed).any(1) & ~np.isnan(targets).any(1)

    found = np.full_like(prices, np.nan)
    refits = np.flatnonzero(tables.days.day == 1)
    for start, end in pairwise([first, *refits[refits > first], len(prices)]):
        past = np.flatnonzero(is_usable[:start])[-2 * _HALF_LIFE :]
        if len(past) < FEWEST_DAYS:
            continue
        rows = np.append(past, np.arange(start, end))
        ages = (start + 15) - past  # in the middle of the month
        weights = 0.5 ** (ages / _HALF_LIFE) * (1 + _SAME_SEASON * np.cos(2 * np.pi * ages / 365.25))
        regressors = fixed[rows]
        plain = views[rows, :, 2:].mean(-1)
        if ahead:
            plain, *effects = _effects(views[rows], departures[rows], targets[past], weights)
            regressors = np.hstack([regressors, plain, *effects])
        by_hour = regressors @ _ridge(regressors[: len(past)], targets[past], weights, _RIDGE)
        fitted = plain + (by_hour - plain) * len(past) / (len(past) + _HALF_TRUSTED)
        errors = (targets[past] - fitted[: len(past)])[-_ERRORS:]
        found[start:end] = np.sinh(fitted[len(past) :, None] + errors).mean(1)
    return centre + scale * found


def _views(values: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
    """``[days, 24, views]``, each from earlier days."""
    views = [earlier_mean(values, newest) for newest in _VIEWS]
    kinds = weekdays.clip(min=SATURDAY - 1)
    same_kind = np.empty_like(values)
    for kind in np.unique(kinds):
        same_kind[kinds == kind] = earlier_mean(values[kinds == kind], _SAME_KIND)
    return np.stack([*views, np.where(np.isnan(same_kind), views[-1], same_kind)], -1)


def _effects(views: np.ndarray, departures: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """Each ``[days, 24]``: the forecast of one regression for all hours, and what two views' departures are worth.

    ``departures`` are ``[days, 24, views, series]``. The first days have ``targets`` and ``weights``.
    """
    recent = departures[:, :, 1]
    bends = recent * views[..., 2:3], recent * np.abs(recent)  # a MW moves the price by more where supply is steep
    linear = departures.reshape(len(views), HOURS, -1)
    own = np.concatenate([linear, views, *bends], -1)
    regressors = np.concatenate([own, np.broadcast_to(own.mean(1, keepdims=True), own.shape)], -1)
    slopes = _ridge(regressors[: len(targets)].reshape(targets.size, -1), targets.ravel(), weights.repeat(HOURS), 1.0)
    by_series = slopes[: linear.shape[-1]].reshape(departures.shape[2:]).sum(0)
    return [regressors @ slopes, departures[:, :, 0] @ by_series, departures[:, :, 2] @ by_series]


def _ridge(regressors: np.ndarray, targets: np.ndarray, weights: np.ndarray, penalty: float) -> np.ndarray:
    weighted = regressors.T * weights
    return np.linalg.solve(weighted @ regressors + penalty * np.eye(len(weighted)), weighted @ targets)
