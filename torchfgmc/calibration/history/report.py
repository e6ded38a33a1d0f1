"""The figure of a fit."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from scipy import special

from torchfgmc.calibration.history.diagnostics import autocorrelation
from torchfgmc.calibration.history.observations import YEAR

_FORMATS = (".png", ".pdf", ".svg")
_REAL, _MODEL, _OTHER = "0.2", "tab:blue", "tab:orange"
_PRICES_SIMULATED = 750
_PATHS = 3


def check_format(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"The report {path} must end in one of {', '.join(_FORMATS)}.")


def draw(fit: Any, gaussian: Any) -> Figure:
    figure = Figure(figsize=(12, 9), dpi=90, layout="constrained")
    rows = figure.add_gridspec(3, 1)
    top, middle, bottom = rows[0], rows[1], rows[2]
    name = "" if fit.prices.name is None else f"{fit.prices.name!s:.80}: "
    figure.suptitle(f"{name}{fit.family}, {fit.model.form} form", parse_math=False, usetex=False)

    history = figure.add_subplot(top)
    _plot_prices(history, fit.prices, _REAL, "History", "history")
    history.plot(_clock(fit.prices), fit.seasonal_curve, color=_OTHER, lw=0.8, alpha=0.8, label="seasonal curve")
    history.legend(loc="upper left", ncols=2)

    quantiles, correlations = middle.subgridspec(1, 2).subplots(squeeze=False)[0]
    for each, colour in (gaussian, _OTHER), (fit, _MODEL):
        if each is not None:
            _plot_quantiles(quantiles, each, colour)
    quantiles.axline((0, 0), slope=1, color=_REAL, lw=0.8)
    quantiles.set(title="QQ plot of the residuals", xlabel="normal quantile", ylabel="residual's normal score")
    quantiles.legend()
    _plot_correlations(correlations, fit.normal_scores)

    real, *simulated = bottom.subgridspec(1, 1 + _PATHS).subplots(sharex=True, sharey=True, squeeze=False)[0]
    recent, paths = _paths(fit)
    _plot_prices(real, recent, _REAL, "Recent history")
    for axes, path in zip(simulated, paths, strict=True):
        _plot_prices(axes, pd.Series(path, recent.index), _MODEL, "Simulated from the same start")
    if fit.model.form == "log":
        for axes in history, real:
            axes.set_yscale("log")
            _label_plainly(axes)
    return figure


def _clock(series: pd.Series) -> pd.DatetimeIndex:
    return series.index.tz_localize(None)


def _label_plainly(axes: Axes) -> None:
    low, high = axes.get_ylim()
    axes.minorticks_off()
    ticks = [float(f"{tick:.2g}") for tick in np.geomspace(low, high, 7)[1:-1]]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])


def _plot_prices(axes: Axes, prices: pd.Series, colour: str, title: str, label: str | None = None) -> None:
    axes.plot(_clock(prices), prices, color=colour, lw=0.7, label=label)
    locator = AutoDateLocator(minticks=2, maxticks=10 if label else 5)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.set_title(title)


def _plot_quantiles(axes: Axes, fit: Any, colour: str) -> None:
    n = len(fit.normal_scores)
    normal, label = special.ndtri((np.arange(n) + 0.5) / n), f"{fit.family}, KS {fit.ks_statistic:.3f}"
    axes.plot(normal, np.sort(fit.normal_scores), ".", ms=4, color=colour, label=label, rasterized=True)


def _plot_correlations(axes: Axes, scores: pd.Series) -> None:
    lags = np.arange(1, min(50, len(scores) // 4) + 1)
    band = 1.96 / np.sqrt(len(scores))
    axes.axhspan(-band, band, color="0.88", label="95% band")
    axes.bar(lags, autocorrelation(scores, len(lags)), color=_MODEL, label="residuals")
    axes.plot(lags, autocorrelation(scores.abs(), len(lags)), ".-", color=_OTHER, lw=0.8, label="their sizes")
    axes.set(title="Autocorrelation", xlabel="lag, in observations")
    axes.margins(y=0.25)
    axes.legend(loc="upper right", ncols=3)


def _paths(fit: Any) -> tuple[pd.Series, np.ndarray]:
    """The latest prices, and paths on their dates."""
    prices, season = fit.prices.iloc[-_PRICES_SIMULATED:], fit.seasonal_curve.iloc[-_PRICES_SIMULATED:].to_numpy()
    is_log = fit.model.form == "log"
    start = np.log(prices.iloc[0] / season[0]) if is_log else prices.iloc[0] - season[0]
    years = torch.from_numpy(((prices.index - prices.index[0]) / YEAR).to_numpy(copy=True))
    paths = fit.process.simulate(years, _PATHS, seed=0, x0=float(start), backend="torch")
    deviations = (paths - fit.process.cumulant(1, years)).numpy()
    return prices, season * np.exp(deviations) if is_log else season + deviations
