"""A season, a slow level, spikes and regimes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calendars import Schedule
from torchfgmc.calibration.daily.filtering import Filter
from torchfgmc.calibration.daily.kernel import MEAN, WEIGHT
from torchfgmc.calibration.daily.structure import ROLES, DailyParts
from torchfgmc.calibration.history.estimate import Estimate, Filtered, curve_prices, mean_shock
from torchfgmc.calibration.history.observations import DAY, Observations, stamp
from torchfgmc.calibration.history.seasonality import Seasonality
from torchfgmc.calibration.level_factors import LevelFactors
from torchfgmc.market import ForwardCurve, RegimeModel, SpotModel
from torchfgmc.market.links import LINKS
from torchfgmc.sampling.uniforms import Uniforms


@dataclass(frozen=True, eq=False)
class DailyEstimate(Estimate):
    """The value is the season, plus ``parts.level``, plus the factors."""

    parts: DailyParts
    season: Seasonality
    coefficients: pd.Series

    @property
    def family(self) -> str:
        factors = " + ".join(type(process).__name__ for process in self.parts.processes)
        return factors + (f" in {len(self.parts.transitions)} regimes" if len(self.parts.transitions) > 1 else "")

    @property
    def roles(self) -> list[str]:
        return ROLES[len(self.parts.processes)]

    @property
    def has_level(self) -> bool:
        return len(self.parts.processes) > 1

    def usual_model(self, data: Observations) -> SpotModel:
        """On the last date, with the regimes as likely as in the long run."""
        return self._in_regimes(self.parts.long_run(), data, stamp(data.prices.index[-1]))

    def model_with(self, level: LevelFactors, model: SpotModel) -> SpotModel:
        """One of its own models, with another level. It has regimes, if only one, and so steps once a day."""
        if not isinstance(model, RegimeModel):
            terms: Any = {"levels": [[1.0]] * len(model.factors), "transitions": [[1.0]], "calendar": model.calendar}
            model = RegimeModel(
                model.factors, model.forward_curve, model.rate, model.form, 0.0, model.valuation_date, **terms
            )
        return level.put_in(model)

    def advice(self, data: Observations) -> str:
        other = next(name for name in LINKS if name != data.form)
        return f"Try a stretch of the history without a change in the market's nature, or form='{other}'."

    def describe(self, fit: Any) -> list[str]:
        days = " and ".join(f"{365 * math.log(2) / process.b.item():.3g}" for process in self.parts.processes)
        lines = [fit.parameters.to_string(float_format="{:.4g}".format, na_rep="held"), f"half-life {days} days"]
        if len(self.parts.transitions) > 1:
            for name, shares in ("in the long run", self.parts.long_run()), ("today", fit.model.probabilities):
                lines.append(f"regimes {name}, calm to wild: {', '.join(f'{share:.0%}' for share in shares)}")
        return lines

    def filtered(self, data: Observations) -> Filtered:
        season = self._season_at(data.prices.index)
        prices = Filter(data, season.to_numpy() - self.parts.level)
        found = prices(self.parts, with_scores=True)
        regimes = found.state[:, WEIGHT]
        fast = regimes @ found.state[:, MEAN]
        starts = [prices.values[-1] - self.parts.level - fast, fast][: len(self.parts.processes)]

        dates = data.curve_dates(DAY)
        today = stamp(dates[0])
        model = self._model(regimes, data, today)
        # Even for one regime, the recursion by days reaches dates that a weekly activity puts past a SpotModel's limit.
        from_state = self._in_regimes(regimes, data, today).with_parameters(
            {"x0": starts if len(starts) > 1 else starts[0]}
        )
        shock = mean_shock(from_state.prepare(validate=False), data.link, model.timeline.grid(dates))
        values = self._season_at(dates).to_numpy() + shock
        days = Schedule(start=today, end=stamp(dates[-1]), every="day")
        curve = ForwardCurve(days, curve_prices(data, values), "step", today, end=stamp(dates[-1] + DAY))

        usual = data.link.unscaled(season - self.parts.level + prices.values.mean())  # with skewed factors' own mean
        scores = pd.Series(found.normal_scores, data.prices.index[1:])
        return Filtered(model.with_curve(curve), usual, scores, float(found.log_probabilities.sum()))

    def replicas(self, fit: Any, n: int, seed: int, level: LevelFactors | None = None) -> Tensor:
        """From the model's sampler: ``simulate`` would add the forward of every date, at a cost of their square."""
        dates = fit.prices.index
        model = self._model(self.parts.long_run(), fit.data, stamp(dates[0]))
        model = model if level is None else self.model_with(level, model)
        dynamics = model.prepare()
        grid = dynamics.grid(dates)
        season = torch.tensor(self._season_at(dates).to_numpy(), device="cpu")
        starts = torch.zeros(len(model.factors), n, dtype=torch.float64, device=season.device)
        loadings = dynamics.loadings(grid)
        # The first price's distance from the season fades as that of the spot's own slow factor would.
        slow = int(np.argmin([abs(factor.steady.b - self.parts.processes[0].b).item() for factor in model.factors]))
        starts[slow] = (fit.data.values()[0] - season[0].item()) / loadings[slow].flatten()[0]
        states = dynamics.sampler(grid).draw(Uniforms(seed), range(n), starts.unbind())
        return sum((state.mul_(loading) for state, loading in zip(states, loadings, strict=False)), season)

    def _season_at(self, dates: pd.DatetimeIndex) -> pd.Series:
        return self.season.regressors(dates) @ self.coefficients + self.parts.level

    def _model(self, regimes: np.ndarray, data: Observations, today: str) -> SpotModel:
        """On a flat curve, given the probability of each regime today."""
        if len(regimes) == 1:
            return data.model(SpotModel, self.parts.factors(), today)
        return self._in_regimes(regimes, data, today)

    def _in_regimes(self, regimes: np.ndarray, data: Observations, today: str) -> RegimeModel:
        chain = {"levels": self.parts.levels.tolist(), "transitions": self.parts.transitions.tolist()}
        return data.model(RegimeModel, self.parts.factors(), today, probabilities=regimes.tolist(), **chain)
