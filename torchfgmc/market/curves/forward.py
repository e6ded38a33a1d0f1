"""Forward curves from prices, and from quotes."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.autograd import as_array
from torchfgmc._common.checks import as_real, check_choice
from torchfgmc._common.parameters import Value
from torchfgmc.calendars import Calendar, Timeline
from torchfgmc.calendars.dates import Time, Times, has_dates
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.periods import Load, Parts, check_load, parts_of, resolution_of
from torchfgmc.calendars.timeline import QUARTER_HOUR
from torchfgmc.market.curves.base import ROUNDING, Curve, in_order_of
from torchfgmc.market.curves.bootstrap import buckets_of, check_consistent, flattest, quoted_prices

_MOST_ROWS = 24


class ForwardCurve(Curve):
    """Today's prices for delivery at later times. Each price is a bucket, with a delta of its own.

    Args:
        times: Increasing years or dates.
        prices: ``[*batch, len(times)]``.
        interpolation: 'linear' between the times, or 'step', where each price holds from its time until the next.
        valuation_date: Today. By default, dates count from that of the model.
        end: Until when the last price holds. By default the curve ends at its last time, or never if it has only one.

    The first price holds before the first time. A time past the end is an error.

    >>> ForwardCurve([0.0, 1.0], [30.0, 34.0])([0.25, 1.0]).tolist()
    [31.0, 34.0]

    Attributes:
        is_historical: Whether it is the price that a fit to history expects, rather than the market's.
    """

    arg_constraints: ClassVar = {"prices": constraints.real}
    placing_terms: ClassVar[tuple[str, ...]] = ("times", "valuation_date", "end", "interpolation")
    prices: Tensor
    is_historical = False
    is_quoted: ClassVar[bool] = False
    given_by: Literal["fit", "mark"] | None = None
    set_aside: Any = None  # the ShapeSource of a curve that this one replaced, and whose shape it could not take
    _is_gap: Tensor | None = None  # by node

    def __init__(
        self,
        times: Times,
        prices: Value,
        interpolation: Literal["linear", "step"] = "linear",
        valuation_date: Time | None = None,
        end: Time | None = None,
    ) -> None:
        self.times = times
        self.interpolation = interpolation
        self.valuation_date = valuation_date
        self.end = end
        self._place_on(Timeline(valuation_date))
        super().__init__(prices=in_order_of(times, prices, "prices"))

    @staticmethod
    def flat(price: Value) -> "ForwardCurve":
        """One price, of any batch shape, for ever."""
        return ForwardCurve([0.0], as_real("forward_curve", price)[..., None])

    @staticmethod
    def from_quotes(quotes: Mapping[str, float], valuation_date: Time, tolerance: float = 0.02) -> "QuotedCurve":
        """See ``QuotedCurve``."""
        return QuotedCurve(dict(quotes), valuation_date, tolerance)

    def _place(self) -> None:
        check_choice("interpolation", self.interpolation, ("linear", "step"))
        self._nodes = nodes = self._nodes_of_times("the forward curve's times")
        self._end = math.inf if len(nodes) == 1 else nodes[-1].item()
        if self.end is not None:
            self._end = self.timeline.years(self.end, "end", signed=True).item()
        if self._end < nodes[-1]:
            raise ValueError(f"end={self.end!r} comes before the forward curve's last time.")

    def validate(self) -> None:
        if self._nodes is not None and self.prices.shape[-1:] != (self._n_buckets(),):
            raise ValueError(
                f"prices must end in one price for each of {self._n_buckets()} times, but has shape "
                f"{list(self.prices.shape)}."
            )
        super().validate()

    def _n_buckets(self) -> int:
        return len(self.nodes)

    def _node_prices(self) -> Tensor:
        return self.prices.to(torch.float64)

    def batch_shapes(self) -> dict[str, torch.Size]:
        return {"prices": self.prices.shape[:-1]}

    @property
    def labels(self) -> list[str]:
        """A name for each bucket."""
        if has_dates(self.times) and isinstance(self.times, list | tuple):
            return [str(time) for time in self.times]
        return ["flat"] if math.isinf(self._end) else [f"{time:.6g}" for time in self.nodes.tolist()]

    def groups(self, timeline: Timeline) -> list[str]:
        """For each bucket, the row that a report adds it to: its quote, or its month, or if they are few its date."""
        if math.isinf(self._end) or self.is_quoted:
            return self.labels
        if len(self.nodes) > _MOST_ROWS:
            return timeline.month_names(self.nodes)
        return self.labels if timeline.origin is None else [timeline.describe(time) for time in self.nodes.tolist()]

    def __call__(self, times: Times | Time) -> Tensor:
        """``[*batch, len(times)]`` in float64, differentiable in the prices."""
        return self.at(self.timeline.years(times))

    def at(self, years: Tensor) -> Tensor:
        """The same for checked years."""
        left = self._node_before(years)
        if (years > self._end + ROUNDING).any():
            refit = "" if self.is_quoted else " If it is a fit's, of prices or of a volume, give that a longer horizon."
            raise ValueError(
                f"The forward curve ends at {self.timeline.describe(self._end)}, but a price is needed at "
                f"{self.timeline.describe(years.max().item())}. Extend the curve, or drop the times past its end."
                f"{refit}"
            )
        if self._is_gap is not None and (unquoted := years[self._is_gap[left]]).numel():
            raise ValueError(
                f"No quote covers {self.timeline.describe(unquoted[0].item())}. Add one, or leave that time out."
            )
        prices = self._node_prices()
        return prices[..., left.to(prices.device)] if self.interpolation == "step" else self._linear(prices, years)

    def covers(self, years: Tensor) -> Tensor:
        """Whether it has a price at each time."""
        is_within = years <= self._end + ROUNDING * (1 if self.end is None and not self.is_quoted else -1)
        return is_within if self._is_gap is None else is_within & ~self._is_gap[self._node_before(years)]

    def over(self, starts: Tensor, lengths: Tensor) -> Tensor:
        """``[*batch, n]``, the prices of deliveries: a step curve's mean over each, and a linear one's at its start."""
        prices, ends = self.at(starts), starts + lengths
        straddles = self._node_before(ends - 2 * ROUNDING) > self._node_before(starts)
        if self.interpolation == "linear" or not straddles.any():
            return prices
        means = (self._integral(ends) - self._integral(starts)) / lengths.clamp(min=ROUNDING).to(prices.device)
        return torch.where(straddles.to(prices.device), means, prices)

    def _integral(self, years: Tensor) -> Tensor:
        """Of a step curve, from its first node."""
        prices = self._node_prices()
        nodes = self.nodes
        left = self._node_before(years)
        areas = torch.nn.functional.pad((prices[..., :-1] * nodes.diff().to(prices.device)).cumsum(-1), (1, 0))
        bucket = left.to(prices.device)
        return areas[..., bucket] + prices[..., bucket] * (years - nodes[left]).to(prices.device)

    def resolution(self, start: float, end: float) -> float:
        """How finely its prices vary between two times, in years: inf, a day, an hour or a quarter-hour."""
        return resolution_of(self.nodes[(self.nodes > max(start - ROUNDING, 0)) & (self.nodes < end + ROUNDING)])

    def lowest(self) -> Tensor:
        """``[*batch]``, its least price."""
        return self._node_prices().detach().amin(-1)

    def average(self, start: Time, end: Time | None = None, load: Load = "base") -> Tensor:
        """``[*batch]``: the mean price for delivery from ``start`` until ``end``, or for a label such as 'Jan-27'."""
        check_load(load)
        timeline = self.timeline
        if end is None:
            period = delivery_period(str(start), timeline.dated_origin(f"{start!r} is a period of dates").date())
            span = timeline.grid(timeline.years(list(period), signed=True).clamp(min=0), f"what is left of {start}")
        else:
            span = timeline.grid([start, end], "start and end")
        self.at(span[1:] - 2 * ROUNDING)
        edges = torch.cat([span, self.nodes.clamp(span[0], span[1])]).unique()
        parts = Parts(edges[:-1], edges.diff())
        if load != "base":
            parts = parts_of(span[0].item(), span[1].item(), QUARTER_HOUR, timeline, load)
        prices = self.at(parts.starts + parts.lengths / 2)
        return prices @ (parts.lengths / parts.lengths.sum()).to(prices.device)


class QuotedCurve(ForwardCurve):
    """The step curve that reprices quotes for days, weeks, months, quarters, seasons and years.

    Args:
        quotes: Prices by label, such as 'Jan-27', 'Q1 2027', 'Win-27', 'Cal-28' or 'NGF27'. They may overlap. A period
            that is in delivery stands for what is left of it.
        valuation_date: Today.
        tolerance: How far a quote may be from the shorter ones that cover it, to allow for their rounding.
        calendar: With a time zone, periods are weighted by the hours that really pass. By default, the model's.
        bucket_prices: The price of each bucket, in place of the flattest ones. A stored curve has them if they differ.
        allow_gaps: Whether the quotes may leave days uncovered. To ask for the price of such a day is then the error.

    >>> curve = QuotedCurve({"Jan-27": 90.0, "Q1-27": 80.0}, valuation_date="2026-12-15")
    >>> round(curve.average("2027-01-01", "2027-04-01").item(), 10)
    80.0
    """

    is_quoted = True

    def __init__(
        self,
        quotes: dict[str, float],
        valuation_date: Time,
        tolerance: float = 0.02,
        *,
        calendar: Calendar | str | None = None,
        bucket_prices: Value | None = None,
        allow_gaps: bool = False,
    ) -> None:
        self.allow_gaps = allow_gaps
        self._quoted, values = quoted_prices("quotes", quotes)
        self.tolerance, self.valuation_date, self.interpolation = tolerance, valuation_date, "step"
        self.times = [valuation_date]
        self._means: Tensor | None = None
        self._place_on(Timeline(valuation_date, calendar))
        self.prices = self._solved(values) if bucket_prices is None else as_real("bucket_prices", bucket_prices)
        self.validate()
        check_consistent(self._quoted, values, self._implied().detach(), tolerance)

    def _place(self) -> None:
        quoted = None if self._means is None else self._implied()
        buckets = buckets_of(self._quoted, self.timeline, allow_gaps=self.allow_gaps)
        self._is_gap = torch.from_numpy(~buckets.covers.any(0))
        sizes = np.diff(buckets.edges)
        binding = buckets.binding(range(len(self._quoted)))
        means = buckets.covers * sizes / (buckets.covers @ sizes)[:, None]
        to_prices = np.zeros(means.T.shape)
        to_prices[:, binding] = as_array(flattest(torch.from_numpy(means[binding]), torch.from_numpy(sizes)))
        is_reweighted = self._means is not None and not np.array_equal(means, as_array(self._means))
        self._means = torch.from_numpy(means)
        self._to_prices = torch.from_numpy(to_prices)
        times: list[Any] = [
            self.valuation_date if edge == 0 else day for day, edge in zip(buckets.days, buckets.edges, strict=True)
        ]
        vars(self).update(times=times[:-1], end=times[-1])
        super()._place()
        if is_reweighted and quoted is not None and self.prices.shape[-1] == len(sizes):
            self.prices = self.prices + self._solved(quoted - self._implied())

    def groups(self, timeline: Timeline) -> list[str]:
        assert self._means is not None
        alone = {
            int(row.argmax()): label
            for label, row in zip(self._quoted, self._means, strict=True)
            if row.count_nonzero() == 1
        }
        days = self.timeline.wall_clock(torch.cat([self.nodes, self.nodes.new_tensor([self._end])])).astype(
            "datetime64[D]"
        )
        return [alone.get(i, f"{start} to {end - 1}") for i, (start, end) in enumerate(pairwise(days))]

    def _solved(self, quotes: Tensor) -> Tensor:
        return quotes @ self._to_prices.to(quotes.device).T

    def _implied(self) -> Tensor:
        assert self._means is not None
        return self.prices.to(torch.float64) @ self._means.to(self.prices.device).T

    @property
    def quotes(self) -> dict[str, Tensor]:
        """Each quoted period's price on the curve as it now is."""
        return dict(zip(self._quoted, self._implied().unbind(-1), strict=True))

    @property
    def calendar(self) -> Calendar | None:
        return None if self.timeline.calendar == Calendar() else self.timeline.calendar

    @property
    def bucket_prices(self) -> Tensor | None:
        """``prices``, unless the quotes alone give them."""
        is_flattest = torch.allclose(self._solved(self._implied()), self.prices.to(torch.float64), 1e-12, 1e-12)
        return None if is_flattest else self.prices
