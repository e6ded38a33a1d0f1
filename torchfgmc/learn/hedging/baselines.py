"""Classical hedges, set up from pilot paths.

An option's expected index is a martingale. Each delta is taken in it, and passed on to the forwards and futures by the
regression of its moves on theirs, which is exactly 1 for the forward on the index itself.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchfgmc.learn.base import keep
from torchfgmc.learn.hedging.moments import pooled_means, pooled_moments
from torchfgmc.learn.hedging.policies import stay_within
from torchfgmc.learn.hedging.problem import HedgingProblem, Scenario
from torchfgmc.market.links import AdditiveLink
from torchfgmc.market.observation import links_of

_QUANTILES = 512


def normal_cdf(x: Tensor) -> Tensor:
    """Quicker than ``torch.special.ndtr``."""
    return (x * 0.5**0.5).erf().add(1).div_(2)


def _slopes(problem: HedgingProblem, parts: Iterable[tuple[Tensor, Tensor]]) -> Tensor:
    """``[dates, instruments]``. Each part has moves, ``[paths, dates, instruments]``, and targets for them."""

    def sums(moves: Tensor, targets: Tensor) -> tuple[int, list[Tensor]]:
        return len(moves), [(moves * column[..., None]).sum(0) for column in (*moves.unbind(-1), targets)]

    *columns, crossed = (mean.cpu().double() for mean in pooled_means(sums(*part) for part in parts))
    products = torch.stack(columns, -1)
    units = problem.units(products.diagonal(dim1=1, dim2=2))
    inverse = torch.linalg.pinv(products / units / units[:, None], rtol=1e-4, hermitian=True)
    return (inverse @ (crossed / units)[..., None])[..., 0] / units


class Black(NamedTuple):
    """Black's d1, or Bachelier's d, and the delta of a call there. Both are ``[paths, dates]``."""

    moneyness: Tensor
    delta: Tensor


class Deltas(nn.Module):
    """Of the call or put that is one leg. Every hedge is ``[paths, dates, instruments]``."""

    slopes: Tensor
    sd: Tensor

    def __init__(self, problem: HedgingProblem, position: int, pilot: Sequence[Scenario]) -> None:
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
        is_counted = (problem.is_live & ~problem.is_option).float()
        moves = (
            ((problem.after(part.prices) - part.prices[:, :-1]) * is_counted, part.expected[position].diff(dim=1))
            for part in pilot
        )
        slopes = _slopes(problem, moves)
        _, sd = pooled_moments(((len(part.prices), [self._remaining(part)]) for part in pilot), dim=0)
        discounts = (leg.discount[-1] / problem.discount[1:, None]).cpu()
        keep(self, slopes=leg.quantity * slopes * discounts, sd=sd[:, 0].clamp(min=1e-12))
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

    def positions(self, call_delta: Tensor) -> Tensor:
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

    def black(self, scenario: Scenario, volatility: Tensor | None = None) -> Black:
        moneyness = self.moneyness(scenario, volatility)
        return Black(moneyness, normal_cdf(moneyness))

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
        return self.positions(1 - below.to(distance.dtype) / (_QUANTILES - 1))

    def gamma(self, scenario: Scenario) -> Tensor:
        moneyness = self.moneyness(scenario)
        gamma = torch.exp(-0.5 * moneyness**2) / (math.sqrt(math.tau) * self.sd.to(moneyness))
        gamma = gamma / self._above_floor(self._unfixed_index(scenario)[0]) ** self._link.elasticity
        return gamma[..., None] * self.slopes.to(gamma) * self.slopes.to(gamma).abs()


class Baselines(nn.Module):
    """The deltas of the legs that have them, added up, and for the rest the best hedge that ignores the prices.

    That is the best for each date, or with a settlement the best that is bought once and kept.

    Attributes:
        scale: The size of a position, by which a network's output is multiplied.
    """

    static: Tensor

    def __init__(self, problem: HedgingProblem, pilot: Sequence[Scenario], with_static: bool) -> None:
        super().__init__()
        self.deltas: Any = nn.ModuleList(Deltas(problem, i, pilot) for i, leg in enumerate(problem.legs) if leg.option)
        self.has_static = with_static and (not self.deltas or len(self.deltas) < len(problem.legs) or problem.has_asset)
        keep(self, static=torch.zeros(problem.is_live.shape))
        self.scale = 1.0
        if self.has_static:
            keep(self, static=self._best_static(problem, pilot))
        if with_static:
            sizes = torch.cat([self.guess(part).square().sum(-1) for part in pilot])
            self.scale = sizes.mean().sqrt().item() or 1.0

    def _best_static(self, problem: HedgingProblem, pilot: Sequence[Scenario]) -> Tensor:
        moves = [problem.moves(part.prices) * ~problem.is_option for part in pilot]
        left = [part.payoff - (self.guess(part) * own).sum((1, 2)) for part, own in zip(pilot, moves, strict=True)]
        mean = torch.cat(left).mean()
        if problem.settlement is not None:
            totals = torch.cat(moves).sum(1, keepdim=True)
            slopes = _slopes(problem, [(totals - totals.mean(0), torch.cat(left)[:, None] - mean)])
            return slopes * problem.is_live.cpu()
        return _slopes(problem, zip(moves, (own[:, None] - mean for own in left), strict=True))

    def black(self, scenario: Scenario, volatility: Tensor | None = None) -> list[Black]:
        return [deltas.black(scenario, volatility) for deltas in self.deltas]

    def guess(self, scenario: Scenario, black: Sequence[Black] | None = None) -> Tensor:
        """At the given deltas, or else at those of the model's variance."""
        legs = zip(self.deltas, self.black(scenario) if black is None else black, strict=True)
        static = self.static.to(scenario.prices).expand(scenario.prices.shape[0], -1, -1)
        return sum((deltas.positions(own.delta) for deltas, own in legs), static)

    def model(self, scenario: Scenario, pilot: Callable[[], Scenario]) -> Tensor:
        return sum((deltas.model(scenario, pilot) for deltas in self.deltas), self.static.to(scenario.prices))

    def band(self, scenario: Scenario, unit_costs: Tensor, risk_aversion: float) -> Tensor:
        """Whalley and Wilmott's band about Black's delta, of half-width (1.5 cost gamma^2 / aversion)^(1/3)."""
        gamma = sum(deltas.gamma(scenario) for deltas in self.deltas)
        delta = self.guess(scenario)
        width = (1.5 * unit_costs * gamma**2 / risk_aversion) ** (1 / 3)
        return stay_within(delta - width, delta + width)

    def by_name(
        self,
        scenario: Scenario,
        pilot: Callable[[], Scenario],
        unit_costs: Tensor,
        risk_aversion: float,
        volatility: Tensor | None,
    ) -> dict[str, Tensor]:
        """Those that the contract has. ``volatility`` is the trailing one of a history."""
        if not self.deltas:
            return {"static hedge": self.guess(scenario)} if self.has_static else {}
        found = {
            "Black's delta": self.guess(scenario),
            "model's delta": self.model(scenario, pilot),
            "Whalley-Wilmott": self.band(scenario, unit_costs, risk_aversion),
        }
        if volatility is not None:
            found["trailing Black"] = self.guess(scenario, self.black(scenario, volatility))
        return found

    def bought_once(self, scenario: Scenario, volumes: Tensor | None) -> dict[str, Tensor]:
        """Those of a settlement, each beside the deltas of any options."""
        static = self.guess(scenario)
        if volumes is None:
            return {"static hedge": static}
        return {"static hedge": static, "expected volume": static - self.static + volumes.to(static)}
