"""The shape of the day, the week and the year, as a profile by which a level is multiplied."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfgmc._common.autograd import as_array
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars import Profile, Timeline
from torchfgmc.calendars.calendar import SATURDAY, hour_of, month_of
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.curves.forward import ForwardCurve

_YEAR = 1.01  # in years, with room for a leap day and for a first day that has begun
_DIGITS = 4  # they keep a model file short
_LEAST_OF_SPREAD = 0.5  # a month's mean is too low to divide by if it is below this share of its prices' deviation
_LEAST_OF_USUAL = 0.1  # or below this share of the usual price
_LEAST_MONTH = 0.25  # of the level, in a shape that is made from differences


class ShapeSource(NamedTuple):
    """A shape, or the curve that it is worked out from when it is needed."""

    source: Profile | ForwardCurve

    @property
    def has_hours(self) -> bool:
        return self.source.resolution < DAY if isinstance(self.source, Profile) else is_hourly(self.source)

    def shape(self, level: float | None = None) -> Profile:
        return self.source if isinstance(self.source, Profile) else shape_of_curve(self.source, level)


def is_hourly(curve: ForwardCurve) -> bool:
    return _usual_gap(curve) < DAY / 2


def is_daily_or_finer(curve: ForwardCurve) -> bool:
    return _usual_gap(curve) < 1.5 * DAY


def _usual_gap(curve: ForwardCurve) -> float:
    nodes = curve.nodes
    stride = len(nodes) // 1000 + 1  # a sample tells as well, and with_curve asks often
    return (nodes[1::stride] - nodes[:-1:stride]).median().item() if len(nodes) > 24 else np.inf


def shape_of_history(prices: Any, timeline: Timeline) -> Profile:
    """The mean working day, Saturday and Sunday of each month, over that month's mean, from a Series."""
    index = prices.index.tz_convert(timeline.zone) if prices.index.tz and timeline.zone else prices.index
    days = _days_of_months(index.tz_localize(None).to_numpy(), prices.to_numpy(float), timeline)
    if np.isnan(days).any():
        raise ValueError(
            "shape must have prices for every hour of a working day, a Saturday and a Sunday in each month of the "
            "year, with a positive mean in each month. Give a year of hourly prices, or a Profile."
        )
    return Profile("month_and_hour", days.flatten().round(_DIGITS).tolist())


def shape_of_curve(curve: ForwardCurve, level: float | None = None) -> Profile:
    """Of a dated curve that has a price for each day or hour, such as a fit's.

    The months come from its last year, by when what is left of today's shock has faded.

    Args:
        level: Of the quotes, if prices may be negative. Where a month's mean is too low to divide by, the shape is
            then the one that keeps the curve's differences at that level.
    """
    if curve.batch_shape:
        raise ValueError("The model's own curve is a batch, and so has no one shape.")
    first = curve.nodes[0].item()
    last = curve.nodes[-1].item()
    clock, prices = _sampled(curve, max(last - 1, first), last)
    early_clock, early = _sampled(curve, first, min(first + _YEAR, last)) if is_hourly(curve) else (clock, prices)
    means = _means(month_of(clock), prices, 12)
    if level is not None and (_is_too_low(clock, prices) or _is_too_low(early_clock, early)):
        level = max(abs(level), float(np.nanmax(_deviations(early_clock, early)))) or 1.0
        early = level + early - _means(month_of(early_clock), early, 12)[month_of(early_clock)]
        means = (level + means - np.nanmean(means)).clip(min=_LEAST_MONTH * level)
    early_means = _means(month_of(early_clock), early, 12)
    for own in means, early_means:
        if (own <= 0).any():
            raise ValueError(
                f"The model's own curve averages {np.nanmin(own):.3g} in month {np.nanargmin(own) + 1}, and a shape "
                "multiplies the level, so it must be positive."
            )
    if is_hourly(curve):
        days = _days_of_months(early_clock, early, curve.timeline)
        known = _nearest_known(~np.isnan(days).any(1) & ~np.isnan(means))
        within = Profile("month_and_hour", days[known].flatten().round(_DIGITS).tolist())
    else:
        known = _nearest_known(~np.isnan(means))
        week = _means(curve.timeline.calendar.working_weekday(clock), early / early_means[month_of(clock)], 7)
        within = Profile.by_weekday(week.round(_DIGITS).tolist())
    return within * Profile.by_month((means[known] / means[known].mean()).round(_DIGITS).tolist())


def _deviations(clock: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """``[12]``, the standard deviation within each month."""
    month = month_of(clock)
    return np.sqrt(_means(month, (prices - _means(month, prices, 12)[month]) ** 2, 12))


def _is_too_low(clock: np.ndarray, prices: np.ndarray) -> bool:
    least = np.maximum(_LEAST_OF_SPREAD * _deviations(clock, prices), _LEAST_OF_USUAL * np.abs(prices).mean())
    return bool((_means(month_of(clock), prices, 12) <= least).any())


def _sampled(curve: ForwardCurve, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Local times and prices."""
    step = min(curve.resolution(start, end), DAY)
    years = torch.arange(start + (step == DAY) * DAY / 2, end, step, dtype=torch.float64, device=CPU)
    return curve.timeline.wall_clock(years), as_array(curve.at(years))


def _means(cells: np.ndarray, values: np.ndarray, n_cells: int) -> np.ndarray:
    """NaN for a cell that has no values."""
    counts = np.bincount(cells, minlength=n_cells)
    return np.bincount(cells, values, n_cells) / np.where(counts, counts, np.nan)


def _days_of_months(clock: np.ndarray, prices: np.ndarray, timeline: Timeline) -> np.ndarray:
    """``[12, 3 x slots]``, by the quarter-hour where as many months are whole so, and else by the hour."""
    month = month_of(clock)
    kind = (timeline.calendar.working_weekday(clock) - SATURDAY + 1).clip(min=0)
    means = _means(month, prices, 12)
    ratios = prices / np.where(means > 0, means, np.nan)[month]
    tables = []
    for slots in 96, 24:
        cells = (3 * month + kind) * slots + (hour_of(clock) * slots // 24).astype(int)
        tables.append(_means(cells, ratios, 36 * slots).reshape(12, -1))
    return min(tables, key=lambda table: np.isnan(table).any(1).sum())


def _nearest_known(is_known: np.ndarray) -> np.ndarray:
    """For each month, the one whose shape it takes."""
    known = np.flatnonzero(is_known)
    if not len(known):
        raise ValueError("The model's own curve covers no whole week of a month, so it has no shape to keep.")
    if len(known) < 12:
        warnings.warn(
            f"The model's own curve covers only {len(known)} months of the year, so each other month takes the shape "
            "of the nearest. Fit with a horizon of over a year, or give a ShapedCurve.",
            UserWarning,
            stacklevel=2,
        )
    apart = np.abs(np.arange(12)[:, None] - known)
    return known[np.minimum(apart, 12 - apart).argmin(1)]
