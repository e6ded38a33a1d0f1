"""Hourly and daily curves that have a shape, and reprice their quotes."""

from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory, has_dated_index
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars import Calendar, Profile, Timeline
from torchfgmc.calendars.calendar import SATURDAY, hour_of, month_of
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.periods import Parts, parts_of
from torchfgmc.calendars.timeline import DAY, HOUR
from torchfgmc.market.curves.base import ROUNDING
from torchfgmc.market.curves.bootstrap import Buckets, buckets_of, check_consistent, flattest, quoted_prices, smoothest
from torchfgmc.market.curves.forward import ForwardCurve, QuotedCurve


class ShapedCurve(ForwardCurve):
    """A price for each day, hour or quarter-hour, that reprices base and peak quotes. Its buckets are the quotes.

    The base quotes fix a level, which is multiplied by the shape. Each peak quote then lifts the peak hours of its
    period and lowers the others, which leaves the base quotes as they are.

    Args:
        quotes: Base prices by label, as ``QuotedCurve`` takes them.
        valuation_date: Today.
        peak: Peak prices by label, for any of those periods.
        shape: A ``Profile``, or a Series of past hourly or quarter-hourly prices. From a Series the shape is the mean
            working day, Saturday and Sunday of each month, over that month's mean.
        smooth: Whether the level is the smoothest daily one, rather than flat between the quotes' edges.
        calendar: The time zone, holidays and peak hours. By default, the model's.
        tolerance: How far a quote may be from the shorter ones that cover it. Such a quote is only a check.

    >>> curve = ShapedCurve({"Jan-27": 100.0}, "2026-12-15", peak={"Jan-27": 125.0})
    >>> [round(curve.average("Jan-27", load=load).item(), 2) for load in ("base", "peak", "offpeak")]
    [100.0, 125.0, 87.2]
    """

    placing_terms: ClassVar = ("valuation_date", "shape", "smooth")

    is_quoted = True

    def __init__(
        self,
        quotes: dict[str, float],
        valuation_date: Time,
        *,
        peak: dict[str, float] | None = None,
        shape: Profile | None = None,
        smooth: bool = False,
        calendar: Calendar | None = None,
        tolerance: float = 0.02,
    ) -> None:
        timeline = Timeline(valuation_date, calendar)
        self.shape = _as_shape(shape, timeline)
        self.smooth = smooth
        self.tolerance = tolerance
        self.valuation_date = valuation_date
        self.times = [valuation_date]
        self.interpolation = "step"
        self.end = None
        labels, values = quoted_prices("quotes", quotes)
        n_base = len(labels)
        if peak is not None:
            peak_labels, peak_values = quoted_prices("peak", peak)
            labels += peak_labels
            values = torch.stack(torch.broadcast_tensors(*values.unbind(-1), *peak_values.unbind(-1)), -1)

        buckets = buckets_of(labels, timeline, n_base)
        base = buckets.binding(range(n_base))
        peaks = buckets.binding(range(n_base, len(labels)))
        self._base = [labels[i] for i in base]
        self._peaks = [labels[i] for i in peaks]
        self.prices = values[..., base + peaks]
        self._place_on(timeline)
        self.validate()
        implied = [self.average(label, load="base" if i < n_base else "peak") for i, label in enumerate(labels)]
        check_consistent(labels, values, torch.stack(implied, -1).detach(), tolerance)

    @property
    def quotes(self) -> dict[str, Tensor]:
        return dict(zip(self._base, self.prices.unbind(-1), strict=False))

    @property
    def peak(self) -> dict[str, Tensor] | None:
        return dict(zip(self._peaks, self.prices.unbind(-1)[len(self._base) :], strict=True)) or None

    @property
    def calendar(self) -> Calendar | None:
        return None if self.timeline.calendar == Calendar() else self.timeline.calendar

    @property
    def labels(self) -> list[str]:
        return [*self._base, *(f"{label} peak" for label in self._peaks)]

    def _n_buckets(self) -> int:
        return len(self._base) + len(self._peaks)

    def _node_prices(self) -> Tensor:
        return self.prices.to(torch.float64) @ self._from_quotes.to(self.prices.device)

    def _place(self) -> None:
        timeline, n_base = self.timeline, len(self._base)
        buckets = buckets_of([*self._base, *self._peaks], timeline, n_base)
        length = min(DAY if self.shape is None else self.shape.resolution, HOUR if self._peaks else DAY)
        start, self._end = timeline.years([buckets.days[0], buckets.days[-1]], signed=True).tolist()
        size = 40.0 * (self._end - start) / length * (len(buckets.edges) + self._n_buckets())
        check_memory(f"A curve to {buckets.days[-1]}", size, CPU, "Give fewer quotes, or a coarser shape.")
        parts = parts_of(start, self._end, length, timeline).to_come()
        self._nodes = parts.starts
        bucket = np.searchsorted(buckets.edges, parts.starts.numpy() + ROUNDING) - 1
        prices = self._base_prices(parts, buckets, bucket)
        if self._peaks:
            prices = self._with_peaks(prices, parts, buckets, bucket)
        self._from_quotes = torch.from_numpy(prices.T.copy())

    def _base_prices(self, parts: Parts, buckets: Buckets, bucket: np.ndarray) -> np.ndarray:
        """``[parts, base quotes]``."""
        hours = parts.lengths.numpy()
        shape = np.ones_like(hours) if self.shape is None else self.shape.at(parts.starts, self.timeline).cpu().numpy()
        level = bucket
        if self.smooth:
            level = np.unique(self.timeline.day_starts(parts.starts).numpy(), return_inverse=True)[1]
        sizes = np.bincount(level, hours * shape)
        if (np.bincount(bucket, hours * shape) <= 0).any():
            raise ValueError("shape must have a positive mean over each quoted period, since it multiplies the level.")
        covers = buckets.covers[: len(self._base), bucket[np.unique(level, return_index=True)[1]]]
        means = covers * sizes / (covers @ np.bincount(level, hours))[:, None]
        return (smoothest(means) if self.smooth else flattest(means, sizes))[level] * shape[:, None]

    def _with_peaks(self, base: np.ndarray, parts: Parts, buckets: Buckets, bucket: np.ndarray) -> np.ndarray:
        """``[parts, quotes]``, with the least lift of the peak hours that meets their quotes."""
        hours = parts.lengths.numpy()
        is_peak = self.timeline.is_peak(parts.starts).numpy()
        peak_hours = np.bincount(bucket, hours * is_peak)
        other_hours = np.bincount(bucket, hours * ~is_peak)
        covers = buckets.covers[len(self._base) :]
        quoted_hours = covers @ peak_hours
        if not quoted_hours.all() or not other_hours.all():
            raise ValueError("Each peak quote needs both peak and off-peak hours in its period. Check the calendar.")
        implied = (covers[:, bucket] * hours * is_peak) @ base / quoted_hours[:, None]
        lifts = covers.T @ np.linalg.pinv((covers * peak_hours / quoted_hours[:, None]) @ covers.T)
        from_misses = lifts[bucket] * np.where(is_peak, 1.0, -(peak_hours / other_hours)[bucket])[:, None]
        return np.hstack([base - from_misses @ implied, from_misses])


def is_hourly(curve: ForwardCurve) -> bool:
    return len(curve.nodes) > 24 and curve.nodes.diff().median().item() < DAY / 2


def in_the_shape_of(hourly: ForwardCurve, quoted: ForwardCurve, timeline: Timeline) -> ShapedCurve:
    """The curve that reprices the quotes of one curve, and has the shape within the day and week of another."""
    import pandas as pd

    if not isinstance(quoted, QuotedCurve):
        raise ValueError("keep_shape needs a curve of quotes, such as {'Jan-27': 90.0} or a file of them.")
    hours = torch.arange(0, 1.01, hourly.resolution(0.0, 1.0), dtype=torch.float64, device=CPU)
    try:
        history = pd.Series(hourly.at(hours).detach().cpu().numpy(), hourly.timeline.wall_clock(hours))
    except ValueError:
        raise ValueError("keep_shape needs the model's own curve to cover over a year. Give a ShapedCurve.") from None
    quotes: Any = quoted.quotes
    today: Any = timeline.valuation_date
    return ShapedCurve(quotes, today, shape=history, calendar=timeline.calendar, tolerance=quoted.tolerance)


def _as_shape(shape: Any, timeline: Timeline) -> Profile | None:
    if has_dated_index(shape):
        return _shape_of_history(shape.dropna(), timeline)
    if shape is None:
        return None
    if (
        not isinstance(shape, Profile)
        or shape.batch_shape
        or any(x.requires_grad for x in shape.named_parameters().values())
    ):
        raise ValueError(
            f"shape must be one Profile with no gradient, or a Series of past prices, but got {shape!r:.80}."
        )
    return shape


def _shape_of_history(prices: Any, timeline: Timeline) -> Profile:
    index = prices.index.tz_convert(timeline.zone) if prices.index.tz and timeline.zone else prices.index
    clock = index.tz_localize(None).to_numpy()
    values = prices.to_numpy(float)
    month = month_of(clock)
    kind = (timeline.calendar.working_weekday(clock) - SATURDAY + 1).clip(min=0)
    means = np.bincount(month, values, 12) / np.bincount(month, minlength=12).clip(min=1)
    for slots in 96, 24:
        cells = (3 * month + kind) * slots + (hour_of(clock) * slots // 24).astype(int)
        counts = np.bincount(cells, minlength=36 * slots)
        if counts.all() and (means > 0).all():
            ratios = np.bincount(cells, values / means[month]) / counts
            return Profile("month_and_hour", ratios.round(4).tolist())
    raise ValueError(
        "shape must have prices for every hour of a working day, a Saturday and a Sunday in each month of the year, "
        "with a positive mean in each month. Give a year of hourly prices, or a Profile."
    )
