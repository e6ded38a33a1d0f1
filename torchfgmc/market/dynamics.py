"""What an engine may ask of a model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.checks import check_choice
from torchfgmc._common.parameters import CPU, delivered, float64_device
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.curves import RateCurve
from torchfgmc.market.forwards import Forwards
from torchfgmc.market.series import Series
from torchfgmc.market.units import check_horizon
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.processes.sampler import Sampler


class Market(NamedTuple):
    """What every model is set in, as float64 copies."""

    timeline: Timeline
    series: Sequence[Series]
    rate: Tensor | RateCurve
    batch_shape: torch.Size
    result_device: torch.device


class Affine(NamedTuple):
    """A state that is a set of factors alone, so that ``Forwards.level`` and ``Forwards.exposures`` say all."""

    factors: FactorSet
    starts: Sequence[Tensor]  # each [*batch]


class Dynamics(ABC):
    """A checked float64 model, as ``model.prepare()`` gives it. It stays in the autograd graph of the model's tensors.

    Times are float64 years on the CPU, of any shape, and a result is ``[*batch, *times.shape]`` on ``device``. A
    commodity is given by its position.

    >>> import torchfgmc as fg
    >>> dynamics = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), 30.0, rate=0.05).prepare()
    >>> times = dynamics.grid([1.0, 2.0])
    >>> (dynamics.expected(times) * dynamics.discount(times)).round(decimals=2).tolist()
    [28.54, 27.15]

    Attributes:
        device: Where forwards, discount factors and tables are worked out, which is the CPU.
        path_device: Where a sampler draws: the model's device, if that has float64.
        result_device: Where results belong.
    """

    def __init__(self, market: Market) -> None:
        self.timeline = market.timeline
        self.batch_shape = market.batch_shape
        self.series = market.series
        self.curves = [series.curve for series in market.series]
        self.commodities = tuple(series.name for series in market.series if series.name is not None)
        self._rate = market.rate
        self.device = CPU
        self.result_device = market.result_device
        self.path_device = float64_device(market.result_device)

    def result(self, values: Tensor) -> Tensor:
        """On ``result_device``, in float32 if that has no more."""
        return delivered(values, self.result_device)

    @property
    @abstractmethod
    def n_states(self) -> int:
        """How many numbers make up the state of a path at one time."""

    @property
    def affine(self) -> Affine | None:
        """The factors, for an engine that works on their laws; None if the state is more than they are."""
        return None

    @abstractmethod
    def sampler(self, grid: Tensor, tolerance: float = DEFAULT_TOLERANCE, method: Method | None = None) -> Sampler:
        """Paths of the state on a grid of ``state_times``."""

    @abstractmethod
    def forwards(
        self, times: Tensor, maturities: Tensor, commodity: int = 0, lengths: Tensor | None = None
    ) -> Forwards:
        """F(times, maturities), which broadcast to ``[times, deliveries]``, as a function of the state.

        With ``lengths``, each maturity starts a delivery of that many years, and has the curve's price for all of it.
        """

    @abstractmethod
    def expected(self, maturities: Tensor, commodity: int = 0, lengths: Tensor | None = None) -> Tensor:
        """The mean spot price, which is the curve unless the model starts from a shock."""

    @abstractmethod
    def loadings(self, times: Tensor, commodity: int = 0) -> list[Tensor]:
        """The weight of each part of the state in the shock to the spot. Each broadcasts to a result's shape."""

    @abstractmethod
    def state_moments(self, times: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """The mean and the variance of each part of the state, near enough to scale a network's inputs."""

    @abstractmethod
    def tail_index(self, commodity: int = 0) -> float:
        """The largest p for which E[S^p] is finite at every time, and for every model of the batch."""

    def state_times(self, times: Tensor, commodity: int | None = None) -> Tensor:
        """The time, on the state's own clock, of the state that sets each time's prices, such as a day's auction.

        It is for one commodity's prices, or by default for them all.
        """
        return times

    def n_steps(self, grid: Tensor) -> int:
        """How many steps the sampler takes for a grid."""
        return len(grid)

    def resolution(self, start: float, end: float, commodity: int = 0) -> float:
        """The shortest time, in years, over which prices between ``start`` and ``end`` differ by the calendar."""
        return self.series[commodity].resolution(start, end)

    def commodity(self, name: str | None) -> int:
        """The position of a commodity, which needs no name if it is the only one."""
        if name is None and len(self.curves) == 1:
            return 0
        if not self.commodities:
            raise ValueError(f"commodity={name!r} needs a model of several, but this one has one unnamed price.")
        check_choice("commodity", name, self.commodities)
        return self.commodities.index(name)

    def grid(self, times: Times | Time, name: str = "times") -> Tensor:
        """Checked, increasing years, from years, dates or a schedule. ``name`` is what errors call them."""
        grid = self.timeline.grid(times, name)
        check_horizon(name, times, grid[-1].item())
        return grid

    def discount(self, times: Tensor) -> Tensor:
        """Today's value of 1 paid at each time."""
        return discount_factors(self._rate, times).to(self.device).expand((*self.batch_shape, *times.shape))

    def curve_prices(self, maturities: Tensor, commodity: int = 0, lengths: Tensor | None = None) -> Tensor:
        """Today's forward curve."""
        curve = self.curves[commodity]
        starts = maturities.flatten()
        prices = curve.at(starts) if lengths is None else curve.over(starts, lengths.flatten())
        return prices.to(self.device).expand(*self.batch_shape, -1).reshape((*self.batch_shape, *maturities.shape))

    @staticmethod
    def before_times(value: Tensor, times: Tensor) -> Tensor:
        """A ``[*batch]`` value, shaped to broadcast against a result at ``times``."""
        return value[(..., *[None] * times.ndim)]


def discount_factors(rate: Tensor | RateCurve, times: Tensor) -> Tensor:
    """``[*batch, *times.shape]``, over the batch of the rate."""
    if isinstance(rate, RateCurve):
        return rate.discount(times)
    return torch.exp(-Dynamics.before_times(rate, times) * times.to(rate.device))
