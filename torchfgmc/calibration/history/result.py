"""What a fit to history gives."""

import math
import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from scipy import special, stats
from torch import Tensor

from torchfgmc._common.checks import as_count, check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc._common.plots import check_figure_path, save_figure
from torchfgmc.calibration import verdicts
from torchfgmc.calibration.history.facts import facts_of, measured
from torchfgmc.calibration.history.observations import Observations, cleaned, observe, stamp
from torchfgmc.calibration.history.settings import FitSettings
from torchfgmc.calibration.uncertainty import ranges_of
from torchfgmc.io.model_file import save_model
from torchfgmc.market import SpotModel
from torchfgmc.sampling.uniforms import resolve_seed

_REPLICAS = 100
_MOST_REPLICATED_VALUES = 5 * 10**6


@dataclass(frozen=True, repr=False, eq=False)
class HistoryFit(ABC):
    """A fitted model, and the evidence for it. Printing it gives a summary.

    Attributes:
        model: Starts from the last price, on its date. Its forward curve is the price that the fit expects.
        parameters: The model's parameters, with the columns ``estimate`` and ``stderr``.
        seasonality: The mean season's coefficients alike, by least squares, in units of the price or its log.
        prices: The history as fitted, after any averaging.
        seasonal_curve: The price at which the process would be at its mean, on the same dates.
        normal_scores: The ``residuals`` as standard normal quantiles.
        log_likelihood: Of the ticks' intervals, so it compares across families and forms.
        tick: The width of those intervals.
        on_bound: The quantities that ended on a bound. Standard errors hold them fixed.
        converged: Whether the optimiser stopped for want of progress, rather than of steps.
        notes: What to know before believing the fit.
        holdout: Scores on held-out prices beside a naive forecast's, by horizon, if they were asked for.

    >>> import torchfgmc as fg
    >>> fit = fg.calibrate(fg.sample_prices()["2025"], fg.GaussianOU)
    >>> list(fit.parameters.index), fit.replicas(3, seed=0).shape[0]
    (['b', 'sigma'], 3)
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
    data: Observations = field(kw_only=True)
    settings: FitSettings = field(kw_only=True)
    holdout: pd.DataFrame | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.model.forward_curve.is_historical = True
        for factor in self.model.factors:
            factor.fitted_form = self.model.form

    @property
    @abstractmethod
    def family(self) -> str:
        """A short name for the kind of model."""

    @property
    @abstractmethod
    def advice(self) -> str:
        """What to try if the replicas miss the history."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Lines on the fitted parameters, for the printed summary."""

    @abstractmethod
    def draw(self, n: int, seed: int) -> Tensor:
        """What ``replicas`` gives, for checked arguments."""

    @abstractmethod
    def filtered_to(self, data: Observations) -> Self:
        """What ``update`` gives, for a checked history."""

    def model_names(self) -> dict[str, str]:
        """The model's name for each row of ``parameters`` that has another."""
        return {}

    def rival_scores(self) -> dict[str, pd.Series]:
        """The ``normal_scores`` of simpler models, by name, to draw beside this one's."""
        return {}

    @property
    def process(self) -> Any:
        """The model's factor, or the list of them if there are several."""
        return self.model.process

    def replicas(self, n: int = _REPLICAS, seed: int | None = None) -> Tensor:
        """``[n, len(prices)]``: the model's own draws of a history, at the times of ``prices``.

        >>> import torchfgmc as fg
        >>> fg.calibrate(fg.sample_prices(), fg.GaussianOU).replicas(5, seed=0).shape
        torch.Size([5, 1043])
        """
        count = as_count("n", n)
        check_memory(f"{count:,} replicas", 64.0 * count * len(self.prices), CPU, "Draw fewer at a time.")
        with torch.no_grad():
            return self.draw(count, resolve_seed(seed))

    def update(self, prices: pd.Series) -> Self:
        """The fit with the same parameters, and a model that starts from the last of ``prices``.

        ``prices`` may be the whole of a longer history, or just its new part. Where it overlaps the old, it is used.

        >>> import torchfgmc as fg
        >>> prices = fg.sample_prices()
        >>> fg.calibrate(prices[:"2025-06-30"], fg.GaussianOU).update(prices).model.valuation_date
        '2025-12-31'
        """
        given = cleaned(prices, [])
        if given.empty:
            raise ValueError("prices is empty. Give the history up to today.")
        data = observe(self._after_own_prices(given), self.model.form, self.settings)
        if data.is_intraday != self.data.is_intraday:
            fitted, got = ("hourly", "daily") if self.data.is_intraday else ("daily", "hourly")
            raise ValueError(f"The fit is to {fitted} prices, but these are {got}. Give prices like the fitted ones.")
        return replace(self.filtered_to(data), holdout=self.holdout)

    def _after_own_prices(self, given: pd.Series) -> pd.Series:
        own, zone = self.prices, self.prices.index.tz
        if not self.data.is_intraday:
            home = self.settings.calendar and self.settings.calendar.timezone
            given = (given.tz_convert(home) if home and given.index.tz else given).tz_localize(None)
            if not self.settings.average and not given.index.normalize().is_unique:
                return given
            return pd.concat([own[own.index < given.index[0].normalize()], given])
        if (zone is None) != (given.index.tz is None):
            raise ValueError(f"The fitted prices have the time zone {zone}, but these have {given.index.tz}. Match it.")
        given = given if zone is None else given.tz_convert(zone)
        return pd.concat([own[own.index < given.index[0]], given])

    @cached_property
    def _judged_replicas(self) -> np.ndarray:
        return self.replicas(min(_REPLICAS, _MOST_REPLICATED_VALUES // len(self.prices)), seed=0).numpy()

    @cached_property
    def facts(self) -> pd.DataFrame:
        """Facts of the ``history`` beside those of the ``model``'s median replica, with a range and a verdict."""
        return verdicts.compare(measured(self.data, self._judged_replicas), facts_of(self.data))

    @property
    def misses(self) -> list[str]:
        """Each fact that the model gets wrong, with what that spoils, and last what to try. Empty if there is none."""
        return verdicts.misses(self.facts, facts_of(self.data), self.advice)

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
            "seasonality": self.seasonality.replace(np.nan, None).to_dict("index"),
            "notes": list(self.notes),
            "facts": self.facts.replace([np.nan, np.inf, -np.inf], None).to_dict("index"),
            "misses": self.misses,
            "holdout": None if self.holdout is None else self.holdout.reset_index().to_dict("records"),
        }

    def ranges(self, width: float = 2.0) -> dict[str, list[float]]:
        """Of the model's parameters, ``width`` standard errors either way, for a ``Hedger`` or a ``PathDataModule``."""
        return ranges_of(self.model, self.parameters, width, self.model_names())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, with the summary as its notes."""
        save_model(self.model, os.fspath(path), self.summary())

    def report(self, path: str | os.PathLike[str] | None = None) -> Any:
        """The Matplotlib figure that shows whether to believe the fit, also written to ``path`` (PNG, PDF or SVG)."""
        from torchfgmc.calibration.history.report import Evidence, draw  # loads Matplotlib

        if path is not None:
            check_figure_path(path)
        scores = self.rival_scores() | {self.family: self.normal_scores}
        figure = draw(Evidence(self.family, self.data, self.seasonal_curve, scores, self._judged_replicas, self.facts))
        if path is not None:
            save_figure(figure, path)
        return figure

    def __repr__(self) -> str:
        first, last = (stamp(self.prices.index[end]).partition("T")[0] for end in (0, -1))
        lines = [
            f"{self.family}, {self.model.form} form, fitted to {len(self.prices):,} prices from {first} to {last}",
            *self.describe(),
            f"log-likelihood {self.log_likelihood:.1f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}, "
            f"KS {self.ks_statistic:.4f}",
            "",
            f"The history beside {len(self._judged_replicas)} replicas of it, drawn from the model:",
            verdicts.as_text(self.facts, facts_of(self.data)),
        ]
        if self.holdout is not None:
            first_held = self.holdout.attrs["first"]
            count = self.holdout.attrs["n_origins"]
            lines += [
                "",
                f"Fitted before {first_held.partition('T')[0]} and scored on {count} forecasts after it. A lower CRPS "
                "is better, and coverage should be near 0.9:",
                self.holdout.reset_index().to_string(index=False, float_format="{:.3g}".format),
            ]
        return "\n".join([*lines, "", *verdicts.remarks(self.misses, self.notes)]).rstrip()
