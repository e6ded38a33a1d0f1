"""What a result works out beside its value: the intrinsic, bounds, and the revenue of each path."""

import math
from functools import cached_property

import numpy as np
import torch

from torchfgmc._common.progress import progress
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.pricing.exercise.hindsight import Hindsight
from torchfgmc.pricing.exercise.problem import ExerciseProblem, weighted
from torchfgmc.pricing.exercise.regression import RegressionPolicy
from torchfgmc.pricing.exercise.sources import FilteredPaths, PathSource, SimulatedPaths
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.induction import OperatingPlan, known_plan, known_value
from torchfgmc.sampling.streams import Stream

Estimate = tuple[float, float, int]  # a mean, its standard error, and the number of paths

_VALUES_AT_ONCE = 2 * 10**6
_FIT_VALUES = 5 * 10**6  # paths times decisions
_FILTER_PATHS = 2000
_HEDGES = 3  # forwards that serve as control variates
_ROLLED_DECISIONS = 40_000  # rolls times decisions


class ExerciseStudy:
    """``monthly`` is the ``[paths, months]`` cash of the engine's own ``n_paths`` of ``paths``, if it has any."""

    def __init__(
        self, problem: ExerciseProblem, paths: PathSource | None, monthly: np.ndarray | None, n_paths: int
    ) -> None:
        forward, late, discount = (part.detach() for part in (problem.forward, problem.spot_discount, problem.discount))
        model = problem.model and problem.model.on_host().detached()
        self.problem = ExerciseProblem(problem.terms, forward, late, discount, problem.links, model)
        self._stored, self._n_stored = None if model else paths, n_paths
        self._monthly, self.has_revenue = monthly, monthly is not None

    @property
    def _curve(self) -> np.ndarray:
        return self.problem.discounted(self.problem.forward.T.split(1))

    @cached_property
    def intrinsic(self) -> float:
        return float(Hindsight(self.problem.terms).value(self._curve)[0])

    def _simulated(self, seed: int, hedges: int = 0) -> SimulatedPaths:
        assert self.problem.model is not None
        return SimulatedPaths(self.problem.model.prepare(), self.problem.terms, seed, hedges)

    def _parts(self, n_paths: int) -> list[range]:
        size = max(_VALUES_AT_ONCE // len(self.problem.terms), 128)
        return [range(first, min(first + size, n_paths)) for first in range(0, n_paths, size)]

    def _fitted(self, paths: PathSource, with_penalties: bool) -> RegressionPolicy:
        terms = self.problem.terms
        n = min(max(_FIT_VALUES // len(terms), 1000), 10_000)
        size = _levels_for(terms)
        return RegressionPolicy(
            self.problem, grid_of(terms, size), map(paths.fitting, self._parts(n)), n, with_penalties
        )

    @torch.no_grad()
    def monthly_cash(self) -> np.ndarray:
        if self._monthly is None:
            paths = self._simulated(0)
            names, month = self.problem.terms.months
            parts = []
            policy = self._fitted(paths, False)
            undiscounted = np.ones_like(self.problem.discounts)
            for sample in map(paths.valuing, self._parts(2000)):
                cash = policy.plan(sample)[0].cash(weighted(sample.prices, undiscounted))
                parts.append(np.add.reduceat(cash, np.searchsorted(month, np.arange(len(names)))))
            self._monthly = np.hstack(parts).T
        return self._monthly

    @torch.no_grad()
    def bounds(self, n_paths: int, seed: int, rolls: int | None) -> tuple[Estimate | None, Estimate, Estimate | None]:
        """The rolling intrinsic, perfect foresight and the dual bound."""
        problem = self.problem
        paths = self._stored or self._simulated(seed)
        n_paths = min(n_paths, self._n_stored) if self._stored else n_paths
        policy = None if self._stored or problem.terms.sees_round_trip else self._fitted(paths, True)
        hindsight = Hindsight(problem.terms, n_paths)
        foresight = []
        dual = []
        for part in progress(self._parts(n_paths), "upper bounds"):
            sample = paths.valuing(part)
            prices = problem.discounted(sample.prices)
            foresight.append(hindsight.value(prices))
            if policy:
                foresight[-1] -= policy.plan(sample)[1].sum(0)  # of mean 0, and with most of the noise
                dual.append(known_value(policy.grid, prices, policy.penalty(sample)))
        if problem.terms.sees_round_trip and not self._stored:
            is_locked_in = problem.terms.n_traded == len(problem.terms.prices)  # no forward fixes a plant's output
            return self._rolling_auction(n_paths, seed) if is_locked_in else None, _estimate(foresight), None
        rolling = None if self._stored else self._rolling(n_paths // 10, seed, rolls)
        return rolling, _estimate(foresight), _estimate(dual) if dual else None

    @torch.no_grad()
    def on_prices_alone(self, n_paths: int, seed: int) -> Estimate | None:
        """Least squares on the filtered state; None if the spot shows the whole state."""
        simulated = self._simulated(seed, _HEDGES)
        if simulated.spot_shows_all:
            return None
        paths = FilteredPaths(simulated, self.problem.links, _FILTER_PATHS)
        policy = self._fitted(paths, False)
        cash = []
        for sample in map(paths.valuing, progress(self._parts(n_paths), "prices alone")):
            plan, gains = policy.plan(sample)
            cash.append((plan.cash(self.problem.discounted(sample.prices)) - gains).sum(0))
        return _estimate(cash)

    def _rolling(self, n_paths: int, seed: int, rolls: int | None) -> Estimate:
        """Each new plan locks in what it gains on the old, at the forwards of then. Those gains have little noise."""
        problem = self.problem
        paths = self._simulated(seed)
        n_times = len(self.problem.terms)
        count = min(rolls or max(_ROLLED_DECISIONS // n_times, 6), n_times)
        grid = grid_of(problem.terms, _levels_for(problem.terms))
        states = paths.states(Stream.DEFAULT, range(n_paths))
        total = np.full(n_paths, self.intrinsic)
        first = known_plan(grid, self._curve)
        plan = OperatingPlan(
            first.flows.repeat(n_paths, 2), first.states.repeat(n_paths, 1), first.nodes.repeat(n_paths, 1)
        )
        start, before = None, 0
        for t in progress([k * n_times // count for k in range(count)], "rolling intrinsic"):
            done = t - before
            if done:
                start = plan.states[done - 1], plan.nodes[done - 1].astype(np.int64)
            plan = OperatingPlan(*(part[done:] for part in plan))
            before = t
            prices = problem.discounted(paths.reader.curves(t, states, paths.sampler.grid))
            better = known_plan(grid, prices, start)
            gain = (better.cash(prices) - plan.cash(prices)).sum(0)
            is_taken = gain > 0
            total += gain * is_taken
            plan = OperatingPlan(*map(np.where, (is_taken, is_taken[:, None], is_taken), better, plan))
        return _estimate([total])

    def _rolling_auction(self, n_paths: int, seed: int) -> Estimate:
        """Each day's plan is made on the forwards of the last decision before it."""
        problem = self.problem
        paths = self._simulated(seed)
        terms = self.problem.terms
        found = []
        for part in self._parts(n_paths):
            forwards = paths.reader.forwards_at(terms.bid_at, paths.states(Stream.DEFAULT, part), paths.sampler.grid)
            found.append(Hindsight(terms).value(problem.discounted(forwards)))
        return _estimate(found)


def _levels_for(terms: ControlProblem) -> int:
    return 48 if getattr(terms, "budget", None) else 100


def _estimate(parts: list[np.ndarray]) -> Estimate:
    values = np.concatenate(parts)
    return float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values))), len(values)
