"""Deltas of prices that depend on more of their curve than their own date's forward, as a stack's do."""

import numpy as np
import torch
from torch import Tensor

from torchfgmc.market.factor_dynamics import narrowed
from torchfgmc.pricing.exercise.prices import PriceReader
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.sources import SimulatedPaths
from torchfgmc.pricing.monte_carlo.ranks import Ranks
from torchfgmc.sampling.streams import Stream

_MOST_PATHS = 4096


class DeltasThroughPaths:
    """The derivative of the cash in those curves' prices, under the decisions that were made, by autograd."""

    def __init__(self, problem: ExerciseProblem, paths: SimulatedPaths) -> None:
        assert problem.model is not None
        self._problem = problem
        self._paths = paths
        self._chosen = [u for u, link in enumerate(problem.links) if not link.is_affine]
        self._n_paths = 0
        with torch.inference_mode(False), torch.enable_grad():
            model = problem.model.on_host().detached()
            commodities = {paths.reader.commodities[u] for u in self._chosen}
            self._leaves = {commodity: model.curves[commodity].prices.requires_grad_() for commodity in commodities}
            dynamics = narrowed(model.prepare(validate=False), [price.commodity for price in problem.terms.prices])
            self._reader = PriceReader(dynamics, problem.terms)
        self._sums = {commodity: torch.zeros_like(leaf) for commodity, leaf in self._leaves.items()}

    def add(self, part: range, flows: np.ndarray) -> None:
        """``flows`` are ``[times, prices, paths]``."""
        if part.start >= _MOST_PATHS:
            return
        with torch.inference_mode(False), torch.enable_grad():
            states = [state.detach().clone() for state in self._paths.states(Stream.DEFAULT, part)]
            prices = self._reader.prices(states, self._paths.sampler.grid)
            weights = [torch.from_numpy((flows[:, u] * self._problem.discounts[:, u]).T) for u in self._chosen]
            leaves = list(self._leaves.values())
            found = torch.autograd.grad([prices[u] for u in self._chosen], leaves, weights, retain_graph=True)
        for total, gradient in zip(self._sums.values(), found, strict=True):
            total += gradient
        self._n_paths += len(part)

    def by_commodity(self, ranks: Ranks) -> dict[int, Tensor]:
        n_paths = sum(ranks.gather(self._n_paths))
        return {commodity: ranks.sum(self._sums[commodity]) / n_paths for commodity in sorted(self._sums)}
