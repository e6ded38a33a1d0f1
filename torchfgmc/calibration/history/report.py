"""The figure of a fit."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import LogLocator, MaxNLocator
from scipy import special

from torchfgmc._common.plots import label_dates
from torchfgmc.calibration.history.diagnostics import autocorrelation
from torchfgmc.calibration.history.observations import DAY, Observations

_REAL, _MODEL, _OTHER = "0.2", "tab:blue", "tab:orange"
_VERDICTS = {"ok": "tab:green", "unsure": "tab:orange", "miss": "tab:red"}
_DAYS_OF_HOURS = 21
_PATHS = 2
_FACTS_A_ROW = 10


def draw(figure: Figure, fit: Any, scores: dict[str, pd.Series], replicas: np.ndarray) -> None:
    """Of a ``HistoryFit``, given the normal ``scores`` of some models, of which the fitted one is the last."""
    prices = fit.data.prices
    rows = figure.add_gridspec(4, 1, height_ratios=[1, 0.8 * math.ceil(len(fit.facts) / _FACTS_A_ROW), 1, 1])
    _plot_paths(rows[0], fit, replicas, slice(None), "History")
    _plot_facts(rows[1], fit.facts)
    if fit.data.is_intraday:
        first = prices.index.searchsorted(prices.index[-1] - _DAYS_OF_HOURS * DAY)
        _plot_paths(rows[2], fit, replicas, slice(first, None), "The last three weeks")
    else:
        _plot_paths(rows[2], fit, replicas, slice(-min(250, len(prices) // 3), None), "The latest prices")

    quantiles, correlations, season = rows[3].subgridspec(1, 3).subplots(squeeze=False)[0]
    _plot_quantiles(quantiles, scores)
    _plot_correlations(correlations, fit.normal_scores)
    (_plot_day if fit.data.is_intraday else _plot_moves_by_month)(season, fit.data, replicas)


def _plot_paths(place: SubplotSpec, fit: Any, replicas: np.ndarray, span: slice, title: str) -> None:
    """The history and some replicas, on one scale."""
    prices = fit.data.prices.iloc[span]
    clock = prices.index.tz_localize(None)
    real, *simulated = place.subgridspec(1, 1 + _PATHS).subplots(sharex=True, sharey=True, squeeze=False)[0]
    real.plot(clock, prices, color=_REAL, lw=0.6)
    if not fit.data.is_intraday:
        real.plot(clock, fit.seasonal_curve.iloc[span], color=_OTHER, lw=0.8, alpha=0.8, label="seasonal curve")
        real.legend(loc="upper left", fontsize="small")
    real.set(title=title, ylabel="price", xlim=(clock[0], clock[-1]))
    for axes, path in zip(simulated, replicas, strict=False):
        axes.plot(clock, path[span], color=_MODEL, lw=0.6)
        axes.set_title("A replica")
    label_dates(real, True, "")
    low, high = real.get_ylim()
    if fit.data.link.floor == 0 and high > 5 * max(low, prices.min()):
        real.set_yscale("log")
        real.minorticks_off()
        real.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        real.yaxis.set_major_formatter("{x:g}")


def _plot_facts(place: SubplotSpec, facts: pd.DataFrame) -> None:
    width = min(len(facts), _FACTS_A_ROW)
    panels = place.subgridspec(math.ceil(len(facts) / width), width).subplots(squeeze=False).flatten()
    for spare in panels[len(facts) :]:
        spare.set_visible(False)
    for axes, (name, row) in zip(panels, facts.iterrows(), strict=False):
        colour = _VERDICTS[row["verdict"]]
        axes.bar(1, row["high"] - row["low"], 0.35, row["low"], color=colour, alpha=0.3)
        axes.plot(1, row["model"], "o", color=colour)
        axes.plot(0, row["history"], "D", color=_REAL)
        axes.axhline(row["history"], color=_REAL, lw=0.6, ls=":")
        axes.set_xticks([0, 1], ["real", "model"], fontsize="small")
        axes.use_sticky_edges = False
        axes.set(xlim=(-0.5, 1.5), ymargin=0.2)
        axes.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axes.tick_params("y", labelsize="small")
        axes.set_title(f"{name}\n{row['verdict']}", color=colour, fontsize="small", parse_math=False)
    panels[0].set_ylabel("median, and 98%\nof the replicas")


def _plot_quantiles(axes: Axes, scores: dict[str, pd.Series]) -> None:
    for (name, values), colour in zip(scores.items(), [_OTHER] * (len(scores) - 1) + [_MODEL], strict=True):
        normal = special.ndtri((np.arange(len(values)) + 0.5) / len(values))
        axes.plot(normal, np.sort(values), ".", ms=4, color=colour, label=name, rasterized=True)
    axes.axline((0, 0), slope=1, color=_REAL, lw=0.8)
    axes.set(title="QQ plot of the residuals", xlabel="normal quantile", ylabel="residual's normal score")
    axes.legend(fontsize="small")


def _plot_correlations(axes: Axes, scores: pd.Series) -> None:
    lags = np.arange(1, min(50, len(scores) // 4) + 1)
    band = 1.96 / np.sqrt(len(scores))
    axes.axhspan(-band, band, color="0.88", label="95% band")
    axes.bar(lags, autocorrelation(scores, len(lags)), color=_MODEL, label="residuals")
    axes.plot(lags, autocorrelation(scores.abs(), len(lags)), ".-", color=_OTHER, lw=0.8, label="their sizes")
    axes.set(title="Autocorrelation", xlabel="lag, in observations")
    axes.margins(y=0.25)
    axes.legend(loc="upper right", ncols=3, fontsize="small", columnspacing=0.8)


def _plot_day(axes: Axes, data: Observations, replicas: np.ndarray) -> None:
    prices = data.prices
    both = pd.DataFrame({"real": prices, "model": replicas.mean(0)})
    is_summer = prices.index.month.isin([5, 6, 7, 8])
    for name, part, colour in ("May to August", both[is_summer], _OTHER), ("other months", both[~is_summer], _MODEL):
        means = part.groupby(part.index.hour).mean()
        if len(part):
            axes.plot(means["real"], ".", color=colour)
            axes.plot(means["model"], color=colour, label=name)
    axes.set(title="The mean day: real (dots) and model", xlabel="local hour", ylabel="price", xticks=range(0, 25, 6))
    axes.legend(fontsize="small")


def _plot_moves_by_month(axes: Axes, data: Observations, replicas: np.ndarray) -> None:
    paths = np.vstack([data.values(), data.link.scaled(replicas)])
    sizes = pd.DataFrame(np.abs(np.diff(paths)).T).groupby(data.prices.index.month[1:].to_numpy()).mean()
    low, median, high = sizes.iloc[:, 1:].quantile([0.05, 0.5, 0.95], axis=1).to_numpy()
    axes.fill_between(sizes.index, low, high, color=_MODEL, alpha=0.25, lw=0, label="90% of replicas")
    axes.plot(sizes.index, median, color=_MODEL)
    axes.plot(sizes[0], "D", ms=4, color=_REAL, label="real")
    axes.set_xticks(range(1, 13), list("JFMAMJJASOND"))
    axes.set(title="The mean move, by month", ylabel=data.link.scale_name)
    axes.legend(fontsize="small")
