"""A season and one OU factor."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calendars import Schedule
from torchfgmc.calibration.history.estimate import Estimate, Filtered, convexity, curve_prices
from torchfgmc.calibration.history.observations import DAY, YEAR, Observations, stamp
from torchfgmc.calibration.history.seasonality import Seasonality
from torchfgmc.calibration.one_factor.guarded_mean import GuardedMean, smooth_season
from torchfgmc.calibration.one_factor.likelihood import transition_scores
from torchfgmc.market import ForwardCurve, SpotModel
from torchfgmc.processes import OUProcess


@dataclass(frozen=True, eq=False)
class OneFactorEstimate(Estimate):
    """The value is a season plus an OU process less its mean."""

    process: OUProcess
    season: Seasonality
    coefficients: pd.Series
    outlook: GuardedMean | None = None

    @property
    def family(self) -> str:
        return type(self.process).__name__

    def advice(self, data: Observations) -> str:
        missing = "a shape that changes from day to day" if data.is_intraday else "spikes beside a slow level"
        return f"One factor cannot have {missing}, or calm and wild spells. Try family='auto'."

    def describe(self, fit: Any) -> list[str]:
        days = 365 * math.log(2) / self.process.b.item()
        return [
            fit.parameters.to_string(float_format="{:.4g}".format, na_rep="on bound"),
            f"half-life {days:.3g} days, tick {fit.tick:.3g}, {len(fit.seasonality)} seasonal terms",
        ]

    def filtered(self, data: Observations) -> Filtered:
        season = self.season.regressors(data.prices.index) @ self.coefficients
        slots = 96 if np.median(np.diff(data.years[-48:])) < 0.9 / 8760 else 24  # of a day, by the latest prices
        dates = data.curve_dates(DAY / slots if data.is_intraday else DAY)
        years = torch.tensor(((dates - dates[0]) / YEAR).to_numpy(), device="cpu")
        today = stamp(dates[0])
        model = data.model(SpotModel, self.process, today)
        means = (self.season.regressors(dates) @ self.coefficients).to_numpy()
        if self.outlook is not None:
            means = means + self.outlook.mean(dates) - smooth_season(self.season, self.coefficients, dates)
        left = (data.values()[-1] - means[0]) * self.process.transition(0.0, years).decay.numpy()
        values = means + left + convexity(model, years)
        times = Schedule(start=0.0, end=years[-1].item(), steps=len(years) - 1)
        model = model.with_curve(ForwardCurve(times, curve_prices(data, values), "step", today))
        return Filtered(model, data.link.unscaled(season), *transition_scores(data, self.process, season.to_numpy()))

    def replicas(self, fit: Any, n: int, seed: int) -> Tensor:
        years = torch.tensor(fit.data.years, device="cpu")
        season = torch.tensor(fit.data.link.scaled(fit.seasonal_curve.to_numpy()), device="cpu")
        start = fit.data.values()[0] - season[0].item()
        return self.process.simulate(years, n, seed, x0=start) + (season - self.process.cumulant(1, years))
