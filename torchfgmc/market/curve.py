"""Forward curves."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._checks import as_finite, as_real, check_choice
from torchfgmc._parameters import Parameterized, Value, float64_device
from torchfgmc.market.dates import TOLERANCE, YEAR, Time, Times, as_date, year_fractions
from torchfgmc.market.quotes import bootstrap


class ForwardCurve(Parameterized):
    """Forward prices ``[*batch, n_buckets]`` at ``times`` (years or dates), flat before the first.

    A "linear" curve ends at its last node, or stays flat until ``end``. The buckets of a "step" curve start at
    ``times``, and the last runs until ``end``: for ever if that is None.

    >>> ForwardCurve([0.0, 1.0], [30.0, 40.0])([0.5]).tolist()
    [35.0]
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {"prices": constraints.real}
    prices: Tensor

    def __init__(
        self,
        times: Times,
        prices: Value,
        interpolation: str = "linear",
        valuation_date: Time | None = None,
        end: Time | None = None,
    ) -> None:
        check_choice("interpolation", interpolation, ("linear", "step"))
        self.interpolation, self.valuation_date, self.end = interpolation, valuation_date, end
        self.times = year_fractions(times, valuation_date)
        if self.times.ndim != 1 or not len(self.times) or (self.times.diff() <= 0).any():
            raise ValueError(f"times must be a list of increasing times, but got {times!r:.80}.")
        last = float(self.times[-1])
        self._end = last if interpolation == "linear" else float("inf")
        if end is not None:
            self._end = float(year_fractions(end, valuation_date, "end"))
            if self._end < last:
                raise ValueError(f"end must not be before the last of times, but got {end}.")
        super().__init__(prices=prices)

    def _validate(self) -> None:
        if self.prices.shape[-1:] != self.times.shape:
            raise ValueError(f"prices must have shape [..., {len(self.times)}], but got {list(self.prices.shape)}.")
        super()._validate()

    def _batch_shapes(self) -> dict[str, torch.Size]:
        return {"prices": self.prices.shape[:-1]}

    @staticmethod
    def flat(price: Value) -> "ForwardCurve":
        """One price, of any batch shape, for all times."""
        return ForwardCurve([0.0], as_real("price", price).unsqueeze(-1), "step")

    @staticmethod
    def from_quotes(quotes: dict[str, float], valuation_date: Time, tolerance: float = 0.01) -> "QuotedCurve":
        """The step curve that reprices month, quarter, season and year quotes: see ``QuotedCurve``."""
        return QuotedCurve(quotes, valuation_date, tolerance)

    @property
    def labels(self) -> list[str]:
        """A name for each bucket: its first date, or its time in years."""
        if self.valuation_date is None:
            return [f"{time:g}y" for time in self.times.tolist()]
        origin = as_date(self.valuation_date, "valuation_date")
        return [f"{origin + time * YEAR:%Y-%m-%d %H:%M}".removesuffix(" 00:00") for time in self.times.tolist()]

    def __call__(self, times: Time | Times) -> Tensor:
        """Float64 forward prices ``[*batch, len(times)]``."""
        prices = self.prices.to(float64_device(self.prices.device)).to(torch.float64)
        at, nodes = year_fractions(times, self.valuation_date).to(prices.device), self.times.to(prices.device)
        if (at > self._end + TOLERANCE).any():
            raise ValueError(f"The forward curve ends at {self._end:g} years, before {at.max():g}. Extend the curve.")
        left = (torch.searchsorted(nodes, at + TOLERANCE, right=True) - 1).clamp(min=0)
        if self.interpolation == "step" or len(nodes) == 1:
            return prices[..., left]
        left = left.clamp(max=len(nodes) - 2)
        weight = ((at - nodes[left]) / nodes.diff()[left]).clamp(0, 1)
        return torch.lerp(prices[..., left], prices[..., left + 1], weight)

    def average(self, start: Time, end: Time) -> Tensor:
        """The mean price ``[*batch]`` over continuous delivery from ``start`` up to ``end``."""
        first, last = year_fractions([start, end], self.valuation_date, "start and end")
        if last <= first:
            raise ValueError(f"end must be after start, but got {start} and {end}.")
        self(last)  # refuses a period that runs past the curve
        edges = torch.cat([first[None], self.times[(self.times > first) & (self.times < last)], last[None]])
        prices = self((edges[1:] + edges[:-1]) / 2)
        return prices @ (edges.diff() / (last - first)).to(prices.device)


class QuotedCurve(ForwardCurve):
    """The step curve whose averages reprice ``quotes``, such as ``{"Jan-27": 31.0, "Q1-27": 30.0}``.

    A period in delivery covers its remaining days. A quote that others imply may differ from them by ``tolerance``.
    """

    def __init__(self, quotes: dict[str, float], valuation_date: Time, tolerance: float = 0.01) -> None:
        self.quotes = dict(quotes)
        self.tolerance = float(as_finite("tolerance", tolerance, constraints.nonnegative))
        edges, prices = bootstrap(self.quotes, as_date(valuation_date, "valuation_date").date(), self.tolerance)
        times: list[Time] = [*edges[:-1]]
        if edges[0] == as_date(valuation_date, "valuation_date").date():
            times[0] = 0.0  # the valuation date may have a time of day
        super().__init__(times, prices, "step", valuation_date, edges[-1])
