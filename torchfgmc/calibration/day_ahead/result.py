"""A fit to day-ahead prices."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calibration.day_ahead.days import HOURS
from torchfgmc.calibration.day_ahead.estimate import Draws, Estimate, Reader
from torchfgmc.calibration.day_ahead.forecast import model_from, scores_of, states_of
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.result import HistoryFit
from torchfgmc.calibration.history.settings import FitSettings

_PATHS_AT_ONCE = 50


def filtered(estimate: Estimate, data: Observations, settings: FitSettings) -> dict[str, Any]:
    """The fields of a fit that depend on the prices."""
    states = states_of(estimate, data, settings.calendar)
    read = Reader(data.prices.index, settings.calendar)
    scores, log_likelihood = scores_of(estimate, states, float(np.median(data.values(1) - data.values(-1))))
    season = pd.Series(read(estimate.mean(read.days)), data.prices.index)
    return {
        "model": model_from(estimate, states, data, settings),
        "prices": data.prices,
        "seasonal_curve": np.exp(season) if data.form == "log" else season,
        "normal_scores": scores,
        "log_likelihood": log_likelihood,
        "data": data,
    }


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DayAheadFit(HistoryFit):
    """Its residuals and its likelihood are those of the daily means."""

    estimate: Estimate

    @property
    def family(self) -> str:
        counts = Counter(type(factor).__name__ for factor in self.model.factors)
        return " + ".join(name if n == 1 else f"{n} {name}" for name, n in counts.items()) + ", day-ahead"

    @property
    def advice(self) -> str:
        return "Try the latest two years alone, and give the market's holidays. No price here has a floor at 0."

    def model_names(self) -> dict[str, str]:
        roles = ["slow"] * (self.estimate.level is not None) + self.estimate.names
        pairs = zip(roles, self.model.factor_prefixes(), strict=True)
        return {f"{role}.{name}": prefix + name for role, prefix in pairs for name in ("b", "sigma")}

    def describe(self) -> list[str]:
        sizes = np.sqrt((self.estimate.loadings**2).mean((1, 2, 3)))
        rows = {}
        if level := self.estimate.level:
            rows["slow"] = level.b, level.process.cumulant(2, 100.0).sqrt().item()
        for name, process, size in zip(self.estimate.names, self.estimate.processes, sizes, strict=True):
            rows[name] = process.b.item(), size
        table = pd.DataFrame(rows, ["half-life, days", "deviation"]).T
        table["half-life, days"] = 365 * math.log(2) / table["half-life, days"]
        for name in "p_plus", "p_minus":
            table[name] = self.parameters["estimate"].reindex(table.index + f".{name}").to_numpy()
        period = "hour" if self.estimate.loadings.shape[-1] == HOURS else "quarter-hour"
        return [
            table.to_string(float_format="{:.3g}".format, na_rep=""),
            f"one auction a day, with a price for each {period}; the likelihood and KS are those of the daily means",
        ]

    def draw(self, n: int, seed: int) -> Tensor:
        read = Reader(self.prices.index, self.settings.calendar)
        values = np.empty((n, len(self.prices)))
        draws = self.estimate.draws(read.days, n, seed)
        for first in range(0, n, _PATHS_AT_ONCE):
            some = slice(first, first + _PATHS_AT_ONCE)
            values[some] = read(self.estimate.values(read.days, Draws(draws.slow[some], draws.daily[some])))
        return torch.from_numpy(np.exp(values) if self.model.form == "log" else values)

    def filtered_to(self, data: Observations) -> Self:
        return replace(self, **filtered(self.estimate, data, self.settings))
