"""A policy's value on held-out paths."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.plots import save_figure
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.learn.base import Evaluation


class Run(NamedTuple):
    """A batch of paths under a policy."""

    cash: Tensor  # [paths]
    levels: Tensor  # [paths, times + 1]
    volumes: Tensor  # [paths, times]


@torch.no_grad()
def evaluate(
    runs: Iterable[tuple[Run, Tensor | None]], terms: ControlProblem, overlap: float, rival: tuple[Any, bool] | None
) -> Evaluation:
    """A run may have its cash in hindsight. ``rival`` is the best rule's result, and whether it sees no more."""
    parts, levels, hindsight = [], [], []
    for run, most in runs:
        parts.append(run.cash.cpu())
        levels.append(run.levels[:, 1:].mean(0).cpu())
        hindsight += [] if most is None else [most]
    cash = torch.cat(parts)
    profiles = {"policy": torch.stack(levels).mean(0)}
    is_own_term = len(profiles["policy"]) == len(terms)
    if is_own_term:
        profiles["policy"] += terms.unseen_level
    value = cash.mean().item()
    stderr = cash.std().item() / (len(cash) / overlap) ** 0.5
    figures: dict[str, Any] = {"value": value, "stderr": stderr, "n_paths": len(cash)}
    if overlap > 1:
        figures["overlap"] = overlap
    if hindsight:
        figures["hindsight"] = torch.cat(hindsight).mean().item()
    if rival is not None:
        best, is_alike = rival
        name = "optimum" if is_alike else "upper_bound"
        figures[name] = best.value.item()
        figures |= {"shortfall": figures[name] - value} if is_alike else {}
        figures["intrinsic"] = best.intrinsic.item()
        profiles["optimum" if is_alike else "a holder who sees the factors"] = best.inventory

    def plot(path: str | Path) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(9, 3.5), layout="constrained")
        spread, profile = figure.subplots(1, 2)
        low, high = cash[: 10**6].quantile(cash.new_tensor([0.001, 0.999])).tolist()
        spread.hist(cash, 80, range=(low, high), density=True)
        spread.set(title=f"Discounted cash, mean {value:.6g} ± {stderr:.2g}")
        for name, levels in profiles.items():
            profile.plot(365 * terms.times if is_own_term else range(len(levels)), levels, label=name)
        profile.set(title=f"Expected {terms.titles[1]}", xlabel="days" if is_own_term else "periods")
        profile.legend()
        save_figure(figure, path)

    return Evaluation(figures, plot)
