"""What the engines that follow a policy along paths share."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory
from torchfgmc._common.progress import progress
from torchfgmc.contracts import Contract
from torchfgmc.market import MarketModel
from torchfgmc.pricing.bumps import as_leaves, differentiable, jacobian
from torchfgmc.pricing.engine import Derivatives, Engine
from torchfgmc.pricing.exercise.bid_result import BidResult
from torchfgmc.pricing.exercise.gamma import gammas
from torchfgmc.pricing.exercise.problem import ExerciseProblem, FirstOrder
from torchfgmc.pricing.exercise.result import ExerciseResult, make_result
from torchfgmc.pricing.exercise.sources import PathSource, Sample, SimulatedPaths
from torchfgmc.pricing.exercise.through_paths import DeltasThroughPaths
from torchfgmc.pricing.exercise.totals import Totals
from torchfgmc.pricing.monte_carlo.ranks import Ranks
from torchfgmc.processes.options import chunks

_MOVES_FORWARDS = re.compile(r"(^|\.)x0$|forward_curves?\.(.+\.)?shape\.")
_GROUPS = 16
_ROUNDS = 5  # of paths, after each of which a tolerance may end the run
_LEAST_IN_A_ROUND = 1000
_MOST_PATHS_FOR_GREEKS = 20_000
_PILOT_PATHS = 8  # that every rank values, to check that they have the same job


class Policy(Protocol):
    boundary: Any

    def plan(self, sample: Sample) -> tuple[Any, np.ndarray]:
        """The ``OperatingPlan``, and gains ``[times, paths]`` of mean 0 that move with its cash."""


class SampledEngine(Engine):
    """Values a policy on ``n_paths`` paths, ``chunk_size`` at a time."""

    n_paths: int
    seed: int | None
    chunk_size: int | None
    distributed: bool = True
    hedges: int = 0
    tolerance: float | None = None

    @abstractmethod
    def policy(self, problem: ExerciseProblem, paths: PathSource) -> Policy:
        """Fitted, if it needs to be, on paths that it is not valued on."""

    def price(self, contract: Contract, model: MarketModel) -> ExerciseResult:
        self.check_takes(contract, model)
        problem = ExerciseProblem.of(contract, self.placed(model))
        ranks = Ranks(self.distributed)
        with torch.no_grad():
            paths = SimulatedPaths(self.placed(model).prepare(), problem.terms, ranks.seed(self.seed), self.hedges)
            policy = self.policy(problem, paths)
        volumes = paths.reader.commodities[problem.terms.n_traded :]
        curves = [name for commodity, name in enumerate(model.curve_parameters()) if commodity not in volumes]
        supported = ("rate", "rate.zero_rates", *curves)
        named = model.named_parameters().items()
        is_linear = all(link.is_affine for link in problem.links) and not volumes
        by_forwards = _MOVES_FORWARDS.search if is_linear else lambda _: None
        others = [value for name, value in named if name not in supported and not by_forwards(name)]
        return self.valued(problem, policy, paths, self.n_paths, others, ranks)

    def parts(self, problem: ExerciseProblem, paths: range) -> Iterator[range]:
        per_path = len(problem.terms) * len(problem.terms.prices)
        size, parts = chunks(paths, self.chunk_size or max(600_000 // per_path, 128), per_path)
        check_memory(f"chunk_size={size:,}", 250.0 * size * per_path, problem.forward.device, "Lower it.")
        return parts

    def valued(
        self,
        problem: ExerciseProblem,
        policy: Policy,
        paths: PathSource,
        n: int,
        others: Sequence[Tensor],
        ranks: Ranks | None = None,
    ) -> ExerciseResult:
        """``others`` are the inputs in which the value has no gradient."""
        ranks = ranks or Ranks(False)
        forward = problem.forward
        totals = Totals(problem)
        through_paths = None
        if isinstance(paths, SimulatedPaths) and not all(link.is_affine for link in problem.links):
            through_paths = DeltasThroughPaths(problem, paths)
        with torch.no_grad():
            if ranks.is_shared:
                pilot = paths.valuing(range(_PILOT_PATHS))
                cash = policy.plan(pilot)[0].cash(problem.discounted(pilot.prices))
                ranks.check_same_job(torch.from_numpy(cash), n)
            each = n if self.tolerance is None else max(-(-n // _ROUNDS), _LEAST_IN_A_ROUND)
            for first in range(0, n, each):
                own = Totals(problem)
                parts = list(self.parts(problem, range(first, min(first + each, n))))
                for part in progress(ranks.share(parts), "valuing"):
                    sample = paths.valuing(part)
                    plan, gains = policy.plan(sample)
                    own.add(part, sample, plan.flows, plan.states[..., 0], gains)
                    if through_paths:
                        through_paths.add(part, plan.flows)
                totals.take(own, ranks)
                if totals.is_within(self.tolerance):
                    break

        def intrinsic() -> float:
            from torchfgmc.pricing.exercise.study import ExerciseStudy  # loads Numba

            return ExerciseStudy(problem, None, None, 0).intrinsic

        correction, stderr = totals.tally.correction(problem.terms.name, problem.model is not None, intrinsic)
        expected = totals.expected(through_paths.by_commodity(ranks) if through_paths else None)
        moving = expected.takings + (expected.slope * (forward - forward.detach())).sum(1)
        value = problem.present_value(moving, expected.fixed) - correction
        for commodity, delta in (expected.in_curves or {}).items():
            prices = problem.model.curves[commodity].prices.to(delta)  # type: ignore[union-attr]
            value = value + delta @ (prices - prices.detach())
        value = FirstOrder.apply(value, *others)
        result = make_result(
            problem,
            expected,
            value,
            policy.boundary,
            stderr=stderr,
            n_paths=totals.n_paths,
            monthly=totals.monthly,
            paths=paths,
        )
        return BidResult.of(result, totals.foresight) if problem.terms.bids_ahead else result

    def derivatives(self, contract: Contract, model: MarketModel) -> Derivatives:
        """At the best policy a small change of it is worth nothing, so the paths are moved under fixed decisions."""
        problem = ExerciseProblem.of(contract, model)
        value = self.price(contract, model)
        ranks = Ranks(self.distributed)
        seed = ranks.seed(self.seed)
        each = max(min(self.n_paths, _MOST_PATHS_FOR_GREEKS) // _GROUPS, 1)

        def slopes(variant: MarketModel, names: Sequence[str]) -> dict[str, Tensor]:
            own = ExerciseProblem.under(problem.terms, variant)
            policy = self.policy(own, SimulatedPaths(variant.prepare(), own.terms, seed, self.hedges))
            with torch.enable_grad():
                leaves = as_leaves(variant).map_parameters(lambda name, leaf: leaf.requires_grad_(name in names))
                moving = ExerciseProblem.under(own.terms, leaves)
                paths = SimulatedPaths(leaves.prepare(), own.terms, seed, self.hedges)
                wanted = leaves.named_parameters()
                groups = {}
                for group in progress(ranks.share(range(_GROUPS)), "greeks"):
                    parts = []
                    for part in self.parts(own, range(group * each, (group + 1) * each)):
                        sample = paths.valuing(part)
                        flows = torch.from_numpy(policy.plan(sample)[0].flows)
                        takings = torch.einsum("tup,upt->t", flows[:, :-2], torch.stack(list(sample.prices)))
                        cash = moving.present_value(takings, flows[:, -2].sum(1))
                        if own.terms.n_traded < len(own.terms.prices):
                            cash = cash + policy.through_output(sample)  # type: ignore[attr-defined]
                        parts.append(jacobian(cash[None] / each, {name: wanted[name] for name in names}))
                    groups[group] = {name: torch.stack([part[name] for part in parts]).sum(0) for name in names}
            groups = ranks.merged(groups)
            return {name: torch.stack([groups[group][name] for group in range(_GROUPS)]) for name in names}

        def delta(variant: MarketModel, commodity: int) -> Tensor:
            name = model.curve_parameters()[commodity]
            return slopes(variant, [name])[name].flatten(1).sum(1)

        return Derivatives(
            value, slopes(model, list(differentiable(model))), gammas(problem, delta, _GROUPS), "pathwise"
        )
