"""The picture of an exercise result."""

import os
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchfgmc._common.figures import money
from torchfgmc._common.plots import label_dates, save_figure

_MOST_LABELS, _MOST_POINTS = 13, 800
_STYLES = {"exercise": "-", "inject": "--", "withdraw": "-"}


def plot_result(result: Any, has_revenue: bool, path: str | os.PathLike[str] | None) -> Figure:
    """Of an ``ExerciseResult``. Many decisions a day are shown by the hour of the day, and by the day."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    (volume, inventory), (delta, last) = figure.subplots(2, 2)
    parts = (money(part.item()) for part in (result.value, result.intrinsic, result.extrinsic))
    figure.suptitle("Value {} = intrinsic {} + extrinsic {}".format(*parts))
    days = 365 * result.times.cpu().numpy()
    when = days if result.dates is None else result.dates
    hours = 24 * days % 24 if result.dates is None else (when - when.astype("datetime64[D]")) / np.timedelta64(1, "h")
    is_dense = len(days) > max(_MOST_POINTS, 3 * np.ptp(days)) and np.ptp(days) > 7
    day = np.floor(days + 1e-9) if result.dates is None else when.astype("datetime64[D]")

    for axes, title, values in zip((volume, inventory), result.titles, (result.volume, result.inventory), strict=True):
        axes.set_title(f"Expected {title}")
        if is_dense:
            table = pd.Series(values.cpu().numpy()).groupby([np.floor(hours + 1e-6), day]).mean().unstack()
            is_signed = np.nanmin(table) < -1e-9
            most = np.nanmax(np.abs(table))
            colours = {"cmap": "RdBu_r", "vmin": -most, "vmax": most} if is_signed else {"cmap": "Blues"}
            figure.colorbar(axes.pcolormesh(table.columns, table.index + 0.5, table, **colours))
            axes.set(ylabel="hour of the day", yticks=range(0, 25, 6))
        elif axes is volume:
            axes.fill_between(when, values.cpu(), step="mid")
        else:
            axes.plot(when, values.cpu())
        label_dates(axes, result.dates is not None, "days")

    _bars(delta, result.rolled_up_delta())
    delta.set(title="Delta", ylabel="volume")
    if result.boundary:
        _draw_boundary(last, result, day if is_dense else when)
        label_dates(last, result.dates is not None, "days")
    elif has_revenue:
        revenue = result.revenue()
        _bars(last, revenue["P50"])
        last.vlines(range(len(revenue)), revenue["P90"], revenue["P10"], "black")
        last.set(title="Cash by month: median, and from P90 to P10", ylabel="cash")
    else:
        forward = pd.Series(result.forward.cpu().numpy()).groupby(day if is_dense else when).mean()
        last.plot(forward.index, forward)
        last.set(title="Forward price", ylabel="price")
        label_dates(last, result.dates is not None, "days")
    if path is not None:
        save_figure(figure, path)
    return figure


def _bars(axes: Any, values: pd.Series) -> None:
    positions = np.arange(len(values))
    every = (len(values) - 1) // _MOST_LABELS + 1
    axes.bar(positions, values)
    axes.set_xticks(positions[::every], values.index[::every], rotation=45, ha="right", parse_math=False)
    axes.yaxis.set_major_formatter(lambda value, _: money(value))


def _draw_boundary(axes: Any, result: Any, when: np.ndarray) -> None:
    """Times that are equal are shown as their mean."""

    def draw(values: Any, **style: Any) -> None:
        means = pd.Series(values.cpu().numpy()).groupby(when).mean()
        axes.plot(means.index, means, marker="." if len(means) < 30 else None, **style)

    levels = result.levels.cpu().numpy()
    draw(result.forward, color="0.6", label="forward")
    for colour, column in enumerate(np.unique((np.array([0.15, 0.5, 0.85]) * (len(levels) - 1)).astype(int))):
        for name, prices in result.boundary.items():
            label = f"{name} at level {money(float(f'{levels[column]:.3g}'))}"
            draw(prices[:, column], color=f"C{colour}", linestyle=_STYLES[name], label=label)
    axes.set(title="Exercise boundary", ylabel="spot price")
    axes.legend(fontsize="x-small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, -0.2))
