"""A hedge against its baselines, in figures and in a plot."""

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
from torchfgmc.learn.hedging.objectives import shortfall_terms
from torchfgmc.learn.hedging.problem import HedgingProblem, Scenario
from torchfgmc.pricing import MonteCarlo, price
from torchfgmc.pricing.fourier import obstacle


class Judged(NamedTuple):
    """A hedge and its baselines."""

    problem: HedgingProblem
    strategies: Callable[[Scenario], dict[str, Tensor]]  # positions by name, 'learnt' first
    cost: Tensor
    level: float  # of the expected shortfall
    indifference: Callable[[Tensor], Tensor]  # the premium that makes up for some losses


@torch.no_grad()
def evaluate(hedge: Judged, data: PathDataModule) -> Evaluation:
    problem, n = hedge.problem, data.test_steps * data.batch_size
    check_memory(f"{n:,} test paths", 120.0 * n, CPU, "Lower test_steps.")
    parts: dict[str, list[Tensor]] = {}
    for number in range(data.test_steps):
        scenario = problem.scenario(data.batch("test", number))
        positions = hedge.strategies(scenario)
        for name, held in positions.items():
            parts.setdefault(name, []).append(problem.losses(scenario, held, hedge.cost).cpu().double())

    engine = (
        MonteCarlo(2**20, seed=0, sobol=True, distributed=False) if obstacle(problem.contract, problem.model) else None
    )
    fair = price(problem.contract, problem.model, engine)
    losses = {name: torch.cat(batches) for name, batches in parts.items()}
    learnt_terms, rows = shortfall_terms(losses["learnt"], hedge.level), []
    for name, loss in losses.items():
        terms = shortfall_terms(loss, hedge.level)
        row: dict[str, Any] = {
            "pnl_mean": fair.value - loss.mean(),
            "pnl_std": loss.std(),
            "pnl_std_stderr": (loss - loss.mean()).square().std() / (2 * loss.std().clamp(min=1e-300) * n**0.5),
            "shortfall": terms.mean() - fair.value,
            "shortfall_stderr": terms.std() / n**0.5,
            "above_learnt": (terms - learnt_terms).mean(),
            "above_learnt_stderr": (terms - learnt_terms).std() / n**0.5,
        }
        rows.append({"strategy": name} | {key: value.item() for key, value in row.items()})

    figures = {
        "n_paths": n,
        "fair_price": fair.value.item(),
        "fair_price_stderr": fair.stderr.item(),
        "indifference_price": hedge.indifference(losses["learnt"]).item(),
        "pnl_std": rows[0]["pnl_std"],
        "expected_shortfall": rows[0]["shortfall"],
        "level": hedge.level,
        "strategies": rows,
    }
    pnl = {name: fair.value.item() - loss for name, loss in losses.items()}
    return Evaluation(figures, partial(_plot, pnl, scenario.prices, positions, problem.dates[:-1]))


def _plot(
    pnl: dict[str, Tensor], prices: Tensor, positions: dict[str, Tensor], times: Tensor, path: str | Path
) -> None:
    date = 2 * len(times) // 3
    span = pnl["learnt"][: 10**6].quantile(pnl["learnt"].new_tensor([0.0005, 0.9999])).tolist()
    with figure(path, columns=2) as (left, right):
        for order, (name, values) in enumerate(pnl.items()):
            style = {"color": f"C{order}", "label": name, "zorder": 9 - order}
            left.hist(values.numpy(), 120, span, histtype="step", log=True, **style)
            if name in ("learnt", "Black's delta", "model's delta"):
                right.scatter(prices[:1500, date, 0].cpu(), positions[name][:1500, date, 0].cpu(), 3, **style)
        left.set(xlabel="P&L, sold at the fair price", ylabel="paths")
        right.set(xlabel="price of the first instrument", ylabel=f"position at {times[date]:.3g} years")
        left.legend()
        right.legend(markerscale=3)
