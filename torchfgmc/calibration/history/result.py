"""What a fit to history gives."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special, stats

from torchfgmc._common.plots import save_figure
from torchfgmc.calibration.history.observations import stamp
from torchfgmc.io.model_file import save_model
from torchfgmc.market import SpotModel
from torchfgmc.processes import OUProcess

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class HistoryFit:
    """A fitted model, and the evidence for it. Printing it gives a summary.

    Attributes:
        model: Starts from the last price, on its date. Its forward curve is the price that the fit expects.
        parameters: The process's parameters, with the columns ``estimate`` and ``stderr``.
        seasonality: The mean season's coefficients alike, by least squares, in units of the price or its log.
        prices: The history as fitted, after any averaging.
        seasonal_curve: The price at which the process would be at its mean, on the same dates.
        normal_scores: The ``residuals`` as standard normal quantiles.
        log_likelihood: Of the ticks' intervals, so it compares across families and forms.
        tick: The width of those intervals.
        on_bound: The quantities that ended on a bound. Standard errors hold them fixed.
        converged: Whether the optimiser stopped for want of progress, rather than of steps.
        notes: What to know before believing the fit.
    """

    model: SpotModel
    parameters: pd.DataFrame
    seasonality: pd.DataFrame
    prices: pd.Series
    seasonal_curve: pd.Series
    normal_scores: pd.Series
    log_likelihood: float
    tick: float
    on_bound: tuple[str, ...]
    converged: bool
    notes: list[str]
    _gaussian: "HistoryFit | None" = None

    @property
    def process(self) -> OUProcess:
        return self.model.process

    @property
    def family(self) -> str:
        return type(self.process).__name__

    @property
    def residuals(self) -> pd.Series:
        """Each price's conditional CDF, randomised within its tick: independent uniforms if the model is right."""
        return special.ndtr(self.normal_scores)

    @cached_property
    def ks_statistic(self) -> float:
        """The Kolmogorov-Smirnov distance of the residuals from the uniform law."""
        return float(stats.kstest(self.residuals, "uniform").statistic)

    @property
    def n_parameters(self) -> int:
        return len(self.parameters) + len(self.seasonality)

    @property
    def aic(self) -> float:
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(len(self.normal_scores)) * self.n_parameters - 2 * self.log_likelihood

    def summary(self) -> dict[str, Any]:
        """The fit's figures as plain data. A standard error is None for a parameter that is on a bound."""
        return {
            "family": self.family,
            "form": self.model.form,
            "series": None if self.prices.name is None else str(self.prices.name),
            "first": stamp(self.prices.index[0]),
            "last": stamp(self.prices.index[-1]),
            "n_prices": len(self.prices),
            "tick": float(self.tick),
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "bic": self.bic,
            "ks_statistic": self.ks_statistic,
            "converged": self.converged,
            "on_bound": list(self.on_bound),
            "parameters": self.parameters.replace(np.nan, None).to_dict("index"),
            "seasonality": self.seasonality.to_dict("index"),
            "notes": list(self.notes),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, with the summary as its notes."""
        save_model(self.model, os.fspath(path), self.summary())

    def report(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """The figure that shows whether to believe the fit, also written to ``path`` (PNG, PDF or SVG) if given."""
        from torchfgmc.calibration.history.report import check_format, draw

        if path is not None:
            check_format(path)
        figure = draw(self, self._gaussian)
        if path is not None:
            save_figure(figure, path)
        return figure

    def __repr__(self) -> str:
        first, last = (stamp(self.prices.index[end]) for end in (0, -1))
        days = 365 * math.log(2) / self.process.b.item()
        lines = [
            f"{self.family}, {self.model.form} form, fitted to {len(self.prices):,} prices from {first} to {last}",
            self.parameters.to_string(float_format="{:.4g}".format, na_rep="on bound"),
            f"half-life {days:.3g} days, tick {self.tick:.3g}, {len(self.seasonality)} seasonal terms",
            f"log-likelihood {self.log_likelihood:.1f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}, "
            f"KS {self.ks_statistic:.4f}",
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])
