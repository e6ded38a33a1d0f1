"""A contract's value under several models, on the same random numbers.

Each figure is ``[GROUPS]``. Path p of every contract counts in group p mod GROUPS, so the spread over the groups gives
the standard error of any sum or difference of figures.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgmc.contracts import Contract, PathContract
from torchfgmc.market import Dynamics, MarketModel
from torchfgmc.market.factor_dynamics import narrowed
from torchfgmc.pricing.engine import Engine
from torchfgmc.pricing.exercise.prices import PriceReader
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
    return one.shape != other.shape or not torch.allclose(one, other, _ROUNDING, _ROUNDING)


def _stand_ins(marks: Marks, inputs: Callable[[MarketModel], Tensor]) -> list[MarketModel]:
    """The rolled model, and the one after each move. A move that changes no ``inputs`` repeats the model before it."""
    inputs = cache(inputs)
    found: list[MarketModel] = [marks.rolled]
    for model in (*(move.model for move in (*marks.listings, *marks.quotes)), marks.discounted):
        found.append(model if _differ(inputs(model), inputs(found[-1])) else found[-1])
    return found


def _whole_curves(dynamics: Dynamics, prices: Sequence[Any]) -> list[Tensor]:
    """Of the series whose law at one time depends on their forwards for others, as a stack's does."""
    series = [dynamics.series[dynamics.commodity(price.commodity)] for price in prices]
    return [one.curve.prices for one in series if not one.link.is_affine]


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
        def inputs(model: MarketModel) -> Tensor:
            dynamics = model.prepare(validate=False)
            valuation = Valuation([contract], dynamics)
            found = [valuation.positions[0].discount, *_whole_curves(dynamics, contract.underlyings)]
            for seen in valuation.observations.values():
                found += [seen.expected(), dynamics.expected(seen.maturities.unique(), seen.commodity)]
            return torch.cat(found)

        stand_ins = _stand_ins(marks, inputs)
        distinct = list(dict.fromkeys(stand_ins))
        values = dict(zip(distinct, self.values(contract, distinct), strict=True))
        self._known[contract, marks.rolled] = values[distinct[0]]
        self._known[contract, marks.discounted] = values[distinct[-1]]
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
    """A quote's row is the mean of what its move earns under two fixed policies, from before and after all the moves.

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


class _PathsFromTheEnd(SimulatedPaths):
    def states(self, stream: Stream, paths: range) -> list[Tensor]:
        return _draw(self.sampler, self._seed, stream, paths)


class PolicyValuer(AssetValuer):
    """Keeps each path's decisions, and reads its prices again under each move."""

    def __init__(self, engine: SampledEngine, n_paths: int, seed: int) -> None:
        self._engine = engine
        self._n_paths = n_paths
        self._seed = seed
        self._known: dict[tuple[Contract, MarketModel], tuple[np.ndarray, np.ndarray]] = {}

    def _value_and_volumes(self, contract: Contract, model: MarketModel) -> tuple[np.ndarray, np.ndarray]:
        if (contract, model) not in self._known:
            self._follow(contract, model, [])
        return self._known[contract, model]

    def value(self, contract: Any, model: MarketModel) -> np.ndarray:
        return self._value_and_volumes(contract, model)[0]

    def volumes(self, contract: Contract, model: MarketModel) -> Tensor:
        return torch.from_numpy(self._value_and_volumes(contract, model)[1])

    def moves(self, contract: Any, marks: Marks) -> list[np.ndarray]:
        terms = ExerciseProblem.of(contract, marks.discounted).terms

        def inputs(model: MarketModel) -> Tensor:
            problem = ExerciseProblem.under(terms, model)
            curves = _whole_curves(model.prepare(validate=False), terms.prices)
            return torch.cat([problem.forward.flatten(), problem.spot_discount, problem.discount, *curves])

        stand_ins = _stand_ins(marks, inputs)
        distinct = list(dict.fromkeys(stand_ins))
        ends = [self._follow(contract, end, distinct) for end in dict.fromkeys([distinct[0], distinct[-1]])]
        self._known[contract, marks.discounted] = self._known[contract, distinct[-1]]
        values = dict(zip(distinct, np.mean(ends, 0), strict=True))
        return [values[after] - values[before] for before, after in pairwise(stand_ins)]

    def _follow(self, contract: Contract, model: MarketModel, others: Sequence[MarketModel]) -> np.ndarray:
        """``[others, GROUPS]``: what the decisions that suit one model earn under others of the same law."""
        problem = ExerciseProblem.of(contract, model)
        source = _PathsFromTheEnd(model.prepare(), problem.terms, self._seed, self._engine.hedges)
        policy = self._engine.policy(problem, source)
        names = [price.commodity for price in problem.terms.prices]
        moved = [ExerciseProblem.under(problem.terms, other) for other in others]
        readers = [PriceReader(narrowed(other.prepare(validate=False), names), problem.terms) for other in others]
        values = np.zeros((1 + len(others), GROUPS))
        volumes = np.zeros(len(problem.terms))
        for paths in self._engine.parts(problem, range(self._n_paths)):
            states = source.states(Stream.DEFAULT, paths)
            sample = source.read(states, source.sampler.grid)
            plan, gains = policy.plan(sample)
            earned = [(plan.cash(problem.discounted(sample.prices)) - gains).sum(0)]
            for other, reader in zip(moved, readers, strict=True):
                earned.append(plan.cash(other.discounted(reader.prices(states, source.sampler.grid))).sum(0))
            values += _by_group(np.stack(earned), paths, self._n_paths)
            volumes += plan.flows[:, -1].sum(-1) / self._n_paths
        self._known[contract, model] = values[0], volumes
        return values[1:]
