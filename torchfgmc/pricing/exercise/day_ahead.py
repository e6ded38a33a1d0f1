"""The engine for a battery that trades a day-ahead auction."""

import numpy as np
import torch

from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import Device
from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.timeline import DAY, QUARTER_HOUR
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import LevelProblem
from torchfgmc.market import MarketModel
from torchfgmc.pricing.engine import device_name
from torchfgmc.pricing.exercise.expectation import DayGrid, Expectation, Seen
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.sampled import Policy, SampledEngine
from torchfgmc.pricing.exercise.sources import PathSource, Sample, SimulatedPaths
from torchfgmc.processes.options import chunks
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import resolve_seed

_SHRINKAGE = 1e-4
_VALUES_AT_ONCE = 600_000


class DayAheadMonteCarlo(SampledEngine):
    """Prices a ``Battery`` that plans each day at once, by its best dispatch on every day of every path.

    With ``foresight='day'`` that is on the day's prices. With ``'bid'`` it is on the model's expectation of them, given
    the battery's own price on its days so far, and the path's prices are paid. The result then has ``with_foresight``,
    the value on the same paths if each day's prices were known.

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
        if terms is not None and terms.sees_round_trip:
            return None
        return "it is not a Battery with foresight='day' or 'bid'"

    def policy(self, problem: ExerciseProblem, paths: PathSource) -> Policy:
        assert isinstance(paths, SimulatedPaths)
        return _Auction(problem, fitted_expectation(problem, paths) if problem.terms.bids_ahead else None)


class _Auction:
    boundary = None

    def __init__(self, problem: ExerciseProblem, expectation: Expectation | None) -> None:
        from torchfgmc.pricing.exercise.hindsight import Hindsight  # loads Numba

        self._problem = problem
        self._hindsight = Hindsight(problem.terms)
        self._expectation = expectation

    def plan(self, sample: Sample) -> tuple[object, np.ndarray]:
        return self._hindsight.plan(self._planned_on(sample)), np.zeros(sample.prices[0].shape[::-1])

    def through_output(self, sample: Sample) -> torch.Tensor:
        """Its gradient is that of all the paths' cash through a plant's output, under which no plan can stay fixed."""
        from torchfgmc.pricing.exercise.states.site import worth_of_output  # loads Numba

        terms = self._problem.terms
        assert isinstance(terms, LevelProblem)
        slopes = worth_of_output(terms, self._planned_on(sample), self._problem.discounted(sample.prices))
        return (torch.from_numpy(slopes.T) * sample.prices[1]).sum()

    def _planned_on(self, sample: Sample) -> np.ndarray:
        spot, *output = sample.prices
        if self._expectation is not None:
            spot = torch.from_numpy(self._expectation(Seen(spot.detach().numpy())))
        return self._problem.discounted([spot, *output])


@torch.no_grad()
def fitted_expectation(problem: ExerciseProblem, paths: SimulatedPaths, u: int = 0) -> Expectation:
    """Of the price ``u``. Its targets are the forwards given the state, which are much quieter than the prices."""
    terms = problem.terms
    if terms.clock is None:
        grid = DayGrid(terms.days, ((terms.times.numpy() + SAME_TIME) % DAY // QUARTER_HOUR))
    else:
        grid = DayGrid.of_clock(terms.clock)
    expectation = Expectation(grid, Seen(problem.forward.detach().numpy().T[None, u]), problem.links[u])
    forwards = paths.reader.forward_of(terms.prices[u], terms.times, terms.bid_at)

    def sample(part: range) -> tuple[Seen, np.ndarray]:
        states = paths.states(Stream.FITTING, part)
        spot = paths.reader.prices(states, paths.sampler.grid)[u]
        return Seen(spot.numpy()), forwards(states, paths.sampler.grid).numpy()

    _, parts = chunks(range(expectation.n_paths), max(_VALUES_AT_ONCE // len(terms), 8), len(terms))
    expectation.fit(map(sample, parts), _SHRINKAGE)
    return expectation
