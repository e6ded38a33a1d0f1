"""A policy's value on held-out paths."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from torchfgmc._common.plots import save_figure
from torchfgmc.learn.base import Evaluation
from torchfgmc.learn.data import PathDataModule
from torchfgmc.pricing.exercise.dynamic import DynamicProgramming, obstacle

if TYPE_CHECKING:
    from torchfgmc.learn.exercise.policy import ExercisePolicy


@torch.no_grad()
def evaluate(policy: "ExercisePolicy", data: PathDataModule) -> Evaluation:
    terms, parts, inventory = policy._problem.terms, [], policy._problem.terms.base.cumsum(0)
    for number in range(data.test_steps):
        paths = data.batch("test", number)
        levels = policy._levels(paths)
        parts.append(policy._cash(paths, levels).cpu())
        inventory += levels[:, 1:].mean(0).cpu() / data.test_steps
    cash, profiles = torch.cat(parts), {"policy": inventory}
    value, stderr = cash.mean().item(), cash.std().item() / len(cash) ** 0.5
    figures: dict[str, Any] = {"value": value, "stderr": stderr, "n_paths": len(cash)}
    if obstacle(policy.market, policy._problem.commodity) is None:
        best = DynamicProgramming().price(policy.contract, policy.market)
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
        profile.set(
            title="Expected total taken" if "exercise" in terms.triggers else "Expected inventory", xlabel="days"
        )
        profile.legend()
        save_figure(figure, path)

    return Evaluation(figures, plot)
