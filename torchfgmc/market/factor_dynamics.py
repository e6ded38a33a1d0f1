"""The dynamics of prices that are driven by weighted sums of factors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.dynamics import Affine, Dynamics, Market
from torchfgmc.market.forwards import Forwards
from torchfgmc.market.loadings import Loading, loading_at, tail_limits
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.processes.sampler import FactorSampler, Sampler


class FactorDynamics(Dynamics):
    """With Y(T) the sum of w_k(T) X_k, the spot at T is the curve, moved by Y(T) less its centre.

    The centre is that of factors that start at 0, so any other start is a shock on top of the curve.

    Args:
        loadings: For each commodity, its w on each factor.
    """

    def __init__(
        self, market: Market, factors: FactorSet, starts: Sequence[Tensor], loadings: Sequence[Sequence[Loading]]
    ) -> None:
        super().__init__(market)
        self.factors, self.starts, self._loadings = factors, starts, loadings

    @property
    def n_states(self) -> int:
        return len(self.factors)

    @property
    def affine(self) -> Affine | None:
        return Affine(self.factors, self.starts)

    def sampler(self, grid: Tensor, tolerance: float = DEFAULT_TOLERANCE, method: Method | None = None) -> Sampler:
        return FactorSampler(self.factors, self.starts, grid, self.path_device, tolerance, method)

    def factor_times(self, times: Tensor) -> Tensor:
        """For how many years the factors have run at each time."""
        return self.state_times(times)

    def loadings(self, times: Tensor, commodity: int = 0) -> list[Tensor]:
        return self.weights(times, commodity)

    def weights(self, times: Tensor, commodity: int = 0) -> list[Tensor]:
        """The loadings on the factors."""
        return [loading_at(loading, times, self.timeline).to(self.device) for loading in self._loadings[commodity]]

    def resolution(self, start: float, end: float, commodity: int = 0) -> float:
        finest = min(getattr(loading, "resolution", math.inf) for loading in self._loadings[commodity])
        return min(finest, super().resolution(start, end, commodity))

    def forwards(
        self, times: Tensor, maturities: Tensor, commodity: int = 0, lengths: Tensor | None = None
    ) -> Forwards:
        weights = self.weights(maturities, commodity)
        now = self.factor_times(times)
        then = self.factor_times(maturities)
        shift = -self.form.centre(self.factors, weights, torch.zeros_like(then), then)
        exposures = weights
        if (now < then).any():
            shift = shift + self.form.centre(self.factors, weights, now, then)
            exposures = [w * decay for w, decay in zip(weights, self.factors.decays(now, then), strict=True)]
        level = self.form.moved(self.curve_prices(maturities, commodity, lengths), shift)
        shape = torch.broadcast_shapes(times.shape, maturities.shape)
        return Forwards(self.form, level.expand((*self.batch_shape, *shape)), exposures)

    def expected(self, maturities: Tensor, commodity: int = 0, lengths: Tensor | None = None) -> Tensor:
        pairs = zip(self.weights(maturities, commodity), self._remains(maturities), strict=True)
        shocks = [weight * remainder for weight, remainder in pairs]
        return self.form.moved(self.curve_prices(maturities, commodity, lengths), sum(shocks[1:], shocks[0]))

    def state_moments(self, times: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        then = self.factor_times(times)
        drifts, variances = (self.factors.cumulants(k, torch.zeros_like(then), then) for k in (1, 2))
        return [drift + remainder for drift, remainder in zip(drifts, self._remains(times), strict=True)], variances

    def tail_index(self, commodity: int = 0) -> float:
        if not self.form.is_exponential:
            return math.inf
        pairs = zip(self.factors.factors, self._loadings[commodity], strict=True)
        return min(min(tail_limits(factor, loading)) for factor, loading in pairs)

    def _remains(self, times: Tensor) -> list[Tensor]:
        """What is left of each factor's start."""
        then = self.factor_times(times)
        pairs = zip(self.starts, self.factors.decays(torch.zeros_like(then), then), strict=True)
        return [self.before_times(start, times) * decay for start, decay in pairs]
