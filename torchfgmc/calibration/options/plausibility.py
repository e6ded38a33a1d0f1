"""Whether the spot price that goes with some options is believable.

Options on futures see a fast factor only after it has faded. A fit can therefore give it any volatility, until the mean
spot comes from a few enormous paths and the usual one is near 0. For a log price Y, that gap between the forward and
the usual spot is about the convexity, log E[exp(Y)] - E[Y].
"""

import math

import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.options.mean_activity import MeanActivity
from torchfgmc.calibration.options.quotes import OptionQuotes
from torchfgmc.market import MarketModel
from torchfgmc.market.underlyings import Deliveries
from torchfgmc.pricing.fourier.under_regimes import regime_block

_MOST_CONVEXITY = 0.5  # a skew lowers the median further, and this keeps it within a factor of 2
_OVER_QUOTED = 2.0  # options that are themselves so volatile allow this many times their own convexity
_ROOM = math.log(2) - _MOST_CONVEXITY
_MOST_TIMES = 100
_STIFFNESS = 0.5  # an excess of 0.02 at one time counts as an error of 1% in every quote


class SpotLimit:
    """On the convexity of the spot, until the last delivery of some quotes."""

    def __init__(self, quotes: OptionQuotes) -> None:
        self._commodity = quotes.pricer.commodity
        self._weight = _STIFFNESS * math.sqrt(len(quotes.quoted))
        last = quotes.pricer.last_delivery
        count = min(math.ceil(last / (14 * DAY)), _MOST_TIMES)
        self._times = last * torch.arange(1, count + 1, dtype=torch.float64, device=CPU) / count
        self._limit = max(_MOST_CONVEXITY, _OVER_QUOTED * quotes.largest_variance() / 2)

    def _convexity(self, model: MarketModel) -> Tensor:
        """``[*batch, times]``."""
        dynamics = model.prepare(validate=False)
        if dynamics.series[self._commodity].link.is_linear:
            return self._times.new_zeros(*model.batch_shape, len(self._times))
        if regime_block(dynamics):
            periods = [Deliveries(time, 0 * time, torch.ones_like(time)) for time in self._times[:, None]]
            return MeanActivity(dynamics, self._commodity, self._times, periods).convexity()
        assert dynamics.affine is not None
        end = dynamics.state_times(self._times)
        terms = dynamics.loadings(self._times, self._commodity), 0 * end, end
        return (dynamics.affine.factors.log_mgf(*terms) - dynamics.affine.factors.mean(*terms)).to(CPU)

    def __call__(self, model: MarketModel) -> Tensor:
        """``[*batch, times]``: residuals that are 0 within the limit."""
        return self._weight * (self._convexity(model) - self._limit).relu()

    def is_reached(self, model: MarketModel) -> bool:
        return bool(self._convexity(model).max() > 0.9 * self._limit)

    def complaints(self, model: MarketModel) -> list[str]:
        convexity = self._convexity(model)
        worst = int(convexity.argmax())
        if convexity[worst] <= self._limit + _ROOM:
            return []
        return [
            f"The model's spot is not believable: at {model.timeline.describe(self._times[worst].item())} its usual "
            f"value is {math.exp(-convexity[worst]):.2g} times its forward, which rests on a few enormous paths. Do "
            "not value swings or storage on this. Free the fast factor's volatility, or start from a lower one."
        ]
