"""The ranges of a walk forward, with the outcomes on them."""

import math
import os
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from torchfgmc._common.plots import check_figure_path, label_dates, save_figure


def plot_ranges(forecasts: pd.DataFrame, failed: pd.DatetimeIndex, path: str | os.PathLike[str] | None) -> Figure:
    if path is not None:
        check_figure_path(path)
    if forecasts.empty:
        raise ValueError("There is nothing to plot, since no period was scored. See the errors of the origins.")
    groups = forecasts.groupby(["series", "fact"], sort=False)
    columns = 1 if len(groups) == 1 else 2 if len(groups) <= 8 else 3
    rows = math.ceil(len(groups) / columns)
    canvas = Figure(figsize=(2.5 + 5 * columns, 1 + 2.7 * rows), layout="constrained")
    for number, ((series, fact), own) in enumerate(groups, 1):
        axes = canvas.add_subplot(rows, columns, number)
        _draw(axes, own, fact.startswith("log_"))
        for i, date in enumerate(failed):
            axes.axvline(date, color="tab:red", linestyle=":", label=None if i else "failed origin")
        title = f"{series}, {fact.removeprefix('log_').replace('_', ' ')}"
        axes.set_title(f"{title}: {own['covered'].sum():.0f} of {own['covered'].count()} inside", parse_math=False)
    canvas.legend(
        *canvas.axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=5,
        frameon=False,
    )
    if path is not None:
        save_figure(canvas, path)
    return canvas


def _draw(axes: Any, forecasts: pd.DataFrame, is_log: bool) -> None:
    """A period's forecasts stand side by side within it, the earliest first."""
    periods = pd.PeriodIndex([pd.Period(period) for period in forecasts["period"]])
    by_period = forecasts.groupby("period")
    shares = ((by_period.cumcount() + 1) / (by_period["period"].transform("size") + 1)).to_numpy()
    places = periods.start_time + (periods.end_time - periods.start_time) * shares
    figures = forecasts[["P90", "P50", "P10", "outcome"]].to_numpy().T
    low, median, high, outcome = np.exp(figures) if is_log else figures
    width = float(np.clip(150 / len(places), 1, 6))
    axes.vlines(places, low, high, color="tab:blue", alpha=0.4, linewidth=width, label="P90 to P10")
    axes.plot(places, median, "_", color="tab:blue", markersize=width + 1, label="P50")
    covered = forecasts["covered"].to_numpy()
    axes.plot(places[covered != 0], outcome[covered != 0], "o", color="black", markersize=3.5, label="outcome")
    axes.plot(places[covered == 0], outcome[covered == 0], "x", color="tab:red", markersize=5, label="outcome outside")
    if is_log and np.nanmax(figures) - np.nanmin(figures) > math.log(10):
        axes.set_yscale("log")
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_locator=NullLocator())
        axes.yaxis.set_major_formatter("{x:,g}")
    label_dates(axes, True, "")
