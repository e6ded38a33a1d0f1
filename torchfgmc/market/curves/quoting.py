"""A new curve in place of a model's old one, whose shape it keeps."""

import datetime
import warnings
from typing import Any, NamedTuple

import numpy as np

from torchfgmc.calendars import Profile, Timeline
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.curves.coercion import as_curve
from torchfgmc.market.curves.forward import ForwardCurve, QuotedCurve
from torchfgmc.market.curves.rolling import anchored, quotes_of, refuse_another_day, rolled
from torchfgmc.market.curves.shaped import ShapedCurve
from torchfgmc.market.curves.shapes import is_daily_or_finer, is_hourly, shape_of_curve

_SLIGHT = 0.03  # a shape that moves no price by more than this share is not worth a warning


class NewCurve(NamedTuple):
    """What ``mark`` or ``with_curve`` was given for one series."""

    given: Any
    name: str | None
    peak: Any = None
    keep_shape: bool | None = None
    is_mark: bool = False

    def in_place_of(self, old: ForwardCurve, timeline: Timeline, fitted: Profile | None = None) -> ForwardCurve:
        """A ``fitted`` shape is one that the model holds apart from its curve."""
        try:
            new = self._shaped(self._placed(timeline), old, timeline, fitted)
        except ValueError as error:
            if self.name is None:
                raise
            raise ValueError(f"{self.name}: {error}") from None
        is_given_flat = not is_hourly(new) or (isinstance(new, ShapedCurve) and not _has_hours(new.shape))
        if self.keep_shape is None and timeline.origin and _has_a_shape_of_the_day(old) and is_given_flat:
            self._warn(
                "The new curve is flat within each day, so the fitted shape of the day is lost, and with it most of a "
                "battery's value. Give quotes by label, such as {'Jan-27': 90.0}, or keep_shape=False if you mean it."
            )
        return new

    def _placed(self, timeline: Timeline) -> ForwardCurve:
        given = self.given
        if not isinstance(given, ForwardCurve) or given.valuation_date is None:
            return as_curve(given, timeline)
        refuse_another_day("The quotes", given, timeline)
        if isinstance(given, ShapedCurve):
            given.check_calendar(timeline)
        return given.on(timeline) if timeline.years(given.valuation_date, signed=True) == 0 else rolled(given, timeline)

    def _shaped(self, new: ForwardCurve, old: ForwardCurve, timeline: Timeline, fitted: Profile | None) -> ForwardCurve:
        if not isinstance(new, QuotedCurve | ShapedCurve):
            if self.peak is not None or (self.keep_shape and is_hourly(old) and not is_hourly(new)):
                needs = "keep_shape needs" if self.peak is None else "peak needs"
                raise ValueError(f"{needs} a curve of quotes, such as {{'Jan-27': 90.0}} or a file of them.")
            return new
        own_shape = getattr(new, "shape", None)
        shape = own_shape or self._kept_shape(old, new, fitted)
        if shape is own_shape and not self.is_mark:
            return new
        peak = getattr(new, "peak", None) if self.peak is None else self._peak_quotes(timeline)
        smooth = new.smooth if isinstance(new, ShapedCurve) else getattr(old, "smooth", False)
        quotes: Any = quotes_of(new)
        today: Any = timeline.valuation_date
        curve = ShapedCurve(
            quotes, today, peak=peak, shape=shape, smooth=smooth,
            calendar=timeline.calendar, tolerance=new.tolerance, allow_gaps=new.allow_gaps,
        )  # fmt: skip
        self._warn_of_unquoted_days(curve, timeline)
        return curve

    def _peak_quotes(self, timeline: Timeline) -> Any:
        if not isinstance(self.peak, QuotedCurve):
            return self.peak
        refuse_another_day("The peak quotes", self.peak, timeline)
        return self.peak.quotes

    def _kept_shape(self, old: ForwardCurve, new: QuotedCurve | ShapedCurve, fitted: Profile | None) -> Profile | None:
        if self.keep_shape is False:
            return None
        if isinstance(old, ShapedCurve) and old.shape is not None:
            return anchored(old.shape, old.timeline)
        if fitted is not None:
            return fitted
        if old.is_quoted or old.timeline.origin is None or not is_daily_or_finer(old):
            return None
        if not (self.is_mark or self.keep_shape or is_hourly(old)):
            self._warn_of_a_lost_season(old, new)
            return None
        try:
            return shape_of_curve(old)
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


def _has_hours(shape: Profile | None) -> bool:
    return shape is not None and shape.resolution < DAY


def _has_a_shape_of_the_day(curve: ForwardCurve) -> bool:
    if isinstance(curve, ShapedCurve):
        return _has_hours(curve.shape)
    return curve.is_historical and is_hourly(curve)
