"""A policy's value on held-out paths."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.plots import save_figure
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.learn.base import Evaluation
from torchfgmc.market import MarketModel
from torchfgmc.pricing.exercise import DynamicProgramming


class Run(NamedTuple):
    """A batch of paths under a policy."""

    cash: Tensor  # [paths]
    levels: Tensor  # [paths, times + 1]
    volumes: Tensor  # [paths, times]


@torch.no_grad()
def evaluate(runs: Iterable[Run], terms: ControlProblem, contract: Contract, market: MarketModel | None) -> Evaluation:
    parts, levels = [], []
    for run in runs:
        parts.append(run.cash.cpu())
        levels.append(run.levels[:, 1:].mean(0).cpu())
    cash = torch.cat(parts)
    profiles = {"policy": terms.unseen_level + torch.stack(levels).mean(0)}
    value = cash.mean().item()
    stderr = cash.std().item() / len(cash) ** 0.5
    figures: dict[str, Any] = {"value": value, "stderr": stderr, "n_paths": len(cash)}
    if market is not None and DynamicProgramming().obstacle(contract, market) is None:
        best = DynamicProgramming().price(contract, market)
        figures |= {"optimum": best.value.item(), "shortfall": best.value.item() - value}
        figures["intrinsic"], profiles["optimum"] = best.intrinsic.item(), best.inventory

    def plot(path: str | Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.5), layout="constrained")
        spread, profile = figure.subplots(1, 2)
        low, high = cash[: 10**6].quantile(cash.new_tensor([0.001, 0.999])).tolist()
        spread.hist(cash, 80, range=(low, high), density=True)
        spread.set(title=f"Discounted cash, mean {value:.6g} ± {stderr:.2g}")
        for name, levels in profiles.items():
            profile.plot(365 * terms.times, levels, label=name)
        profile.set(title=f"Expected {terms.titles[1]}", xlabel="days")
        profile.legend()
        save_figure(figure, path)

    return Evaluation(figures, plot)
