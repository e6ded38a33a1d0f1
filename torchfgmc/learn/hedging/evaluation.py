"""A hedge against its baselines, in figures and in a plot."""

import copy
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc._common.plots import figure
from torchfgmc.learn.base import Evaluation
from torchfgmc.learn.data import PathDataModule
from torchfgmc.learn.data.sources import held_out
from torchfgmc.learn.hedging.objectives import shortfall_terms
from torchfgmc.learn.hedging.problem import Costs, HedgingProblem, Scenario
from torchfgmc.learn.instruments import name_of
from torchfgmc.market import MarketModel
from torchfgmc.pricing import Fourier, MonteCarlo, price
from torchfgmc.pricing.engine import headline


class Judged(NamedTuple):
    """A hedge and its baselines."""

    problem: HedgingProblem
    scenario: Callable[[Any], Scenario]  # of a batch
    strategies: Callable[..., dict[str, Tensor]]  # positions by name, 'learnt' first
    costs: Costs
    level: float  # of the expected shortfall
    indifference: Callable[[Tensor], Tensor]  # the premium that makes up for some losses
    desk: Callable[[], Any]  # what lays real prices out as a path


def fair_price(problem: HedgingProblem, model: MarketModel | None, payoffs: Tensor) -> tuple[float, float]:
    """What is owed, and its standard error: under the model if there is one, and else the mean of the ``payoffs``."""
    if model is None or problem.has_asset:
        return payoffs.mean().item(), payoffs.std().item() / len(payoffs) ** 0.5
    is_exact = Fourier().is_default_for(problem.contract, model)
    fair = headline(
        price(problem.contract, model, None if is_exact else MonteCarlo(2**20, 0, sobol=True, distributed=False))
    )
    return problem.sign * fair.value.item(), fair.stderr.item()


def owed(hedge: Judged, scenario: Scenario, positions: dict[str, Tensor]) -> Tensor:
    """``[paths]``, with the payoff's mean.

    Settled paths are always the model's, under which a hedge gains 0 on average, so the static one takes noise out.
    """
    if hedge.problem.settlement is None:
        return scenario.payoff
    return hedge.problem.losses(scenario, positions["static hedge"], None)


def adapt(data: PathDataModule, problem: HedgingProblem) -> None:
    """Make its batches carry the prices that the hedge needs, and no factors of another model."""
    if problem.settlement is not None:
        raise ValueError("A PathDataModule's batches lack the contract's settled cash. Use hedger.datamodule().")
    is_foreign = data.factors and data.model.prepare().n_states != problem.dynamics.n_states
    if is_foreign or not data.instruments:
        data.factors = data.factors and not is_foreign
        data.carry(data.instruments or problem.quotes.quoted)


@torch.no_grad()
def evaluate(hedge: Judged, data: Any) -> Evaluation:
    problem, model = hedge.problem, None
    if isinstance(data, PathDataModule):
        check_memory(
            f"{data.test_steps:,} test batches", 120.0 * data.test_steps * data.batch_size, CPU, "Lower test_steps."
        )
        model = data.model if data.ranges is None else None
        data = copy.copy(data)
        adapt(data, problem)
    parts: dict[str, list[Tensor]] = {}
    payoffs = []
    for batch in held_out(data):
        scenario = hedge.scenario(batch)
        positions = hedge.strategies(scenario)
        payoffs.append(owed(hedge, scenario, positions).cpu().double())
        for name, held in positions.items():
            parts.setdefault(name, []).append(problem.losses(scenario, held, hedge.costs).cpu().double())
    losses = {name: torch.cat(batches) for name, batches in parts.items()}
    if (n := sum(map(len, payoffs))) < 2 or not losses["learnt"].isfinite().all():
        raise ValueError(
            f"The {n} test paths must be at least 2, with no missing price where one is needed, and in the log form "
            "none of 0 or less. Check them."
        )
    n_draws = n / getattr(data, "overlap", 1)  # windows that share prices are not independent
    premium, premium_stderr = fair_price(problem, model, torch.cat(payoffs))
    learnt_terms = shortfall_terms(losses["learnt"], hedge.level)
    rows = []
    for name, loss in losses.items():
        terms = shortfall_terms(loss, hedge.level)
        row: dict[str, Any] = {
            "pnl_mean": premium - loss.mean(),
            "pnl_std": loss.std(),
            "pnl_std_stderr": (loss - loss.mean()).square().std() / (2 * loss.std().clamp(min=1e-300) * n_draws**0.5),
            "shortfall": terms.mean() - premium,
            "shortfall_stderr": terms.std() / n_draws**0.5,
            "above_learnt": (terms - learnt_terms).mean(),
            "above_learnt_stderr": (terms - learnt_terms).std() / n_draws**0.5,
        }
        rows.append({"strategy": name} | {key: value.item() for key, value in row.items()})

    figures = {
        "n_paths": n,
        "fair_price": premium,
        "fair_price_stderr": premium_stderr * (n / n_draws) ** 0.5,
        "indifference_price": hedge.indifference(losses["learnt"]).item(),
        "pnl_std": rows[0]["pnl_std"],
        "expected_shortfall": rows[0]["shortfall"],
        "level": hedge.level,
        "strategies": rows,
    }
    pnl = {name: premium - loss for name, loss in losses.items()}
    date = 2 * len(problem.is_live) // 3
    shown = int(problem.is_live[date].int().argmax())
    names = name_of(problem.quotes.quoted[shown]), problem.dynamics.timeline.describe(problem.dates[date].item())
    held_then = {name: held[:1500, date, shown].cpu() for name, held in positions.items()}
    return Evaluation(figures, partial(_plot, pnl, scenario.prices[:1500, date, shown].cpu(), held_then, *names))


def _plot(
    pnl: dict[str, Tensor], prices: Tensor, positions: dict[str, Tensor], instrument: str, date: str, path: str | Path
) -> None:
    span = pnl["learnt"][: 10**6].quantile(pnl["learnt"].new_tensor([0.0005, 0.9999])).tolist()
    with figure(path, columns=2) as (left, right):
        for order, (name, values) in enumerate(pnl.items()):
            style = {"color": f"C{order}", "label": name, "zorder": 9 - order}
            left.hist(values.numpy(), 120, span, histtype="step", log=True, **style)
            if name in ("learnt", "Black's delta", "model's delta"):
                right.scatter(prices, positions[name], 3, **style)
        left.set(xlabel="P&L, sold at the fair price", ylabel="paths")
        right.set_xlabel(f"price of {instrument}", parse_math=False)
        right.set_ylabel(f"position at {date}")
        left.legend()
        right.legend(markerscale=3)
