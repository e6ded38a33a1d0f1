"""Classical hedges, set up from pilot paths.

An option's expected index is a martingale. Each delta is taken in it, and passed on to the forwards and futures by the
regression of its moves on theirs, which is exactly 1 for the forward on the index itself.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchfgmc.learn.base import keep
from torchfgmc.learn.hedging.policies import stay_within
from torchfgmc.learn.hedging.problem import HedgingProblem, Scenario
from torchfgmc.market.links import AdditiveLink
from torchfgmc.market.observation import links_of

_QUANTILES = 512


def normal_cdf(x: Tensor) -> Tensor:
    """Quicker than ``torch.special.ndtr``."""
    return (x * 0.5**0.5).erf().add(1).div_(2)


def _slopes(moves: Tensor, targets: Tensor, units: Tensor) -> Tensor:
    """``[dates, instruments]``, of ``[paths, dates]`` on ``[paths, dates, instruments]``."""
    moves = moves / units
    columns = moves.unbind(-1)
    products = torch.stack([(moves * column[..., None]).sum(0) for column in columns], -1)
    crossed = (moves * targets[..., None]).sum(0)
    inverse = torch.linalg.pinv(products.cpu().double(), rtol=1e-4, hermitian=True)
    return (inverse @ crossed.cpu().double()[..., None])[..., 0] / units.cpu()


def _deviations(values: Tensor) -> Tensor:
    """Over the paths. It is several times as quick as ``std``."""
    return ((values - values.mean(0)).square_().sum(0) / (len(values) - 1)).sqrt().clamp(min=1e-12)


class Deltas(nn.Module):
    """Of the call or put that is one leg. Every hedge is ``[paths, dates, instruments]``."""

    slopes: Tensor
    sd: Tensor

    def __init__(self, problem: HedgingProblem, position: int, pilot: Scenario) -> None:
        super().__init__()
        leg = problem.legs[position]
        self._position, self._fixed_part = position, leg.fixed_part
        self._strike = leg.option.strike.item()
        self._is_put = leg.option.kind == "put"
        link, *others = links_of(leg.contract.underlyings, problem.dynamics)
        self._link = AdditiveLink() if others else link  # a spread may have either sign
        commodity = problem.dynamics.commodity(leg.contract.underlyings[0].commodity)
        self._has_trailing = commodity == problem.commodity and not others
        self._unfixed = (1 - leg.n_fixed[:-1] / leg.count).cpu()
        self._years = problem.dates.diff()
        moves = pilot.prices.diff(dim=1) * (problem.is_live & ~problem.is_option)
        slopes = _slopes(moves, pilot.expected[position].diff(dim=1), problem.units(moves))
        discounts = (leg.discount[-1] / problem.discount[1:, None]).cpu()
        keep(self, slopes=leg.quantity * slopes * discounts, sd=_deviations(self._remaining(pilot)))
        self._quantiles: Tensor | None = None

    def _remaining(self, scenario: Scenario) -> Tensor:
        """``[paths, dates]``: what is left of the index's move."""
        return self._distance(scenario, scenario.expected[self._position][:, -1:])

    def _unfixed_index(self, scenario: Scenario) -> tuple[Tensor, Tensor | float]:
        index = scenario.expected[self._position][:, :-1]
        fixed = self._fixed_part(scenario.histories[self._position][:, :-1, :, 0])
        return index - fixed if isinstance(fixed, Tensor) else index, fixed

    def _distance(self, scenario: Scenario, target: Tensor | float) -> Tensor:
        """From the expected index to ``target``: as a log ratio of the parts not yet fixed, or as a difference."""
        index, fixed = self._unfixed_index(scenario)
        left = torch.as_tensor(target - fixed, dtype=index.dtype, device=index.device)
        return self._link.scaled(self._above_floor(left)) - self._link.scaled(self._above_floor(index))

    def _above_floor(self, prices: Tensor) -> Tensor:
        return prices.clamp(min=self._link.floor + 1e-15)

    def _positions(self, call_delta: Tensor) -> Tensor:
        return (call_delta - float(self._is_put))[..., None] * self.slopes.to(call_delta)

    def moneyness(self, scenario: Scenario, volatility: Tensor | None = None) -> Tensor:
        """Black's d1, or Bachelier's d, at the model's remaining variance or at a ``[paths, dates]`` volatility.

        That is of the hedge's first commodity, so a leg on another, or on a spread, keeps the model's.
        """
        distance = self._distance(scenario, self._strike)
        sd = self.sd.to(distance)
        if volatility is not None and self._has_trailing:
            years = (self._unfixed**2 * self._years).flip(0).cumsum(0).flip(0)
            years = years / self._unfixed.clamp(min=1e-9) ** (2 * self._link.elasticity)
            trailing = volatility.to(distance) * years.sqrt().to(distance.dtype).to(distance.device)
            sd = torch.where(trailing.isnan(), sd, trailing).clamp(min=1e-12)
        return torch.addcdiv(self._link.elasticity * sd / 2, distance, sd, value=-1)

    def black(self, scenario: Scenario, volatility: Tensor | None = None) -> Tensor:
        return self._positions(normal_cdf(self.moneyness(scenario, volatility)))

    def model(self, scenario: Scenario, pilot: Callable[[], Scenario]) -> Tensor:
        """From the law of the remaining move, which in the log form is weighted by the index."""
        if self._quantiles is None:
            ordered = self._remaining(pilot()).T.cpu().double().sort(1).values.contiguous()
            weights = torch.exp(self._link.elasticity * ordered)
            levels = torch.linspace(0, 1, _QUANTILES + 1, dtype=ordered.dtype, device=ordered.device)[1:-1]
            shares = weights.cumsum(1) / weights.sum(1, keepdim=True)
            self._quantiles = ordered.gather(1, torch.searchsorted(shares, levels.repeat(len(shares), 1)))
        distance = self._distance(scenario, self._strike).T.contiguous()
        below = torch.searchsorted(self._quantiles.to(distance.dtype).to(distance.device), distance).T
        return self._positions(1 - below.to(distance.dtype) / (_QUANTILES - 1))

    def gamma(self, scenario: Scenario) -> Tensor:
        moneyness = self.moneyness(scenario)
        gamma = torch.exp(-0.5 * moneyness**2) / (math.sqrt(math.tau) * self.sd.to(moneyness))
        gamma = gamma / self._above_floor(self._unfixed_index(scenario)[0]) ** self._link.elasticity
        return gamma[..., None] * self.slopes.to(gamma) * self.slopes.to(gamma).abs()


class Baselines(nn.Module):
    """The deltas of the legs that have them, added up, and for the rest the best hedge that ignores the prices.

    Attributes:
        scale: The size of a position, by which a network's output is multiplied.
    """

    static: Tensor

    def __init__(self, problem: HedgingProblem, pilot: Scenario, with_static: bool) -> None:
        super().__init__()
        self.deltas: Any = nn.ModuleList(Deltas(problem, i, pilot) for i, leg in enumerate(problem.legs) if leg.option)
        self.has_static = with_static and (not self.deltas or len(self.deltas) < len(problem.legs))
        keep(self, static=torch.zeros(problem.is_live.shape))
        self.scale = 1.0
        if self.has_static:
            moves = problem.moves(pilot.prices) * ~problem.is_option
            left = pilot.payoff - (self.guess(pilot) * moves).sum((1, 2))
            targets = (left - left.mean())[:, None].expand(moves.shape[:2])
            keep(self, static=_slopes(moves, targets, problem.units(moves)).to(moves.device))
        if with_static:
            self.scale = self.guess(pilot).square().sum(-1).mean().sqrt().item() or 1.0

    def guess(self, scenario: Scenario, volatility: Tensor | None = None) -> Tensor:
        static = self.static.to(scenario.prices).expand(len(scenario.prices), -1, -1)
        return sum((deltas.black(scenario, volatility) for deltas in self.deltas), static)

    def model(self, scenario: Scenario, pilot: Callable[[], Scenario]) -> Tensor:
        return sum((deltas.model(scenario, pilot) for deltas in self.deltas), self.static.to(scenario.prices))

    def band(self, scenario: Scenario, unit_costs: Tensor, risk_aversion: float) -> Tensor:
        """Whalley and Wilmott's band about Black's delta, of half-width (1.5 cost gamma^2 / aversion)^(1/3)."""
        gamma = sum(deltas.gamma(scenario) for deltas in self.deltas)
        delta = self.guess(scenario)
        width = (1.5 * unit_costs * gamma**2 / risk_aversion) ** (1 / 3)
        return stay_within(delta - width, delta + width)
