"""Forward curves."""

import math
from collections.abc import Mapping
from typing import ClassVar, Literal

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, as_real, check_choice
from torchfgmc._common.parameters import Parameterized, Value
from torchfgmc.calendars.dates import Time, Times, as_day, has_dates, year_fractions
from torchfgmc.calendars.grids import as_grid
from torchfgmc.market.bootstrap import bootstrap

_ROUNDING = 1e-10  # years, or 3 ms: a time this close to a bucket's edge is on it


class ForwardCurve(Parameterized):
    """Today's prices for delivery at later times. Each price is a bucket, with a delta of its own.

    Args:
        times: Increasing years or dates.
        prices: ``[*batch, len(times)]``.
        interpolation: 'linear' between the times, or 'step', where each price holds from its time until the next.
        valuation_date: Needed for dates.
        end: Until when the last price holds. By default the curve ends at its last time, or never if it has only one.

    The first price holds before the first time. A time past the end is an error.

    >>> ForwardCurve([0.0, 1.0], [30.0, 34.0])([0.25, 1.0]).tolist()
    [31.0, 34.0]
    """

    arg_constraints: ClassVar = {"prices": constraints.real}
    prices: Tensor

    def __init__(
        self,
        times: Times,
        prices: Value,
        interpolation: Literal["linear", "step"] = "linear",
        valuation_date: Time | None = None,
        end: Time | None = None,
    ) -> None:
        check_choice("interpolation", interpolation, ("linear", "step"))
        self.times, self.interpolation, self.valuation_date, self.end = times, interpolation, valuation_date, end
        name = "the forward curve's times"
        self._nodes = as_grid(year_fractions(times, valuation_date, name), name)
        self._end = math.inf if len(self._nodes) == 1 else self._nodes[-1].item()
        if end is not None:
            self._end = year_fractions(end, valuation_date, "end").item()
        if self._end < self._nodes[-1]:
            raise ValueError(f"end={end!r} comes before the forward curve's last time.")
        super().__init__(prices=prices)

    @staticmethod
    def flat(price: Value) -> "ForwardCurve":
        """One price, of any batch shape, for ever."""
        return ForwardCurve([0.0], as_real("forward_curve", price)[..., None])

    @staticmethod
    def from_quotes(quotes: Mapping[str, float], valuation_date: Time, tolerance: float = 0.02) -> "QuotedCurve":
        """See ``QuotedCurve``."""
        return QuotedCurve(dict(quotes), valuation_date, tolerance)

    def validate(self) -> None:
        if self.prices.shape[-1:] != self._nodes.shape:
            raise ValueError(
                f"prices must end in one price for each of {len(self._nodes)} times, but has shape "
                f"{list(self.prices.shape)}."
            )
        super().validate()

    def batch_shapes(self) -> dict[str, torch.Size]:
        return {"prices": self.prices.shape[:-1]}

    @property
    def labels(self) -> list[str]:
        """A name for each bucket."""
        if has_dates(self.times) and isinstance(self.times, list | tuple):
            return [str(time) for time in self.times]
        return ["flat"] if math.isinf(self._end) else [f"{time:.6g}" for time in self._nodes.tolist()]

    def __call__(self, times: Times | Time) -> Tensor:
        """``[*batch, len(times)]`` in float64, differentiable in the prices."""
        years, nodes, prices = year_fractions(times, self.valuation_date), self._nodes, self.prices.to(torch.float64)
        if (years > self._end + _ROUNDING).any():
            raise ValueError(
                f"The forward curve ends at {self._end:.6g} years, but a price is needed at {years.max():.6g}. "
                "Extend the curve, or drop the times past its end."
            )
        bucket = (torch.searchsorted(nodes, years.contiguous() + _ROUNDING, right=True) - 1).clamp(min=0)
        price = prices[..., bucket.to(prices.device)]
        if self.interpolation == "step":
            return price
        following = (bucket + 1).clamp(max=len(nodes) - 1)
        share = ((years - nodes[bucket]) / (nodes[following] - nodes[bucket]).clamp(min=1e-300)).clamp(0, 1)
        return torch.lerp(price, prices[..., following.to(prices.device)], share.to(prices.device))

    def average(self, start: Time, end: Time) -> Tensor:
        """``[*batch]``: the mean price for delivery from ``start`` until ``end``."""
        span = as_grid(year_fractions([start, end], self.valuation_date, "start and end"), "start and end")
        self(span)
        edges = torch.cat([span, self._nodes.clamp(span[0], span[1])]).unique()
        prices = self((edges[1:] + edges[:-1]) / 2)
        return prices @ (edges.diff() / span.diff()).to(prices.device)


class QuotedCurve(ForwardCurve):
    """The step curve that reprices month, quarter, season and year quotes.

    Args:
        quotes: Prices by label, such as 'Jan-27', 'Q1 2027', 'Win-27', 'Cal-28' or 'NGF27'. They may overlap. A period
            that is in delivery stands for what is left of it.
        valuation_date: Today.
        tolerance: How far a quote may be from the shorter ones that cover it, to allow for their rounding.

    >>> curve = QuotedCurve({"Jan-27": 90.0, "Q1-27": 80.0}, valuation_date="2026-12-15")
    >>> round(curve.average("2027-01-01", "2027-04-01").item(), 10)
    80.0
    """

    def __init__(self, quotes: dict[str, float], valuation_date: Time, tolerance: float = 0.02) -> None:
        if not isinstance(quotes, Mapping) or not quotes:
            raise ValueError(f"quotes must map labels such as 'Jan-27' to prices, but got {quotes!r:.80}.")
        self._quoted, self.tolerance = list(quotes), tolerance
        values = torch.stack([as_finite(f"the quote {label!r}", price) for label, price in quotes.items()], -1)
        today = as_day(valuation_date, "valuation_date")
        edges, to_prices, means = bootstrap(self._quoted, today)
        self._means = torch.from_numpy(means).to(values.device)
        prices = values @ torch.from_numpy(to_prices).to(values.device).T
        implied = prices.detach() @ self._means.T
        misses = (implied - values).abs() > as_finite("tolerance", tolerance, constraints.nonnegative) + 1e-9
        for where in map(tuple, misses.nonzero()[:1].tolist()):
            raise ValueError(
                f"The quote {self._quoted[where[-1]]!r} is {values[where]:g}, but the others imply {implied[where]:g}. "
                "Correct or drop it, or raise tolerance."
            )
        times: list[Time] = [valuation_date if day == today else day for day in edges[:-1]]
        super().__init__(times, prices, "step", valuation_date, edges[-1])

    @property
    def quotes(self) -> dict[str, Tensor]:
        """Each quoted period's price on the curve as it now is."""
        means = self.prices.to(torch.float64) @ self._means.to(self.prices.device).T
        return dict(zip(self._quoted, means.unbind(-1), strict=True))
