"""The picture of an exercise result."""

import os
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from torchfgmc._common.plots import save_figure

_MOST_LABELS = 13
_STYLES = {"exercise": "-", "inject": "--", "withdraw": "-"}


def plot_result(result: Any, path: str | os.PathLike[str] | None) -> Figure:
    """Of an ``ExerciseResult``."""
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    (volume, inventory), (delta, boundary) = figure.subplots(2, 2)
    figure.suptitle(
        f"Value {result.value.item():,.6g} = intrinsic {result.intrinsic.item():,.6g} + "
        f"extrinsic {result.extrinsic.item():,.6g}"
    )
    days, is_swing = 365 * result.times.cpu().numpy(), "exercise" in result.boundary
    volume.fill_between(days, result.volume.cpu(), step="mid")
    volume.set(title="Expected volume taken" if is_swing else "Expected net injection", xlabel="days")
    inventory.plot(days, result.inventory.cpu())
    inventory.set(title="Expected total taken" if is_swing else "Expected inventory", xlabel="days")

    positions, every = np.arange(len(result.buckets)), (len(result.buckets) - 1) // _MOST_LABELS + 1
    delta.bar(positions, result.delta.tolist())
    delta.set_xticks(positions[::every], result.buckets[::every], rotation=45, ha="right", parse_math=False)
    delta.set(title="Delta by forward-curve bucket", ylabel="volume")
    _draw_boundary(boundary, result, days, "taken" if is_swing else "inventory")
    if path is not None:
        save_figure(figure, path)
    return figure


def _draw_boundary(axes: Any, result: Any, days: np.ndarray, level_name: str) -> None:
    levels = result.levels.cpu().numpy()
    shown = np.unique((np.array([0.15, 0.5, 0.85]) * (len(levels) - 1)).astype(int))
    axes.plot(days, result.forward.cpu(), color="0.6", label="forward")
    for colour, column in enumerate(shown):
        for name, prices in result.boundary.items():
            label = f"{name}, {level_name} {levels[column]:.4g}"
            marker = "." if len(days) < 30 else None
            axes.plot(days, prices[:, column].cpu(), f"C{colour}", linestyle=_STYLES[name], marker=marker, label=label)
    axes.set(title="Exercise boundary", xlabel="days", ylabel="spot")
    axes.legend(fontsize="x-small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.2))
