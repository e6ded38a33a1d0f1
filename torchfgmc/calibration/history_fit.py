"""What a fit to history gives."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import pandas as pd
from scipy import special, stats
from torch import Tensor

from torchfgmc._common.checks import check_keys
from torchfgmc.calibration.history.estimate import Estimate
from torchfgmc.calibration.history.facts import facts_of, measured, own_replicas
from torchfgmc.calibration.history.observations import FitSettings, Observations, cleaned, observe, stamp
from torchfgmc.calibration.history.seasonality import Seasonality
from torchfgmc.calibration.history.tables import is_table, observe_table, stale_prices
from torchfgmc.calibration.one_factor.estimate import OneFactorEstimate
from torchfgmc.calibration.result import REPLICAS, ReplicatedFit, plain
from torchfgmc.calibration.traded.evidence import Evidence
from torchfgmc.calibration.verdicts import Checks, headline
from torchfgmc.market.provenance import remember_setting

_MOST_REPLICATED_VALUES = 5 * 10**6
_FEWEST_REPLICAS = 20


@dataclass(frozen=True, repr=False, eq=False)
class HistoryFit(ReplicatedFit):
    """A fitted model, and the evidence for it. Printing it gives a summary.

    Attributes:
        model: Starts from the last price, on its date. Its forward curve is the price that the fit expects.
        parameters: The model's parameters, with the columns ``estimate`` and ``stderr``.
        seasonality: The mean season's coefficients alike, by least squares, in units of the price or its log.
        prices: The history as fitted, after any averaging. For a table it is a DataFrame, and the seasonality,
            the seasonal curve and the scores are those of its first hourly price.
        seasonal_curve: The price at which the process would be at its mean, on the same dates.
        normal_scores: The ``residuals`` as standard normal quantiles.
        log_likelihood: Of the ticks' intervals, so it compares across families and forms.
        tick: The width of those intervals.
        on_bound: The quantities that ended on a bound. Standard errors hold them fixed.
        converged: Whether the search reached a maximum. If not, a note says so.
        notes: What to know before believing the fit.
        holdout: Scores on held-out prices beside a naive forecast's, by horizon, if they were asked for.

    >>> import torchfgmc as fg
    >>> fit = fg.calibrate(fg.sample_prices()["2025"], fg.GaussianOU)
    >>> list(fit.parameters.index), fit.replicas(3, seed=0).shape[0]
    (['b', 'sigma'], 3)
    """

    model: Any
    parameters: pd.DataFrame
    seasonality: pd.DataFrame
    prices: pd.Series | pd.DataFrame
    seasonal_curve: pd.Series
    normal_scores: pd.Series
    log_likelihood: float
    tick: float
    on_bound: tuple[str, ...]
    converged: bool
    notes: list[str]
    data: Observations = field(default=None, kw_only=True)  # type: ignore[assignment]
    settings: FitSettings = field(default=FitSettings(), kw_only=True)
    holdout: pd.DataFrame | None = field(default=None, kw_only=True)
    _estimate: Estimate | None = field(default=None, kw_only=True)
    _rival: pd.Series | None = field(default=None, kw_only=True)  # a Gaussian factor's normal scores
    _evidence: Evidence = field(default=Evidence(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data is None:
            settings = self.settings._replace(tick=self.tick, rate=self.model.rate, calendar=self.model.calendar)
            object.__setattr__(self, "settings", settings)
            object.__setattr__(self, "data", observe(self.prices, self.model.form, settings))
        for name, curve in zip(self.data.series, self.model.curves, strict=True):
            # A volume has no market to be marked to.
            curve.is_historical = name not in self.settings.volumes and not curve.is_quoted
            curve.given_by = "fit"
        remember_setting(self.model)

    @cached_property
    def _fitted(self) -> Estimate:
        """A result that was put together by hand is that of one factor, on the season that it names."""
        if self._estimate is not None:
            return self._estimate
        if self.model.prepare().n_states > 1:
            raise ValueError("A HistoryFit made by hand takes one factor. Use dataclasses.replace on a fit's own.")
        names = self.seasonality.index.astype(str)
        yearly = int(names.str.startswith("cos").sum())
        options: Any = {
            "trend": "trend" in names,
            "weekly": names.str.endswith("day").any(),
            "daily": names.str.contains(":").any(),
        }
        season = Seasonality(self.data, FitSettings(yearly=yearly, **options))
        return OneFactorEstimate(self.process, season, self.seasonality["estimate"])

    @property
    def family(self) -> str:
        """A short name for the kind of model."""
        return self._fitted.family

    @property
    def advice(self) -> str:
        return self._fitted.advice(self.data)

    @property
    def futures(self) -> pd.DataFrame | None:
        """If there were futures: each nearby's ``volatility`` and ``correlation`` with the first, and the model's."""
        return self._evidence.nearbys

    @property
    def options(self) -> pd.DataFrame | None:
        """If there were options: a row a fitted quote, with its volatility in the ``market`` and the ``model``."""
        return self._evidence.options and self._evidence.options.quotes

    @property
    def misses(self) -> list[str]:
        """What the model gets wrong, with what that spoils, and last what to try. Empty if there is nothing."""
        of_quotes = self._evidence.misses()
        return of_quotes + (super().misses or [self.advice] * bool(of_quotes))

    def describe(self) -> list[str]:
        return self._fitted.describe(self)

    def draw(self, n: int, seed: int) -> Tensor:
        values = self._fitted.replicas(self, n, seed)
        return values if self.data.table else self.data.link.unscaled(values)

    def filtered_to(self, data: Observations) -> Self:
        found = self._fitted.filtered(data)
        return replace(self, **found._asdict(), prices=data.history, data=data, _estimate=self._fitted, _rival=None)

    def model_names(self) -> dict[str, str]:
        pairs = zip(self._fitted.roles, self.model.factor_prefixes(), strict=False)
        own = {"b": "b", "sigma": "sigma", "variance": "sigma"}
        return {f"{role}.{fitted}": prefix + name for role, prefix in pairs for fitted, name in own.items()}

    def _draw(self, n: int, seed: int) -> Tensor:
        return self.draw(n, seed)

    _model_names = model_names

    def rival_scores(self) -> dict[str, pd.Series]:
        return {} if self._rival is None else {"GaussianOU": self._rival}

    @property
    def process(self) -> Any:
        """The model's factor, or the list of them if there are several."""
        return self.model.factors[0] if len(self.model.factors) == 1 else list(self.model.factors)

    def update(self, prices: pd.Series | pd.DataFrame) -> Self:
        """The fit with the same parameters, and a model that starts from the last of ``prices``.

        ``prices`` may be the whole of a longer history, or just its new part. Where it overlaps the old, it is used.

        >>> import torchfgmc as fg
        >>> prices = fg.sample_prices()
        >>> fg.calibrate(prices[:"2025-06-30"], fg.GaussianOU).update(prices).model.valuation_date
        '2025-12-31'
        """
        if self.data.table is None:
            data = observe(_after_own_prices(self.data, prices), self.model.form, self.settings)
        elif is_table(prices):
            check_keys("The table", prices.keys(), list(self.data.table))
            joined = {
                name: _after_own_prices(own, prices[name]) if name in prices and prices[name].count() else own.prices
                for name, own in self.data.table.items()
            }
            data = observe_table(joined, self.settings)
        else:
            raise ValueError(f"The fit is to a table, so give one with its columns, {list(self.data.table)}.")
        for old, new in zip(self.data.series.values(), data.series.values(), strict=True):
            if new.is_intraday != old.is_intraday:
                fitted, got = ("hourly", "daily") if old.is_intraday else ("daily", "hourly")
                raise ValueError(
                    f"The fit is to {fitted} prices, but these are {got}. Give prices like the fitted ones."
                )
        for note in stale_prices(data):
            warnings.warn(note, stacklevel=2)
        outdated = self._fitted.cautions(self.data)
        notes = [note for note in self.notes if note not in outdated] + self._fitted.cautions(data)
        return replace(self.filtered_to(data), notes=notes)

    @cached_property
    def _checks(self) -> Checks:
        count = max(min(REPLICAS, _MOST_REPLICATED_VALUES // self.prices.size), _FEWEST_REPLICAS)
        facts = facts_of(self.data)
        return Checks(self.prices.to_numpy(), partial(measured, self.data), facts, self.advice, count)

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

    def _figures(self) -> dict[str, Any]:
        return {
            "family": self.family,
            "form": self.data.form,
            "series": None if self.data.prices.name is None else str(self.data.prices.name),
            "first": stamp(self.prices.index[0]),
            "last": stamp(self.prices.index[-1]),
            "n_prices": len(self.prices),
            "tick": float(self.tick),
            "log_likelihood": self.log_likelihood,
            "aic": self.aic,
            "bic": self.bic,
            "ks_statistic": self.ks_statistic,
            "seasonality": plain(self.seasonality),
            "facts": plain(self.facts),
            "holdout": None if self.holdout is None else self.holdout.reset_index().to_dict("records"),
        } | self._evidence.figures()

    def _plot(self, figure: Any) -> str:
        from torchfgmc.calibration.history.report import draw  # loads Matplotlib

        scores = self.rival_scores() | {self.family.partition(", with")[0]: self.normal_scores}
        has_quotes = self.futures is not None or self.options is not None
        above, below = figure.subfigures(2, 1, height_ratios=[10, 3]) if has_quotes else (figure, None)
        figure.set_size_inches(13, 10 + 3 * has_quotes)
        replicas = own_replicas(self.data, self.data.name, self._judged_replicas)
        draw(above, self, scores, replicas)
        if has_quotes:
            self._evidence.plot(below)
        name = "" if self.data.prices.name is None else f"{self.data.prices.name!s:.80}: "
        return f"{name}{self.family}, {self.data.form} form\n{headline(self.facts)}"

    def _lines(self) -> list[str]:
        first, last = (stamp(self.prices.index[end]).partition("T")[0] for end in (0, -1))
        lines = [
            f"{self.family}, {self.data.form} form, fitted to {len(self.prices):,} prices from {first} to {last}",
            *self.describe(),
            f"log-likelihood {self.log_likelihood:.1f}, AIC {self.aic:.1f}, BIC {self.bic:.1f}, "
            f"KS {self.ks_statistic:.4f}",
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
        return lines + self._evidence.lines() + self._checks.lines(self.facts)


def _after_own_prices(data: Observations, prices: pd.Series) -> pd.Series:
    given = cleaned(prices, [])
    if given.empty:
        raise ValueError("prices is empty. Give the history up to today.")
    own = data.prices
    zone = own.index.tz
    if not data.is_intraday:
        home = data.settings.calendar and data.settings.calendar.timezone
        given = (given.tz_convert(home) if home and given.index.tz else given).tz_localize(None)
        if not data.settings.average and not given.index.normalize().is_unique:
            return given
        return pd.concat([own[own.index < given.index[0].normalize()], given])
    if (zone is None) != (given.index.tz is None):
        raise ValueError(f"The fitted prices have the time zone {zone}, but these have {given.index.tz}. Match it.")
    given = given if zone is None else given.tz_convert(zone)
    return pd.concat([own[own.index < given.index[0]], given])
