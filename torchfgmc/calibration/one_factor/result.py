"""A fit of one factor."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.result import HistoryFit
from torchfgmc.calibration.history.seasonality import Seasonality
from torchfgmc.calibration.one_factor.forecast import model_from
from torchfgmc.calibration.one_factor.likelihood import transition_scores
from torchfgmc.market.links import LINKS


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OneFactorFit(HistoryFit):
    """The value, a price or its log, is a season plus an OU process less its mean."""

    season: Seasonality
    gaussian: HistoryFit | None = None

    @property
    def family(self) -> str:
        return type(self.process).__name__

    @property
    def advice(self) -> str:
        missing = "a shape that changes from day to day" if self.data.is_intraday else "spikes beside a slow level"
        return f"One factor cannot have {missing}, or calm and wild spells. Try family='auto'."

    def describe(self) -> list[str]:
        days = 365 * math.log(2) / self.process.b.item()
        return [
            self.parameters.to_string(float_format="{:.4g}".format, na_rep="on bound"),
            f"half-life {days:.3g} days, tick {self.tick:.3g}, {len(self.seasonality)} seasonal terms",
        ]

    def rival_scores(self) -> dict[str, pd.Series]:
        return {} if self.gaussian is None else {self.gaussian.family: self.gaussian.normal_scores}

    def _level(self, index: pd.DatetimeIndex) -> pd.Series:
        return self.season.regressors(index) @ self.seasonality["estimate"]

    def draw(self, n: int, seed: int) -> Tensor:
        years = torch.from_numpy(self.data.years.copy())
        level = self._level(self.prices.index)
        paths = self.process.simulate(years, n, seed, x0=float(self.data.values()[0] - level.iloc[0]))
        season = torch.from_numpy(self.seasonal_curve.to_numpy(copy=True))
        return LINKS[self.model.form].moved_in_place(season, paths.sub_(self.process.cumulant(1, years)))

    def filtered_to(self, data: Observations) -> Self:
        level = self._level(data.prices.index)
        ahead = self._level(self.settings.curve_dates(data.prices.index[-1], data.period))
        scores, log_likelihood = transition_scores(data, self.process, level.to_numpy())
        return replace(
            self,
            model=model_from(data, self.process, ahead, level.iloc[-1], self.settings),
            prices=data.prices,
            seasonal_curve=np.exp(level) if data.form == "log" else level,
            normal_scores=pd.Series(scores, data.prices.index[data.ends]),
            log_likelihood=log_likelihood,
            data=data,
            gaussian=None,
        )
