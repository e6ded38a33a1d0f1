"""The engine for a battery that trades a day-ahead auction."""

import numpy as np

from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import Device
from torchfgmc.contracts import Contract
from torchfgmc.market import MarketModel
from torchfgmc.pricing.engine import device_name
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.sampled import Policy, SampledEngine
from torchfgmc.pricing.exercise.sources import PathSource, Sample
from torchfgmc.sampling.uniforms import resolve_seed


class DayAheadMonteCarlo(SampledEngine):
    """Prices a ``Battery`` that sees each day's prices at once, by its best dispatch on every day of every path.

    Args:
        n_paths: Each is the whole term. A year of hours takes about 10 ms a path.
        seed: From 0 to 2^64 - 1; None draws one from torch's generator at each use.
        chunk_size: Paths at a time; by default, about 150 MB of them.
        device: Where the paths are drawn and the results go. The dispatch runs on the CPU.
        distributed: Share the chunks between the ranks, once torch.distributed has a process group.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=1000, sigma=1300), 60.0, form="additive", valuation_date="2027-01-31")
    >>> battery = fg.Battery(fg.Schedule.of("Feb-27"), power=1, energy=2, cycles_per_day=1)
    >>> result = fg.price(battery, model, fg.DayAheadMonteCarlo(200, seed=0))
    >>> list(result.revenue().index), list(result.revenue().columns)
    (['2027-02'], ['mean', 'P10', 'P50', 'P90'])
    """

    def __init__(
        self,
        n_paths: float = 1000,
        seed: int | None = None,
        *,
        chunk_size: float | None = None,
        device: Device | None = None,
        distributed: bool = True,
    ) -> None:
        self.n_paths = as_count("n_paths", n_paths, 2, most=10**9)
        self.seed = None if seed is None else resolve_seed(seed)
        self.chunk_size = None if chunk_size is None else as_count("chunk_size", chunk_size)
        self.device = device_name(device)
        self.distributed = distributed

    def obstacle(self, contract: Contract, model: MarketModel) -> str | None:
        terms = contract.as_control_problem(model.timeline)
        if terms is not None and terms.bids_ahead:
            return "it does not see the day's prices"
        return None if terms is not None and terms.sees_round_trip else "it is not a Battery with foresight='day'"

    def policy(self, problem: ExerciseProblem, paths: PathSource) -> Policy:
        return _Auction(problem)


class _Auction:
    boundary = None

    def __init__(self, problem: ExerciseProblem) -> None:
        from torchfgmc.pricing.exercise.hindsight import Hindsight  # loads Numba

        self._problem, self._hindsight = problem, Hindsight(problem.terms)

    def plan(self, sample: Sample) -> tuple[object, np.ndarray]:
        return self._hindsight.plan(self._problem.discounted(sample.prices)), np.zeros(sample.prices[0].shape[::-1])
