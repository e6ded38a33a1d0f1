"""A contract's value under several models, on the same random numbers.

Each figure is ``[GROUPS]``. Path p of every contract counts in group p mod GROUPS, so the spread over the groups gives
the standard error of any sum or difference of figures.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc.contracts import Contract, PathContract
from torchfgmc.market import Dynamics, MarketModel
from torchfgmc.market.factor_dynamics import narrowed
from torchfgmc.pricing.engine import Engine
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.sampled import SampledEngine
from torchfgmc.pricing.exercise.sources import SimulatedPaths
from torchfgmc.pricing.explanation.marks import Marks
from torchfgmc.pricing.on_the_curve import at_forwards
from torchfgmc.pricing.valuation import Valuation, check_finite
from torchfgmc.processes.options import chunks
from torchfgmc.processes.sampler import Sampler
from torchfgmc.sampling.from_the_end import UniformsFromTheEnd
from torchfgmc.sampling.streams import Stream

GROUPS = 50
_ROUNDING = 1e-12  # of a price


def certain(value: float | Tensor) -> np.ndarray:
    return np.full(GROUPS, float(value))


def _by_group(values: np.ndarray, paths: range, n_paths: int) -> np.ndarray:
    """``[..., GROUPS]``: what some of the ``[..., paths]`` add to each group's mean."""
    groups = np.arange(paths.start, paths.stop) % GROUPS
    return values @ (groups[:, None] == np.arange(GROUPS)).astype(float) * (GROUPS / n_paths)


def _draw(sampler: Sampler, seed: int, stream: Stream, paths: range) -> list[Tensor]:
    uniforms = UniformsFromTheEnd(seed, stream)
    sampler.draw(uniforms, range(1))
    return [state.cpu() for state in sampler.draw(uniforms, paths)]


def _differ(one: Tensor, other: Tensor) -> bool:
    return not torch.allclose(one, other, _ROUNDING, _ROUNDING)


def _models(marks: Marks) -> list[MarketModel]:
    """From the rolled one, through each listing and quote, to today's rates."""
    return [marks.rolled, *(move.model for move in (*marks.listings, *marks.quotes)), marks.discounted]


class Valuer(ABC):
    """Of one contract. It keeps each result, so that a model that it has seen costs nothing."""

    @abstractmethod
    def value(self, contract: Any, model: MarketModel) -> np.ndarray: ...

    @abstractmethod
    def moves(self, contract: Any, marks: Marks) -> list[np.ndarray]:
        """The change in value from each listing, each quote, and last the rates."""


class PayoffValuer(Valuer):
    """Values a payoff in full after each move that reaches it."""

    def __init__(self) -> None:
        self._known: dict[tuple[Contract, MarketModel], np.ndarray] = {}

    @abstractmethod
    def values(self, contract: PathContract, models: Sequence[MarketModel]) -> Sequence[np.ndarray]:
        """Under models that differ only in their curves and rates."""

    def value(self, contract: Any, model: MarketModel) -> np.ndarray:
        if (contract, model) not in self._known:
            (self._known[contract, model],) = self.values(contract, [model])
        return self._known[contract, model]

    def moves(self, contract: Any, marks: Marks) -> list[np.ndarray]:
        @cache
        def inputs(model: MarketModel) -> Tensor:
            valuation = Valuation([contract], model.prepare(validate=False))
            forwards = [seen.expected() for seen in valuation.observations.values()]
            return torch.cat([*forwards, valuation.positions[0].discount])

        models = _models(marks)
        stand_ins = models[:1]
        for model in models[1:]:
            stand_ins.append(model if _differ(inputs(model), inputs(stand_ins[-1])) else stand_ins[-1])
        distinct = list(dict.fromkeys(stand_ins))
        values = dict(zip(distinct, self.values(contract, distinct), strict=True))
        self._known |= {(contract, model): values[other] for model, other in zip(models, stand_ins, strict=True)}
        return [values[after] - values[before] for before, after in pairwise(stand_ins)]


class LinearValuer(PayoffValuer):
    def values(self, contract: PathContract, models: Sequence[MarketModel]) -> list[np.ndarray]:
        return [certain(at_forwards([contract], model.prepare(validate=False)).sum()) for model in models]


class ExactValuer(PayoffValuer):
    def __init__(self, engine: Engine) -> None:
        super().__init__()
        self._engine = engine

    def values(self, contract: PathContract, models: Sequence[MarketModel]) -> list[np.ndarray]:
        results = [self._engine.price(contract, model) for model in models]
        if any(result.stderr.any() for result in results):
            raise ValueError(f"explain cannot share the random numbers of {self._engine!r}. Leave the engine out.")
        return [certain(result.value.sum()) for result in results]


class PathValuer(PayoffValuer):
    def __init__(self, n_paths: int, seed: int) -> None:
        super().__init__()
        self._n_paths = n_paths
        self._seed = seed

    def values(self, contract: PathContract, models: Sequence[MarketModel]) -> list[np.ndarray]:
        names = [underlying.commodity for underlying in contract.underlyings]
        valuations = [Valuation([contract], narrowed(model.prepare(validate=False), names)) for model in models]
        for valuation in valuations:
            valuation.bound_heavy_tails()
        keys = [valuation.grid.numpy().tobytes() for valuation in valuations]  # a finer curve may need a finer grid
        samplers = {key: one.dynamics.sampler(one.grid) for key, one in zip(keys, valuations, strict=True)}
        found = np.zeros((len(models), GROUPS))
        per_path = max(valuation.values_per_path() for valuation in valuations)
        for paths in chunks(range(self._n_paths), None, per_path)[1]:
            states = {key: _draw(sampler, self._seed, Stream.DEFAULT, paths) for key, sampler in samplers.items()}
            for i, valuation in enumerate(valuations):
                payoffs = valuation.payoffs(valuation.prices(states[keys[i]])).sum(-1)
                check_finite(payoffs)
                found[i] += _by_group(payoffs.numpy(), paths, self._n_paths)
        return list(found)


class AssetValuer(Valuer):
    """A quote's row is its move times the mean of the deltas before and after all the moves.

    That is exact to second order, and spares a new policy for each quote.
    """

    @abstractmethod
    def volumes(self, contract: Contract, model: MarketModel) -> Tensor:
        """``[times]``, the expected ones."""


class LatticeValuer(AssetValuer):
    def __init__(self, engine: Engine) -> None:
        self._result: Any = cache(engine.price)

    def value(self, contract: Any, model: MarketModel) -> np.ndarray:
        return certain(self._result(contract, model).value)

    def volumes(self, contract: Contract, model: MarketModel) -> Tensor:
        return self._result(contract, model).volume.cpu()

    def moves(self, contract: Any, marks: Marks) -> list[np.ndarray]:
        def change(before: MarketModel, after: MarketModel) -> np.ndarray:
            first, second = (ExerciseProblem.of(contract, model) for model in (before, after))
            if not _differ(first.forward, second.forward) and np.array_equal(first.discounts, second.discounts):
                return certain(0.0)
            return self.value(contract, after) - self.value(contract, before)

        listed = [marks.rolled, *(move.model for move in marks.listings)]
        commodity = marks.quoted.prepare().commodity(ExerciseProblem.of(contract, marks.quoted).terms.commodity)
        prices = [model.curves[commodity].prices for model in (marks.relisted, *(one.model for one in marks.quotes))]
        delta = (self._result(contract, marks.relisted).delta + self._result(contract, marks.quoted).delta).cpu() / 2
        return [
            *(change(before, after) for before, after in pairwise(listed)),
            *(certain(delta @ (after - before)) for before, after in pairwise(prices)),
            change(marks.quoted, marks.discounted),
        ]


class _Followed(NamedTuple):
    """What a policy gives, as means by group in the last dimension."""

    value: np.ndarray
    slopes: np.ndarray  # [times, prices], of the value in the forwards
    cash: np.ndarray  # [times, 2], that which follows the prices and the rest
    volumes: np.ndarray  # [times]


class _PathsFromTheEnd(SimulatedPaths):
    def __init__(self, dynamics: Dynamics, problem: ExerciseProblem, seed: int) -> None:
        super().__init__(dynamics, problem.terms, seed)
        self.seed = seed

    def states(self, stream: Stream, paths: range) -> list[Tensor]:
        return _draw(self.sampler, self.seed, stream, paths)


class PolicyValuer(AssetValuer):
    def __init__(self, engine: SampledEngine, n_paths: int, seed: int) -> None:
        self._engine = engine
        self._n_paths = n_paths
        self._seed = seed
        self._followed = cache(self._follow)

    def value(self, contract: Any, model: MarketModel) -> np.ndarray:
        return self._followed(contract, model).value

    def volumes(self, contract: Contract, model: MarketModel) -> Tensor:
        return torch.from_numpy(self._followed(contract, model).volumes.mean(-1))

    def moves(self, contract: Any, marks: Marks) -> list[np.ndarray]:
        ends = [self._followed(contract, model) for model in (marks.rolled, marks.discounted)]
        slopes = (ends[0].slopes + ends[1].slopes) / 2
        cash = (ends[0].cash + ends[1].cash) / 2
        terms = ExerciseProblem.of(contract, marks.discounted).terms
        found = []
        for before, after in pairwise(ExerciseProblem.under(terms, model) for model in _models(marks)):
            forwards = (after.forward - before.forward).numpy() * _differ(after.forward, before.forward)
            discounts = (after.discounts - before.discounts)[:, [0, -1], 0]
            found.append(np.tensordot(forwards, slopes) + np.tensordot(discounts, cash))
        return found

    def _follow(self, contract: Contract, model: MarketModel) -> _Followed:
        problem = ExerciseProblem.of(contract, model)
        source = _PathsFromTheEnd(model.prepare(), problem, self._seed)
        policy = self._engine.policy(problem, source)
        discounts = problem.discounts[:, [0, -1]]
        sums: list[Any] = [0.0] * len(_Followed._fields)
        for paths in self._engine.parts(problem, range(self._n_paths)):
            sample = source.valuing(paths)
            plan, gains = policy.plan(sample)
            exposures = plan.flows[:, :-2]
            prices = np.stack([price.numpy().T for price in sample.prices], 1)
            legs = zip(problem.links, sample.prices, problem.forward.T, strict=True)
            slopes = np.stack([link.slope(price, forward).numpy().T for link, price, forward in legs], 1)
            cash = np.stack([(exposures * prices).sum(1), plan.flows[:, -2]], 1)
            value = (cash * discounts).sum((0, 1)) - gains.sum(0)
            found = value, exposures * slopes * discounts[:, :1], cash, plan.flows[:, -1]
            sums = [total + _by_group(one, paths, self._n_paths) for total, one in zip(sums, found, strict=True)]
        return _Followed(*sums)
