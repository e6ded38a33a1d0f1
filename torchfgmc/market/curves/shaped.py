"""Hourly and daily curves that have a shape, and reprice their quotes."""

import datetime
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory, has_dated_index
from torchfgmc._common.parameters import CPU, Parameterized
from torchfgmc.calendars import Calendar, Profile, Timeline
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.periods import parts_of
from torchfgmc.calendars.timeline import DAY, HOUR
from torchfgmc.market.curves.base import ROUNDING
from torchfgmc.market.curves.bootstrap import buckets_of, check_consistent, flattest, quoted_prices, smoothest
from torchfgmc.market.curves.forward import ForwardCurve
from torchfgmc.market.curves.shapes import shape_of_history


class ShapedCurve(ForwardCurve):
    """A price for each day, hour or quarter-hour, that reprices base and peak quotes. Its buckets are the quotes.

    The base quotes fix a level, which is multiplied by the shape. Each peak quote then lifts the peak hours of its
    period and lowers the others, which leaves the base quotes as they are. Days before the first quote have its level.

    Args:
        quotes: Base prices by label, as ``QuotedCurve`` takes them.
        valuation_date: Today.
        peak: Peak prices by label, for any of those periods.
        shape: A ``Profile``, or a Series of past hourly or quarter-hourly prices. From a Series the shape is the mean
            working day, Saturday and Sunday of each month, over that month's mean. A profile that requires a gradient
            is a parameter of the curve.
        smooth: Whether the level is the smoothest daily one, rather than flat between the quotes' edges.
        calendar: The time zone, holidays and peak hours. By default, the model's.
        tolerance: How far a quote may be from the shorter ones that cover it. Such a quote is only a check.
        allow_gaps: Whether the quotes may leave days uncovered. To ask for the price of such a day is then the error.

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
        calendar: Calendar | str | None = None,
        tolerance: float = 0.02,
        allow_gaps: bool = False,
    ) -> None:
        timeline = Timeline(valuation_date, calendar)
        self.shape = _as_shape(shape, timeline)
        self.smooth = smooth
        self.allow_gaps = allow_gaps
        self._shape_is_parameter = self.shape is not None and any(
            value.requires_grad for value in self.shape.named_parameters().values()
        )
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

        buckets = buckets_of(labels, timeline, n_base, allow_gaps)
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

    def named_parts(self) -> dict[str, Parameterized]:
        return {"shape.": self.shape} if self.shape is not None and self._shape_is_parameter else {}

    def set_parts(self, parts: list[Any]) -> None:
        vars(self).update(zip(["shape"], parts, strict=False))

    def batch_shapes(self) -> dict[str, torch.Size]:
        shapes = (part.batch_shapes() for part in self.named_parts().values())
        return super().batch_shapes() | {f"shape.{name}": size for own in shapes for name, size in own.items()}

    def on(self, timeline: Timeline) -> Self:
        self.check_calendar(timeline)
        return super().on(timeline)

    def check_calendar(self, timeline: Timeline) -> None:
        """Raise if the curve has a calendar of its own, and a model's would give it other prices."""
        own = self.timeline
        if timeline.origin is None or own.calendar in (Calendar(), timeline.calendar):
            return
        clock = own.wall_clock(self.nodes[self._hours > 0])
        is_hourly = self.resolution(0.0, self._end) < DAY
        differences = {}
        if self._peaks:
            differences["peak hours"] = own.calendar.is_peak(clock) != timeline.calendar.is_peak(clock)
        if self.shape is not None and own.calendar.holidays:
            differences["holidays"] = own.calendar.is_holiday(clock) != timeline.calendar.is_holiday(clock)
        if is_hourly and own.zone and timeline.zone and not keep_the_same_time(own.zone, timeline.zone):
            differences["time zones"] = np.ones(len(clock), bool)
        for name, differs in differences.items():
            if differs.any():
                raise ValueError(
                    f"The calendars clash: the curve's and the model's {name} differ, first on "
                    f"{clock[differs.argmax()].astype('datetime64[D]')}. The curve has {own.calendar}, and the model "
                    f"{timeline.calendar}. Give the model, or its fit, the calendar of the quotes."
                )

    def _node_prices(self) -> Tensor:
        from_quotes = self._weights() if self._shape_is_parameter else self._from_quotes
        return self.prices.to(torch.float64) @ from_quotes.to(self.prices.device)

    def _place(self) -> None:
        timeline = self.timeline
        self._buckets = buckets = buckets_of([*self._base, *self._peaks], timeline, len(self._base), self.allow_gaps)
        length = min(DAY if self.shape is None else self.shape.resolution, HOUR if self._peaks else DAY)
        today = timeline.dated_origin("The quotes are for dates").date()
        midnight, start, self._end = timeline.years([today, buckets.days[0], buckets.days[-1]], signed=True).tolist()
        if start > length + ROUNDING and (self.shape is not None or self._peaks):
            start = midnight
        size = 40.0 * (self._end - start) / length * (len(buckets.edges) + self._n_buckets())
        check_memory(f"A curve to {buckets.days[-1]}", size, CPU, "Give fewer quotes, or a coarser shape.")
        parts = parts_of(start, self._end, length, timeline).to_come()
        self._nodes = parts.starts
        bucket = torch.searchsorted(torch.from_numpy(buckets.edges), parts.starts + ROUNDING) - 1
        self._hours = parts.lengths * (bucket >= 0)  # those before the first quote count in none
        self._bucket = bucket.clamp(min=0)
        self._is_gap = torch.from_numpy(~buckets.covers[: len(self._base)].any(0))[self._bucket]
        with torch.no_grad():
            self._from_quotes = self._weights()

    def _weights(self) -> Tensor:
        """``[quotes, parts]``, since each price is linear in the quotes."""
        base = self._base_prices()
        return (self._with_peaks(base) if self._peaks else base).T.contiguous()

    def _base_prices(self) -> Tensor:
        """``[parts, base quotes]``."""
        hours = self._hours
        shape = torch.ones_like(hours) if self.shape is None else self.shape.at(self.nodes, self.timeline).cpu()
        if shape.ndim > 1:
            raise ValueError("A shape that has a gradient goes with one model at a time, and not with a batch.")
        if (_sums(self._bucket, hours * shape) <= 0).any():
            raise ValueError("shape must have a positive mean over each quoted period, since it multiplies the level.")
        if not hours.all():
            shape = torch.where(hours > 0, shape, shape * self._step_into_the_quotes())
        level = self._bucket
        if self.smooth:
            days = self.timeline.day_numbers(self.nodes)
            level = (days - days[hours > 0][0]).clamp(min=0)
        bucket_of_level = level.new_zeros(int(level[-1]) + 1).scatter(0, level, self._bucket)
        covers = torch.from_numpy(self._buckets.covers[: len(self._base)]).double()[:, bucket_of_level]
        sizes = _sums(level, hours * shape)
        means = covers * sizes / (covers @ _sums(level, hours))[:, None]
        return (smoothest(means) if self.smooth else flattest(means, sizes))[level] * shape[:, None]

    def _step_into_the_quotes(self) -> Tensor | float:
        """The shape's mean in the first quoted month, over that in the month of the last day before it.

        The market's nearest price says more of those days than a fitted step from one month to the next does.
        """
        if self.shape is None:
            return 1.0
        first = np.datetime64(self._buckets.days[0])
        means = []
        for month in (first.astype("datetime64[M]"), (first - 1).astype("datetime64[M]")):
            hours = np.arange(month, month + 1, dtype="datetime64[h]")
            means.append(self.shape.at(self.timeline.from_wall_clock(hours), self.timeline).cpu().mean())
        return means[0] / means[1]

    def _with_peaks(self, base: Tensor) -> Tensor:
        """``[parts, quotes]``, with the least lift of the peak hours that meets their quotes."""
        bucket = self._bucket
        is_peak = self.timeline.is_peak(self.nodes)
        peak_hours = _sums(bucket, self._hours * is_peak)
        other_hours = _sums(bucket, self._hours * ~is_peak)
        covers = torch.from_numpy(self._buckets.covers[len(self._base) :]).double()
        quoted_hours = covers @ peak_hours
        if not quoted_hours.all() or not other_hours.all():
            raise ValueError("Each peak quote needs both peak and off-peak hours in its period. Check the calendar.")
        implied = (covers[:, bucket] * self._hours * is_peak) @ base / quoted_hours[:, None]
        lifts = covers.T @ torch.linalg.pinv((covers * peak_hours / quoted_hours[:, None]) @ covers.T)
        from_misses = lifts[bucket] * torch.where(is_peak, 1.0, -(peak_hours / other_hours)[bucket])[:, None]
        return torch.hstack([base - from_misses @ implied, from_misses])


def keep_the_same_time(zone: datetime.tzinfo | None, other: datetime.tzinfo | None) -> bool:
    """Whether two time zones have the same offsets through a year, as Berlin's and Paris's do."""
    days = [datetime.datetime(2025, 1, 1, 12) + datetime.timedelta(weeks=week) for week in range(52)]
    return all(day.replace(tzinfo=zone).utcoffset() == day.replace(tzinfo=other).utcoffset() for day in days)


def _sums(groups: Tensor, values: Tensor) -> Tensor:
    return values.new_zeros(int(groups[-1]) + 1).index_add(0, groups, values)


def _as_shape(shape: Any, timeline: Timeline) -> Profile | None:
    if has_dated_index(shape):
        return shape_of_history(shape.dropna(), timeline)
    if shape is not None and (not isinstance(shape, Profile) or shape.batch_shape):
        raise ValueError(f"shape must be one Profile, or a Series of past prices, but got {shape!r:.80}.")
    return shape
