"""A new curve in place of a model's old one, whose shape it keeps."""

import copy
import datetime
import math
import warnings
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from torchfgmc.calendars import Profile, Timeline
from torchfgmc.calendars.days import are_midnights
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.periods import Load
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.curves.coercion import as_curve
from torchfgmc.market.curves.delivering import long_begun, of_what_is_left
from torchfgmc.market.curves.forward import ForwardCurve, QuotedCurve
from torchfgmc.market.curves.rolling import anchored, label_of, quotes_of, refuse_another_day, rolled
from torchfgmc.market.curves.shaped import ShapedCurve
from torchfgmc.market.curves.shapes import ShapeSource, is_daily_or_finer, is_hourly, shape_of_curve

_SLIGHT = 0.03  # a shape that moves no price by more than this share is not worth a warning
_MOST_PERIODS = 400  # of a curve by date that are taken as quotes, each of which has a weight in every hour
_LEAST_YEARS = 3  # for which one number is a quote


class NewCurve(NamedTuple):
    """What ``mark`` or ``with_curve`` was given for one series."""

    given: Any
    name: str | None
    peak: Any = None
    keep_shape: bool | None = None
    is_mark: bool = False
    delivered: Any = None

    def in_place_of(
        self, old: ForwardCurve, timeline: Timeline, fitted: Profile | None = None, floor: float = 0.0
    ) -> ForwardCurve:
        """A ``fitted`` shape is one that the model holds apart from its curve. Its prices stay above ``floor``."""
        source = _shape_source(old, fitted)
        try:
            given = self._placed(timeline)
            if source is not None and self._takes_periods_as_quotes(source):
                given = self._by_label(given, old, source, timeline)
            self._check_above(floor, given)
            new = copy.copy(self._shaped(given, old, timeline, source, floor))
        except ValueError as error:
            message = str(error).replace("forward_curve", "quotes") if self.is_mark else str(error)
            raise ValueError(message if self.name is None else f"{self.name}: {message}") from None
        if self.keep_shape is None and timeline.origin and _has_a_shape_of_the_day(old) and _is_given_flat(new):
            self._warn(
                "The new curve is flat within each day, so the fitted shape of the day is lost, and with it most of a "
                "battery's value. Give quotes by label, such as {'Jan-27': 90.0}, or keep_shape=False if you mean it."
            )
        new.given_by = "mark" if self.is_mark else None
        new.set_aside = source if source is not None and fitted is None and _is_lost(source, new) else None
        return new

    def _takes_periods_as_quotes(self, source: ShapeSource) -> bool:
        keeps_shape = source.has_hours if self.keep_shape is None else self.keep_shape
        return self.is_mark or (keeps_shape and _is_by_period(self.given))

    def _by_label(self, new: ForwardCurve, old: ForwardCurve, source: ShapeSource, timeline: Timeline) -> ForwardCurve:
        """One number, or a price for each of some periods of whole days, as quotes. Any other curve stays as it is."""
        if new.is_quoted or is_hourly(new) or timeline.origin is None:
            return new
        today = timeline.origin.date()
        nodes = new.nodes
        is_daily = len(nodes) > 1 and bool((nodes.diff() < 1.5 * DAY).all())
        if len(nodes) == 1 and new.end is None:
            days = [today, today + datetime.timedelta(days=365 * max(_LEAST_YEARS, round(old.nodes[-1].item())))]
        elif (source.has_hours or not is_daily) and (is_daily or (new.interpolation == "step" and new.end is not None)):
            end = nodes[:0] if new.end is None else timeline.years([new.end], signed=True)
            if len(nodes) > _MOST_PERIODS or not are_midnights(torch.cat([nodes, end]), timeline):
                return new
            days = timeline.wall_clock(torch.cat([nodes, end])).astype("datetime64[D]").tolist()
            days += [days[-1] + datetime.timedelta(days=1)] * (new.end is None)
        else:
            return new
        periods = zip(pairwise(days), new.prices.unbind(-1), strict=True)
        quotes: Any = {_name_of(start, end): price for (start, end), price in periods if end > today}
        if not quotes:
            raise ValueError(f"The quotes are stale: they end on {days[-1]}, but the date is {today}.")
        date: Any = timeline.valuation_date
        return QuotedCurve(quotes, date, calendar=timeline.calendar)

    def _check_above(self, floor: float, new: ForwardCurve) -> None:
        if not isinstance(new, QuotedCurve | ShapedCurve) or not math.isfinite(floor):
            return
        for label, price in new.quotes.items():
            if (lowest := round(price.min().item(), 9) + 0.0) <= floor:
                raise ValueError(
                    f"The quote {label!r} is {lowest:g}, but this model's prices must be positive. Correct it, or use "
                    "form='additive' for prices that may be negative."
                )

    def _placed(self, timeline: Timeline) -> ForwardCurve:
        given = self.given
        if self.delivered is not None and hasattr(given, "items"):
            given = of_what_is_left(_labelled(given), "base", self.delivered, timeline)
        if not isinstance(given, ForwardCurve) or given.valuation_date is None:
            return as_curve(given, timeline)
        refuse_another_day("The quotes", given, timeline)
        if isinstance(given, ShapedCurve):
            given.check_calendar(timeline)
        return given.on(timeline) if timeline.years(given.valuation_date, signed=True) == 0 else rolled(given, timeline)

    def _shaped(
        self, new: ForwardCurve, old: ForwardCurve, timeline: Timeline, source: ShapeSource | None, floor: float
    ) -> ForwardCurve:
        if not isinstance(new, QuotedCurve | ShapedCurve):
            if self.peak is not None or (self.keep_shape and is_hourly(old) and not is_hourly(new)):
                needs = "keep_shape needs" if self.peak is None else "peak needs"
                raise ValueError(f"{needs} a curve of quotes, such as {{'Jan-27': 90.0}} or a file of them.")
            if self.delivered is not None:
                raise ValueError("delivered needs quotes by label, such as {'Jan-27': 90.0}.")
            return new
        own_shape = getattr(new, "shape", None)
        shape = own_shape or self._kept_shape(old, new, source, floor)
        if shape is own_shape and not self.is_mark:
            return new
        peak = getattr(new, "peak", None) if self.peak is None else self._peak_quotes(timeline)
        smooth = new.smooth if isinstance(new, ShapedCurve) else getattr(old, "smooth", False)
        quotes: Any = quotes_of(new)
        if self.delivered is None or not hasattr(self.given, "items"):  # a mapping's have been read already
            quotes = self._left_of(quotes, "base", timeline)
        if hasattr(peak, "items"):
            peak = self._left_of(peak, "peak", timeline)
        today: Any = timeline.valuation_date
        curve = ShapedCurve(
            quotes, today, peak=peak, shape=shape, smooth=smooth,
            calendar=timeline.calendar, tolerance=new.tolerance, allow_gaps=new.allow_gaps,
        )  # fmt: skip
        self._warn_of_unquoted_days(curve, timeline)
        return curve

    def _left_of(self, quotes: Any, load: Load, timeline: Timeline) -> Any:
        if self.delivered is not None:
            return of_what_is_left(quotes, load, self.delivered, timeline)
        if (self.is_mark or self.keep_shape) and (begun := long_begun(quotes, timeline)):
            self._warn(
                f"The {load} quote {begun[0]!r} is in delivery, and is taken as the price of the days that are left. "
                "An exchange's settlement is the mean of the whole period: for one, give mark the spot prices so far "
                "as delivered=. If it is the price of the rest, label it 'BOM', or by its first and last day."
            )
        return quotes

    def _peak_quotes(self, timeline: Timeline) -> Any:
        if not isinstance(self.peak, QuotedCurve):
            return _labelled(self.peak)
        refuse_another_day("The peak quotes", self.peak, timeline)
        return self.peak.quotes

    def _kept_shape(
        self, old: ForwardCurve, new: QuotedCurve | ShapedCurve, source: ShapeSource | None, floor: float
    ) -> Profile | None:
        if self.keep_shape is False or source is None:
            return None
        is_in_use = isinstance(source.source, Profile) and old.set_aside is None
        if not (self.is_mark or self.keep_shape or source.has_hours or is_in_use):
            self._warn_of_a_lost_season(old, new)
            return None
        try:
            return source.shape(new.prices.mean().item() if floor < 0 else None)
        except ValueError as error:
            if self.keep_shape:
                raise ValueError(f"{error} Give a ShapedCurve with a shape of its own.") from None
            self._warn(f"{error} The quotes are left flat.")
            return None

    def _warn_of_a_lost_season(self, old: ForwardCurve, new: QuotedCurve | ShapedCurve) -> None:
        if not old.is_historical or old.nodes[-1] < 1 or old.batch_shape or new.batch_shape or old.lowest() <= 0:
            return
        shape = shape_of_curve(old)
        today = new.timeline.dated_origin("The quotes are for dates").date()
        changes = {}
        for label in new.quotes:
            start, end = np.array(delivery_period(label, today), "datetime64[D]")
            values = shape(np.arange(start, end), new.timeline)
            changes[label] = (values.max() / values.min()).item() - 1
        label = max(changes, key=changes.__getitem__)
        if changes[label] > _SLIGHT:
            self._warn(
                f"The new curve is flat through {label}, where the fitted week and season move the price by "
                f"{changes[label]:.0%}. To keep them, use model.mark or keep_shape=True. Else pass keep_shape=False."
            )

    def _warn_of_unquoted_days(self, curve: ShapedCurve, timeline: Timeline) -> None:
        today = timeline.dated_origin("The quotes are for dates").date()
        tomorrow = today + datetime.timedelta(days=1)
        label = min(curve.quotes, key=lambda label: delivery_period(label, today))
        first = delivery_period(label, today)[0]
        if first > tomorrow:
            self._warn(
                f"No quote covers {tomorrow} to {first - datetime.timedelta(days=1)}, so those days take the level of "
                f"{label}, in the model's shape. To value them at the market, add a quote such as 'BOM'."
            )

    def _warn(self, message: str) -> None:
        warnings.warn(message if self.name is None else f"{self.name}: {message}", UserWarning, stacklevel=2)


def _shape_source(old: ForwardCurve, fitted: Profile | None) -> ShapeSource | None:
    if isinstance(old, ShapedCurve) and old.shape is not None:
        return ShapeSource(anchored(old.shape, old.timeline))
    if fitted is not None:
        return ShapeSource(fitted)
    if old.set_aside is not None and not old.is_historical:
        return old.set_aside
    if old.is_quoted or old.timeline.origin is None or not is_daily_or_finer(old):
        return None
    return ShapeSource(old.detached() if old.prices.requires_grad else old)


def _is_lost(source: ShapeSource, new: ForwardCurve) -> bool:
    """Whether later marks need the shape. A curve of the user's own gives way to another that is as fine."""
    if getattr(new, "shape", None) is not None:
        return False
    if isinstance(source.source, Profile) or source.source.is_historical or new.is_quoted:
        return True
    return not (is_hourly(new) if source.has_hours else is_daily_or_finer(new))


def _is_by_period(quotes: Any) -> bool:
    return hasattr(quotes, "items") and all(hasattr(key, "start_time") for key, _ in quotes.items())


def _labelled(quotes: Any) -> Any:
    """With labels in place of any pandas periods."""
    if not _is_by_period(quotes):
        return quotes
    return {_name_of(one.start_time.date(), (one + 1).start_time.date()): price for one, price in quotes.items()}


def _name_of(start: datetime.date, end: datetime.date) -> str:
    month = f"{start:%Y-%m}"
    return month if delivery_period(month) == (start, end) else label_of(start, end)


def _is_given_flat(curve: ForwardCurve) -> bool:
    """Quotes that are left without any shape have had a warning that says why."""
    if not curve.is_quoted:
        return not is_hourly(curve)
    return isinstance(curve, ShapedCurve) and curve.shape is not None and not _has_hours(curve.shape)


def _has_hours(shape: Profile | None) -> bool:
    return shape is not None and shape.resolution < DAY


def _has_a_shape_of_the_day(curve: ForwardCurve) -> bool:
    if isinstance(curve, ShapedCurve):
        return _has_hours(curve.shape)
    return curve.is_historical and is_hourly(curve)
