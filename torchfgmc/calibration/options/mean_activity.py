"""Rough moves under regimes, for a search: each factor runs at its mean activity until each expiry.

The recursion over the regimes costs a step a day for each expiry, and this costs one step for them all.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market import Dynamics
from torchfgmc.market.underlyings import Deliveries
from torchfgmc.pricing.fourier.state import State, as_rows
from torchfgmc.pricing.fourier.under_regimes import regime_block
from torchfgmc.processes.correlation import gaussian_positions
from torchfgmc.processes.increments import Increment, drift_of
from torchfgmc.processes.regimes import TODAY, RegimeFactors


def daily_activities(regimes: RegimeFactors, n_days: int) -> list[Tensor]:
    """For each factor, ``[*batch, days]``: its season times its expected level."""
    chances = [regimes.probabilities[TODAY]]
    for _ in range(n_days - 1):
        chances.append(chances[-1] @ regimes.probabilities[:TODAY])
    levels = regimes.levels @ torch.stack(chances, -1)
    seasons = [regimes.seasons(factor, n_days).movedim(0, -1) for factor in regimes.factors.factors]
    return [season * level for season, level in zip(seasons, levels.unbind(-2), strict=True)]


class MeanActivity:
    """Of the price for one period at each of some ``times``, taken for one exponential in the log form.

    Attributes:
        exposures: ``[factors, *batch, times]``, of that price to each factor.
    """

    def __init__(self, dynamics: Dynamics, commodity: int, times: Tensor, periods: Sequence[Deliveries]) -> None:
        block = regime_block(dynamics)
        assert block is not None
        self._regimes = block.regimes
        self._link = dynamics.series[commodity].link
        self._days = block.timeline.day_numbers(times).clamp(min=1)
        starts = torch.cat([period.starts for period in periods])
        owners = torch.cat([torch.full_like(one.starts, i, dtype=torch.long) for i, one in enumerate(periods)])
        sums = torch.nn.functional.one_hot(owners) * torch.cat([period.weights for period in periods])[:, None]
        prices = dynamics.curve_prices(starts, commodity)
        self._forwards = prices @ sums
        sizes = prices**self._link.elasticity
        loadings = dynamics.loadings(starts, commodity)
        exposures = block.exposures([loadings[i] for i in block.factor_numbers], times[owners], starts)
        self.exposures = torch.stack([(one * sizes) @ sums / (sizes @ sums) for one in exposures])

    def _increments(self) -> list[Increment]:
        steady = self._regimes.steady
        lags = self._days[:, None] - 1 - torch.arange(int(self._days.max()), device=CPU)
        years = DAY * lags.clamp(min=0).double()
        activities = []
        daily = daily_activities(self._regimes, lags.shape[1])
        for activity, decay in zip(daily, steady.decays(0 * years, years), strict=True):
            counts = decay.square() * (lags >= 0)
            activities.append((counts * activity[..., None, :]).sum(-1) / counts.sum(-1))
        # Correlated factors are mixed before an activity could apply, so the Gaussian ones take theirs as a weight.
        gaussians = gaussian_positions(steady.factors)
        weights = [one * activities[i].sqrt() if i in gaussians else one for i, one in enumerate(self.exposures)]
        end = DAY * self._days.double()[None]
        increments = steady.increments(0 * end, end, [weight[..., None, :] for weight in weights])
        return [
            one if i in gaussians else one._replace(activity=as_rows(activities[i])[None])
            for i, one in enumerate(increments)
        ]

    def state(self) -> State:
        increments = self._increments()
        forwards = as_rows(self._forwards)[None]
        if self._link.is_linear:
            return State(increments, forwards - sum(one.cumulant(1) for one in increments))
        return State(increments, forwards * torch.exp(-_log_mean(increments)), torch.ones_like(forwards))

    def convexity(self) -> Tensor:
        """``[*batch, times]``: log E[exp(Y)] - E[Y]."""
        increments = self._increments()
        rows = _log_mean(increments) - sum(one.cumulant(1) for one in increments)
        return rows.reshape(len(self._days), *self.exposures.shape[1:-1]).movedim(0, -1)


def _log_mean(increments: list[Increment]) -> Tensor:
    """``[rows]``: log E[exp(Y)]."""
    power = torch.full((1, increments[0].dt.shape[1]), -1j, dtype=torch.complex128, device=CPU)
    return sum((one.driftless_log_cf(power)[0].real for one in increments), drift_of(increments))
