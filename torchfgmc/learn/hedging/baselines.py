"""Classical hedges of a call or put on one index, set up from pilot paths.

The index's expectation is a martingale. Each delta is taken in it, and passed on to the instruments by the regression
of its moves on theirs, which is exactly 1 for the forward on the index itself.
"""

import math

import torch
from torch import Tensor

from torchfgmc.learn.hedging.policies import stay_within
from torchfgmc.learn.hedging.problem import HedgingProblem, Scenario

_QUANTILES = 512


class Baselines:
    """Every method gives positions ``[paths, dates, instruments]``."""

    def __init__(self, problem: HedgingProblem, pilot: Scenario) -> None:
        option = problem.option
        assert option is not None
        self._problem, self._strike, self._is_put = problem, option.strike.item(), option.kind == "put"
        self._is_log = problem.dynamics.form.is_exponential and len(option.weights) == 1

        moves, index_moves = pilot.prices.diff(dim=1).transpose(0, 1), pilot.expected.diff(dim=1).T[..., None]
        slopes = torch.linalg.pinv(moves.mT @ moves, rtol=1e-4, hermitian=True) @ (moves.mT @ index_moves)
        self._slopes = slopes[..., 0] * (problem.payment_discount / problem.discount[1:, None])

        # What remains of the index's move, from each date; in the log form it is weighted by the index.
        remaining = self._distance(pilot, pilot.expected[:, -1:]).T
        self._sd = remaining.std(1).clamp(min=1e-12)
        ordered = remaining.sort(1).values.contiguous()
        weights = torch.exp(ordered) if self._is_log else torch.ones_like(ordered)
        levels = torch.linspace(0, 1, _QUANTILES + 1, dtype=ordered.dtype, device=ordered.device)[1:-1]
        shares = weights.cumsum(1) / weights.sum(1, keepdim=True)
        self._quantiles = ordered.gather(1, torch.searchsorted(shares, levels.repeat(len(shares), 1)))

    def _distance(self, scenario: Scenario, target: Tensor | float) -> Tensor:
        """From the expected index to ``target``: as a log ratio of the parts not yet fixed, or as a difference."""
        index, fixed = scenario.expected[:, :-1], self._problem.fixed_part(scenario)[:, :-1]
        if not self._is_log:
            return target - index
        return torch.log((target - fixed).clamp(min=1e-30) / (index - fixed).clamp(min=1e-15))

    def _positions(self, call_delta: Tensor) -> Tensor:
        return (call_delta - float(self._is_put))[..., None] * self._slopes.to(call_delta)

    def moneyness(self, scenario: Scenario) -> Tensor:
        """Black's d1, or Bachelier's d, at the model's remaining variance."""
        sd = self._sd.to(scenario.expected)
        return -self._distance(scenario, self._strike) / sd + self._is_log * sd / 2

    def black(self, scenario: Scenario) -> Tensor:
        return self._positions(torch.special.ndtr(self.moneyness(scenario)))

    def model(self, scenario: Scenario) -> Tensor:
        distance = self._distance(scenario, self._strike).T.contiguous()
        below = torch.searchsorted(self._quantiles.to(distance), distance).T
        return self._positions(1 - below.to(distance.dtype) / (_QUANTILES - 1))

    def band(self, scenario: Scenario, cost: Tensor, risk_aversion: float) -> Tensor:
        """Whalley and Wilmott's band about Black's delta, of half-width (1.5 cost price gamma^2 / aversion)^(1/3)."""
        gamma = torch.exp(-0.5 * self.moneyness(scenario) ** 2) / (math.sqrt(math.tau) * self._sd.to(scenario.expected))
        if self._is_log:
            gamma = gamma / (scenario.expected - self._problem.fixed_part(scenario))[:, :-1].clamp(min=1e-15)
        gamma = gamma[..., None] * self._slopes.to(gamma) ** 2
        width = (1.5 * cost.to(gamma) * scenario.prices[:, :-1].abs() * gamma**2 / risk_aversion) ** (1 / 3)
        delta = self.black(scenario)
        return stay_within(delta - width, delta + width)
