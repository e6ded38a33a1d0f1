"""Curves of interest rates."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.parameters import Value
from torchfgmc.calendars import Timeline
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.market.curves.base import Curve, in_order_of


class RateCurve(Curve):
    """Zero rates r(t), so that 1 paid at t is worth exp(-r(t) t). They are linear between the times and flat beyond.

    Args:
        times: Increasing years or dates.
        zero_rates: ``[*batch, len(times)]``, continuously compounded, a year: 0.03 for 3%.
        valuation_date: Today. By default, dates count from that of the model.

    >>> RateCurve([1.0, 2.0], [0.02, 0.04])([0.5, 1.5]).tolist()
    [0.02, 0.03]
    """

    arg_constraints: ClassVar = {"zero_rates": constraints.real}
    zero_rates: Tensor

    def __init__(self, times: Times, zero_rates: Value, valuation_date: Time | None = None) -> None:
        self.times, self.valuation_date = times, valuation_date
        self._place_on(Timeline(valuation_date))
        super().__init__(zero_rates=in_order_of(times, zero_rates, "zero_rates"))

    def _place(self) -> None:
        self._nodes = self._nodes_of_times("the rate curve's times")

    def validate(self) -> None:
        if self._nodes is not None and self.zero_rates.shape[-1:] != self._nodes.shape:
            raise ValueError(
                f"zero_rates must end in one rate for each of {len(self._nodes)} times, but has shape "
                f"{list(self.zero_rates.shape)}."
            )
        super().validate()

    def batch_shapes(self) -> dict[str, torch.Size]:
        return {"zero_rates": self.zero_rates.shape[:-1]}

    def __call__(self, times: Times | Time) -> Tensor:
        """The zero rates, ``[*batch, len(times)]``."""
        return self._linear(self.zero_rates.to(torch.float64), self.timeline.years(times))

    def discount(self, times: Times | Time) -> Tensor:
        """Today's value of 1 paid at each time, ``[*batch, len(times)]``."""
        years = self.timeline.years(times)
        return torch.exp(-self(years) * years.to(self.zero_rates.device))
