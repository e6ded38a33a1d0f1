"""The dynamics of a model with regimes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.grids import take_columns
from torchfgmc.calendars.timeline import DAY
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.dynamics import Affine, Market
from torchfgmc.market.factor_dynamics import FactorDynamics
from torchfgmc.market.forwards import Forwards
from torchfgmc.market.links import Link
from torchfgmc.market.loadings import Loading
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.processes.regimes import TODAY, RegimeFactors, RegimeSampler
from torchfgmc.processes.sampler import Sampler
from torchfgmc.sampling.program import Readout


class RegimeForwards(Forwards):
    """The level depends on the regime, which is the last part of the state. ``levels`` has a last dimension for it."""

    def __init__(self, form: Link, levels: Tensor, exposures: Sequence[Tensor]) -> None:
        super().__init__(form, levels[..., TODAY], exposures)
        self._levels = levels

    def single(self, states: Sequence[Tensor], overwrite: bool = False) -> Tensor:
        *factors, regime = states
        return self.moved(self._in_regime(self._levels[..., None, :, 0, :], regime), factors, overwrite)

    def readout(self, columns: Tensor) -> Readout | None:
        return self.linear_readout(columns) if (self._levels == self._levels[..., :1]).all() else None

    def single_at(self, states: Sequence[Tensor], columns: Tensor, overwrite: bool = False) -> Tensor:
        return self.single([take_columns(state, columns) for state in states], overwrite)

    def weighted_sum(self, states: Sequence[Tensor], weights: Tensor) -> Tensor:
        *factors, regime = states
        return self._in_regime(self.summed(self._levels, factors, weights), regime)

    @staticmethod
    def _in_regime(values: Tensor, regime: Tensor) -> Tensor:
        position = regime.long()[..., None] % values.shape[-1]
        return values.to(regime.device).expand(*regime.shape, -1).gather(-1, position)[..., 0].to(regime.dtype)


class RegimeDynamics(FactorDynamics):
    """Prices change once a day. Forwards follow from a recursion over the days to delivery, regime by regime."""

    def __init__(
        self,
        market: Market,
        factors: FactorSet,
        starts: Sequence[Tensor],
        loadings: Sequence[Sequence[Loading]],
        levels: Tensor,
        probabilities: Tensor,
    ) -> None:
        super().__init__(market, factors, starts, loadings)
        origin, midnight = self.timeline.origin, 0.0
        if origin is not None:
            midnight = self.timeline.from_wall_clock(np.array(origin.date(), "datetime64[D]")).item()
        self.regimes = RegimeFactors(factors, levels, probabilities.to(self.device), midnight)

    @property
    def n_states(self) -> int:
        return len(self.factors) + 1

    @property
    def affine(self) -> Affine | None:
        return None

    def state_times(self, times: Tensor) -> Tensor:
        return self.timeline.day_starts(times)

    def factor_times(self, times: Tensor) -> Tensor:
        return self.timeline.day_numbers(times).to(torch.float64) * DAY

    def n_steps(self, grid: Tensor) -> int:
        return int(self.timeline.day_numbers(grid[-1])) + 1

    def sampler(self, grid: Tensor, tolerance: float = DEFAULT_TOLERANCE, method: Method | None = None) -> Sampler:
        return RegimeSampler(
            self.regimes, self.starts, grid, self.timeline.day_numbers(grid), self.path_device, tolerance, method
        )

    def loadings(self, times: Tensor, commodity: int = 0) -> list[Tensor]:
        weights = self.weights(times, commodity)
        return [*weights, torch.zeros_like(weights[0])]

    def state_moments(self, times: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """As if the regimes were equally likely, and each factor had the middle one's activity."""
        means, variances = super().state_moments(times)
        levels = self.regimes.levels
        typical = [self.before_times(level, times) for level in levels.median(-1).values.unbind(-1)]
        middle = torch.full_like(means[0], (levels.shape[-1] - 1) / 2)
        scaled = [level * variance for level, variance in zip(typical, variances, strict=True)]
        return [*means, middle], [*scaled, middle * (middle + 1) / 3]

    def centres(self, times: Tensor, maturities: Tensor, commodity: int = 0) -> Tensor:
        """``[*batch, times, deliveries, regimes + 1]``, of the shocks still to come, by the regime at each time."""
        first = self.timeline.day_numbers(times)
        last = self.timeline.day_numbers(maturities)
        shape = torch.broadcast_shapes(first.shape, last.shape)
        first = first.expand(shape).reshape(-1, last.numel())
        weights = self.weights(maturities.flatten(), commodity)
        found = self.regimes.centres(weights, first, last.flatten(), self.form.centre, self.form.centre_of)
        if not found.isfinite().all():
            raise ValueError("Prices overflow float64 in the wildest regime. Lower its levels, or use form='additive'.")
        return found.reshape((*self.batch_shape, *shape, -1))

    def forwards(
        self, times: Tensor, maturities: Tensor, commodity: int = 0, lengths: Tensor | None = None
    ) -> Forwards:
        from_today = self.centres(torch.zeros_like(maturities), maturities, commodity)[..., TODAY, None]
        prices = self.curve_prices(maturities, commodity, lengths)[..., None]
        levels = self.form.moved(prices, self.centres(times, maturities, commodity) - from_today)
        decays = self.factors.decays(self.factor_times(times), self.factor_times(maturities))
        exposures = [w * decay for w, decay in zip(self.weights(maturities, commodity), decays, strict=True)]
        return RegimeForwards(self.form, levels, exposures)
