"""Value at risk and expected shortfall of a book, path by path."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, check_memory
from torchfgmc._common.parameters import delivered
from torchfgmc._common.progress import progress
from torchfgmc.calendars.grids import merge_grids, positions_in, take_columns
from torchfgmc.contracts import Book, Contract
from torchfgmc.market import Dynamics, MarketModel
from torchfgmc.market.factor_dynamics import PartOfState, narrowed
from torchfgmc.pricing.culprits import naming_the_contract
from torchfgmc.pricing.defaults import resolve
from torchfgmc.pricing.engine import PriceResult
from torchfgmc.pricing.exercise import DayAheadMonteCarlo, LeastSquaresMonteCarlo
from torchfgmc.pricing.exercise.least_squares import affordable_fit_paths
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.sources import SimulatedPaths
from torchfgmc.pricing.monte_carlo import MonteCarlo
from torchfgmc.pricing.monte_carlo.engine import warn_of_a_long_run
from torchfgmc.pricing.valuation import Valuation, check_finite
from torchfgmc.processes.options import chunks
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

_FEWEST_IN_TAIL = 20


@dataclass(frozen=True)
class Risk:
    """Losses of a book held to expiry, discounted to today and measured from its value. Each is ``[*batch]``.

    Attributes:
        value: The book's mean discounted payoff.
        var: The loss that is exceeded with probability 1 - level.
        expected_shortfall: The mean loss in that worst share of the paths.
        pnl: ``[*batch, n_paths]``, each path's discounted payoff less the value.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> fg.risk(fg.European(30.0, 1.0), model, level=0.95, n_paths=1000, seed=0).pnl.shape
    torch.Size([1000])
    """

    value: PriceResult
    var: PriceResult
    expected_shortfall: PriceResult
    pnl: Tensor


@torch.no_grad()
def risk(
    contract: Contract | Sequence[Contract],
    model: MarketModel,
    level: float = 0.99,
    n_paths: float = 10**6,
    seed: int | None = None,
) -> Risk:
    """VaR and expected shortfall of a contract or a ``Book``, with standard errors, under the model's own measure.

    A contract with decisions follows a least-squares policy, or its auction, on the same paths as the rest of the book.
    That takes about a second for each 3 million decisions, and a PPA's hours take as long. Give either a few thousand
    paths: at the default, ``risk`` warns of the wait.

    Args:
        contract: One contract, a list or a ``Book``.
        model: The market model.
        level: Such as 0.99 for the worst 1% of the paths.
        n_paths: At least 20 / (1 - level).
        seed: None draws one from torch's generator.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4), forward_curve=30.0)
    >>> short_call = fg.risk(fg.Book([fg.European(30.0, 1.0)], quantities=[-1]), model, n_paths=10**4, seed=0)
    >>> bool(short_call.expected_shortfall.value > short_call.var.value > 0)
    True
    """
    contract = resolve(contract, model, MonteCarlo())[0]
    n = as_count("n_paths", n_paths)
    book: Any = contract if contract.is_book else Book([contract])
    if not 0.5 <= level < 1:
        raise ValueError(f"level must be at least 0.5 and below 1, such as 0.99, but got {level!r}.")
    fewest = math.ceil(round(_FEWEST_IN_TAIL / (1 - level), 6))
    if n < fewest:
        raise ValueError(f"n_paths={n} leaves too few beyond level={level}. Use {fewest} or more.")
    with naming_the_contract(contract, model):
        payoff = _payoffs(book, model, n, resolve_seed(seed))
    value = payoff.mean(-1)
    loss = value[..., None] - payoff
    rank = math.ceil(level * n)
    spread = math.ceil(math.sqrt(n * level * (1 - level)))
    below, var, above = (loss.kthvalue(k, -1).values for k in (rank - spread, rank, min(rank + spread, n)))
    excess = torch.relu(loss - var[..., None]) / (1 - level)
    sparsity = (above - below) * n / (2 * spread)  # one over the density at the VaR

    def estimate(figure: Tensor, influence: Tensor) -> PriceResult:
        return PriceResult(
            delivered(figure, model.device), delivered(influence.std(-1) / math.sqrt(n), model.device), n
        )

    # Losses are measured from the sample's mean, whose own error enters each influence function.
    return Risk(
        estimate(value, payoff),
        estimate(var, sparsity[..., None] * (loss > var[..., None]) - loss),
        estimate(var + excess.mean(-1), excess - loss),
        delivered(-loss, model.device),
    )


def _payoffs(book: Book, model: MarketModel, n_paths: int, seed: int) -> Tensor:
    """``[*batch, n_paths]``, discounted."""
    dynamics = model.prepare()
    payoffs, positions, others = book.split()
    size = 48.0 * n_paths * dynamics.batch_shape.numel()
    device = dynamics.path_device
    check_memory(f"n_paths={n_paths:,}", size, device, "Lower n_paths.")
    problems = {i: ExerciseProblem.of(book.contracts[i], model) for i in others}
    warn_of_a_long_run(n_paths, payoffs, model, sum(len(problem.terms) for problem in problems.values()))
    underlyings = [one for part in payoffs for one in part.underlyings]
    prices = [one for problem in problems.values() for one in problem.terms.prices]
    dynamics = narrowed(dynamics, [one.commodity for one in (*underlyings, *prices)])
    assets = {i: _Asset(problems[i], model, dynamics, seed) for i in others}
    grids = [asset.part.times for asset in assets.values()]
    per_path = sum(5 * len(asset.problem.terms) for asset in assets.values())
    valuation = Valuation(payoffs, dynamics) if payoffs else None
    if valuation:
        valuation.warn_of_heavy_tails(valuation.positions)
        grids = [valuation.grid, *grids]
        per_path = per_path + valuation.values_per_path()
    sampler = dynamics.sampler(merge_grids(grids))
    quantities = book.quantities.tolist()
    payoff = torch.zeros(*dynamics.batch_shape, n_paths, dtype=torch.float64, device=device)
    for paths in progress(list(chunks(range(n_paths), None, per_path)[1]), "risk"):
        states = sampler.draw(Uniforms(seed), paths)
        own = payoff[..., paths.start : paths.stop]
        for i, asset in assets.items():
            own += quantities[i] * asset.cash([state.cpu() for state in states], sampler.grid).to(device)
        if valuation:
            columns = positions_in(sampler.grid, valuation.grid)
            seen = valuation.prices([take_columns(state, columns) for state in states], overwrite=True)
            for i, position in zip(positions, valuation.positions, strict=True):
                own += quantities[i] * position.payoff(seen).sum(-1)
    check_finite(payoff)
    return payoff


class _Asset:
    """A contract with decisions, under its policy."""

    def __init__(self, problem: ExerciseProblem, model: MarketModel, whole: Dynamics, seed: int) -> None:
        self.problem = problem
        self.paths = SimulatedPaths(whole, problem.terms, seed)
        self.part = PartOfState(whole, self.paths.reader.dynamics, self.paths.sampler.grid)
        regression = LeastSquaresMonteCarlo(n_fit_paths=affordable_fit_paths(problem.terms, model))
        engine = DayAheadMonteCarlo() if problem.terms.sees_round_trip else regression
        self._policy = engine.policy(problem, self.paths)

    def cash(self, states: Sequence[Tensor], grid: Tensor) -> Tensor:
        sample = self.paths.read(self.part(states, grid), self.paths.sampler.grid)
        return torch.from_numpy(self._policy.plan(sample)[0].cash(self.problem.discounted(sample.prices)).sum(0))
