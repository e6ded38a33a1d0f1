"""What the time between two marks does to a contract: the cash that it pays, and what is left of it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_keys, has_dated_index
from torchfgmc.calendars.dates import has_dates
from torchfgmc.calendars.payments import PaymentLag
from torchfgmc.calendars.series import as_series, prices_at, prices_of_days
from torchfgmc.calendars.timeline import DAY, HOUR
from torchfgmc.contracts import Contract
from torchfgmc.contracts.ppa.steps import Readings, ShortPeriods
from torchfgmc.market.days import Spans, period_mean
from torchfgmc.market.marking import MarkedModel

SAME_TIME = 1e-7  # years, or three seconds


class Aged(NamedTuple):
    left: Contract | None
    cash: float  # received


class Periods(NamedTuple):
    """Those for which a contract needs the prices between the marks.

    Attributes:
        spans: Their lengths in years, with 0 for instants; None if they are days.
        is_linear: Whether only the sum of the prices matters.
        lives_on_shape: Whether it earns from their differences, whatever the model knows of those.
    """

    starts: Tensor
    spans: Tensor | float | None
    is_linear: bool = False
    lives_on_shape: bool = False

    @property
    def lengths(self) -> Tensor:
        return torch.zeros_like(self.starts) + (DAY if self.spans is None else self.spans)


class RealPrices:
    """The spot prices that came about between the marks, for any of a model's commodities."""

    def __init__(self, prices: Any, model: MarkedModel) -> None:
        self._timeline = model.timeline
        self._dynamics = model.prepare(validate=False)
        self._names: Any = model.commodities or (None,)
        is_named = hasattr(prices, "columns") or (isinstance(prices, Mapping) and not _is_by_date(prices))
        if is_named and model.commodities:
            if all(name in prices for name in model.commodities):  # so no further column is a misspelt one
                prices = {name: prices[name] for name in model.commodities}
            check_keys("prices, which goes by commodity,", dict(prices.items()), model.commodities)
        elif len(self._names) > 1:
            raise ValueError(f"prices must map some of the commodities {list(self._names)} to a Series by date.")
        else:
            prices = {self._names[0]: prices}
        for _, one in prices.items():
            if not (has_dated_index(one) or _is_by_date(one)):
                raise ValueError(f"prices must be a Series or a mapping by date, but got {one!r:.80}.")
        self._series = {name: as_series("prices", one) for name, one in prices.items()}

    def at(self, commodity: str | None, periods: Periods, forwards: Tensor) -> Tensor:
        """Each period's mean price. Those of a commodity that has none are its ``forwards``."""
        name = commodity or self._names[0]
        series = self._series.get(name)
        times = periods.starts
        if series is None or not len(times):
            return forwards
        if periods.spans is None:
            found = prices_of_days(series, times, self._timeline)
        else:
            found = self._within_days(name, series, periods)
        for missing in np.flatnonzero(np.isnan(found))[:1]:
            raise ValueError(
                f"prices has no price{'' if name is None else f' of {name!r}'} for "
                f"{self._timeline.describe(times[missing].item())}, which is between the marks. Add it, or leave that "
                "commodity out, and yesterday's forwards are used."
            )
        return torch.tensor(found, device=forwards.device)

    def readings(self, commodity: str | None, periods: ShortPeriods, means: Tensor) -> Readings:
        """At their own steps if those are shorter than an hour, and else the periods' ``means``."""
        name = f"prices[{commodity!r}]"
        series = self._series.get(commodity or self._names[0])
        if series is None or not series.index.minute.any():
            return Readings(name, periods, means)
        return Readings.of(name, series, periods)

    def _within_days(self, name: str | None, series: Any, periods: Periods) -> np.ndarray:
        timeline = self._timeline
        times = periods.starts
        spans = periods.lengths
        resolution = self._dynamics.resolution(
            times[0].item() - DAY, times[-1].item() + DAY, self._dynamics.commodity(name)
        )
        if resolution < DAY:  # an instant has the price of the model's own period
            spans = torch.where(spans > 0, spans, resolution)
        if len(series) and (series.index == series.index.normalize()).all():
            found = prices_of_days(series, times, timeline)
            if not np.isnan(found).any():
                self._check_enough(name, periods._replace(spans=spans), "day")
            return found
        found = prices_at(series, times, timeline, spans.numpy())
        stamps = timeline.years(series.index, signed=True)
        between = series.index[((stamps > times[0] - HOUR) & (stamps < times[-1] + HOUR - SAME_TIME)).numpy()]
        if not len(between) or between.minute.any() or not ((spans > 0) & (spans < 0.9 * HOUR)).any():
            return found
        self._check_enough(name, periods._replace(spans=spans), "hour")
        clock = timeline.wall_clock(times)
        into_the_hour = torch.from_numpy((clock - clock.astype("datetime64[h]")) / np.timedelta64(1, "h"))
        return prices_at(series, times - HOUR * into_the_hour, timeline)

    def _check_enough(self, name: str | None, periods: Periods, step: str) -> None:
        """One price serves a whole day or hour if the model has no more, or if only the sum over all of it matters."""
        starts = periods.starts
        within = None if step == "day" else Spans.equal(HOUR)
        if not periods.lives_on_shape and period_mean(self._dynamics, starts, name, within) is None:
            return
        ends = starts + periods.lengths
        is_break = (starts[1:] - ends[:-1]).abs() > SAME_TIME
        edges = self._timeline.wall_clock(torch.cat([starts[:1], starts[1:][is_break], ends[:-1][is_break], ends[-1:]]))
        if periods.is_linear and (edges == edges.astype("datetime64[D]" if step == "day" else "datetime64[h]")).all():
            return
        raise ValueError(
            f"prices has one price{'' if name is None else f' of {name!r}'} for each {step}, but a contract's cash "
            f"from {self._timeline.describe(starts[0].item())} on depends on the prices within the {step}. Give those, "
            "or leave that commodity out, and yesterday's forwards are used."
        )


def _is_by_date(prices: Any) -> bool:
    return isinstance(prices, Mapping) and bool(prices) and all(str(key)[:4].isdigit() for key in prices)


def check_dated(contract: Contract, name: str, times: Any) -> None:
    if not isinstance(times, PaymentLag | None) and not has_dates(times):
        raise counted_from_today(contract, name)


def counted_from_today(contract: Contract, name: str) -> ValueError:
    return ValueError(
        f"The {type(contract).__name__} counts its {name} from the valuation date, so it would be another contract on "
        "each of the two days. Give dates in place of years, and give a Schedule a start or a named period."
    )
