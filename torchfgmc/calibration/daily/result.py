"""A fit to daily prices."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calendars import Schedule
from torchfgmc.calibration.daily.filtering import Filter
from torchfgmc.calibration.daily.kernel import MEAN, WEIGHT
from torchfgmc.calibration.daily.structure import Parts
from torchfgmc.calibration.history.observations import DAY, Observations, stamp
from torchfgmc.calibration.history.result import HistoryFit
from torchfgmc.calibration.history.seasonality import Seasonality
from torchfgmc.calibration.history.settings import FitSettings
from torchfgmc.market import ForwardCurve, RegimeModel, SpotModel
from torchfgmc.market.links import LINKS
from torchfgmc.processes.regimes import TODAY
from torchfgmc.sampling.uniforms import Uniforms


class Estimate(NamedTuple):
    """All that is fitted. The value, a price or its log, is the season plus ``parts.level`` plus the factors."""

    parts: Parts
    season: Seasonality
    coefficients: pd.Series

    def season_at(self, dates: pd.DatetimeIndex) -> pd.Series:
        return self.season.regressors(dates) @ self.coefficients

    def with_regimes(
        self, curve: Any, today: str, data: Observations, settings: FitSettings, now: np.ndarray
    ) -> RegimeModel:
        return RegimeModel(
            self.parts.factors(),
            curve,
            settings.rate,
            data.form,
            valuation_date=today,
            levels=self.parts.levels.tolist(),
            transitions=self.parts.transitions.tolist(),
            probabilities=now.tolist(),
            calendar=settings.calendar,
        )

    def filtered(self, data: Observations, settings: FitSettings) -> dict[str, Any]:
        """The fields of a fit that depend on the prices."""
        season = self.season_at(data.prices.index)
        prices = Filter(data, season.to_numpy(), settings.calendar)
        found = prices(self.parts, with_scores=True)
        level = season + self.parts.level
        fast = found.state[:, WEIGHT] @ found.state[:, MEAN]
        usual = level + (prices.values.mean() - self.parts.level)  # skewed factors have a mean of their own
        starts = [prices.values[-1] - self.parts.level - fast, fast][: len(self.parts.processes)]
        return {
            "model": self._model(data, settings, starts, found.state[:, WEIGHT]),
            "prices": data.prices,
            "seasonal_curve": np.exp(usual) if data.form == "log" else usual,
            "normal_scores": pd.Series(found.normal_scores, data.prices.index[1:]),
            "log_likelihood": float(found.log_probabilities.sum()),
            "data": data,
        }

    def _model(self, data: Observations, settings: FitSettings, starts: list[float], now: np.ndarray) -> SpotModel:
        """Its curve is the expected price, so its factors start at 0."""
        dates = settings.curve_dates(data.prices.index[-1], DAY)
        today = stamp(data.prices.index[-1])
        model = self.with_regimes(float(data.prices.iloc[-1]), today, data, settings, now)
        dynamics: Any = model.prepare()
        years = dynamics.grid(dates)
        shock = dynamics.centres(torch.zeros_like(years), years)[:, TODAY]
        decays = dynamics.factors.decays(torch.zeros_like(years), dynamics.factor_times(years))
        values = (
            self.season_at(dates).to_numpy()
            + self.parts.level
            + (shock + torch.tensor(starts) @ torch.stack(decays)).numpy()
        )
        expected = np.exp(values) if data.form == "log" else values
        prices = [float(data.prices.iloc[-1]), *(float(f"{price:.6g}") for price in expected[1:])]
        days = Schedule(start=today, end=stamp(dates[-1]), every="day")
        curve = ForwardCurve(days, prices, "step", today, end=stamp(dates[-1] + DAY))
        if len(now) > 1:
            return model.with_curve(curve)
        return SpotModel(self.parts.factors(), curve, settings.rate, data.form, calendar=settings.calendar)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DailyFit(HistoryFit):
    estimate: Estimate

    @property
    def family(self) -> str:
        parts = self.estimate.parts
        factors = " + ".join(type(process).__name__ for process in parts.processes)
        return factors + (f" in {len(parts.transitions)} regimes" if len(parts.transitions) > 1 else "")

    @property
    def advice(self) -> str:
        other = "additive" if self.model.form == "log" else "log"
        return f"Try a stretch of the history without a change in the market's nature, or form='{other}'."

    def model_names(self) -> dict[str, str]:
        roles = zip(
            ["slow", "fast"] if len(self.model.factors) > 1 else ["factor"], self.model.factor_prefixes(), strict=True
        )
        own = {"b": "b", "variance": "sigma"}
        return {f"{role}.{fitted}": prefix + name for role, prefix in roles for fitted, name in own.items()}

    def describe(self) -> list[str]:
        parts = self.estimate.parts
        days = " and ".join(f"{365 * math.log(2) / process.b.item():.3g}" for process in parts.processes)
        lines = [self.parameters.to_string(float_format="{:.4g}".format, na_rep="held"), f"half-life {days} days"]
        if isinstance(self.model, RegimeModel):
            for name, shares in ("in the long run", parts.long_run()), ("today", self.model.probabilities):
                lines.append(f"regimes {name}, calm to wild: {', '.join(f'{share:.0%}' for share in shares)}")  # type: ignore[union-attr]
        return lines

    def draw(self, n: int, seed: int) -> Tensor:
        data, parts = self.data, self.estimate.parts
        first = stamp(data.prices.index[0])
        dynamics = self.estimate.with_regimes(
            abs(data.prices.iloc[0]), first, data, self.settings, parts.long_run()
        ).prepare()
        level = torch.from_numpy((self.estimate.season_at(data.prices.index) + parts.level).to_numpy(copy=True))
        starts = torch.zeros(len(parts.processes), n, dtype=torch.float64, device=dynamics.device)
        starts[0] = data.values()[0] - level[0].item()
        *factors, _ = dynamics.sampler(dynamics.grid(data.prices.index)).draw(Uniforms(seed), range(n), starts.unbind())
        form = LINKS[data.form]
        return form.moved(level.exp() if form.is_exponential else level, sum(factors[1:], factors[0]))

    def filtered_to(self, data: Observations) -> Self:
        return replace(self, **self.estimate.filtered(data, self.settings))
