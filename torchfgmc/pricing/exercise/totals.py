"""What a policy earns on its paths, added up chunk by chunk and rank by rank."""

import numpy as np
import torch
from torch import Tensor

from torchfgmc.pricing.exercise.problem import ExerciseProblem, Expectations
from torchfgmc.pricing.exercise.sources import Sample
from torchfgmc.pricing.exercise.tally import Mean, Tally
from torchfgmc.pricing.monte_carlo.ranks import Ranks

_MOST_REVENUES = 20_000  # paths whose monthly cash is kept


class Totals:
    def __init__(self, problem: ExerciseProblem) -> None:
        self._problem = problem
        self.sums = np.zeros((len(problem.forward), 4 + problem.forward.shape[1]))
        self.tally = Tally()
        self.foresight = Mean()  # for a bidder, what it would earn if it knew each day's prices
        self.revenues: dict[int, np.ndarray] = {}  # by first path

    def add(self, part: range, sample: Sample, flows: np.ndarray, levels: np.ndarray, gains: np.ndarray) -> None:
        """``flows`` are ``[times, flows, paths]``, and ``levels`` and ``gains`` are ``[times, paths]``."""
        problem = self._problem
        takings = np.zeros_like(gains)
        for u, price in enumerate(sample.prices):
            takings += flows[:, u] * price.numpy().T
            if problem.links[u].is_affine:
                slope = problem.links[u].slope(price, problem.forward[:, u]).numpy()
                self.sums[:, 4 + u] += np.einsum("tp,pt->t", flows[:, u], slope)
        fixed = flows[:, -2]
        for column, values in enumerate((takings, fixed, flows[:, -1], levels)):
            self.sums[:, column] += values.sum(1)
        if part.start < _MOST_REVENUES:
            names, month = problem.terms.months
            self.revenues[part.start] = np.add.reduceat(takings + fixed, np.searchsorted(month, np.arange(len(names))))
        cash = (problem.discounts[:, 0] * takings + problem.discounts[:, -1] * fixed).sum(0)
        most = flows[:, :-2].max(-1) * problem.discounts[:, 0]
        on_most = sum(np.einsum("pt,t->p", price.numpy(), most[:, u]) for u, price in enumerate(sample.prices))
        on_most -= (most * problem.forward.detach().numpy()).sum()
        self.tally = self.tally.pooled(Tally.of(cash, gains.sum(0), on_most))
        if problem.terms.bids_ahead:
            from torchfgmc.pricing.exercise.hindsight import Hindsight  # loads Numba

            best = Hindsight(problem.terms).value(problem.discounted(sample.prices))
            self.foresight = self.foresight.pooled(Mean.of(best))

    def take(self, own: "Totals", ranks: Ranks) -> None:
        """Adds what each rank has found on its own paths."""
        for sums, tally, foresight, revenues in ranks.gather((own.sums, own.tally, own.foresight, own.revenues)):
            self.sums += sums
            self.tally = self.tally.pooled(tally)
            self.foresight = self.foresight.pooled(foresight)
            self.revenues |= revenues

    def is_within(self, tolerance: float | None) -> bool:
        return tolerance is not None and self.tally.hedged.stderr <= tolerance * abs(self.tally.hedged.value)

    @property
    def n_paths(self) -> int:
        return self.tally.hedged.size

    def expected(self, in_curves: dict[int, Tensor] | None) -> Expectations:
        means = torch.from_numpy(self.sums / self.n_paths)
        return Expectations._make([*means.T[:4], means[:, 4:], in_curves])

    @property
    def monthly(self) -> np.ndarray:
        """``[paths, months]``."""
        return np.hstack([self.revenues[first] for first in sorted(self.revenues)]).T[:_MOST_REVENUES]
