"""The model of a day-ahead fit: from the history's last day to price, and from before its first for replicas."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calendars import Profile, Schedule
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.day_ahead.days import HOURS, Reader
from torchfgmc.calibration.day_ahead.filtering import States, decays_of, scores_of, states_of
from torchfgmc.calibration.day_ahead.parts import WARM_UP, DayAheadParts
from torchfgmc.calibration.history.estimate import Estimate, Filtered, convexity
from torchfgmc.calibration.history.observations import YEAR, Observations, stamp
from torchfgmc.calibration.level_factors import LevelFactors
from torchfgmc.market import DayAheadModel, ForwardCurve, SpotModel

_DIGITS = 4  # of a table's largest entry; they keep the model file short
_PATHS_AT_ONCE = 50


@dataclass(frozen=True, eq=False)
class DayAheadEstimate(Estimate):
    """Its residuals and its likelihood are those of the daily means."""

    parts: DayAheadParts

    @property
    def family(self) -> str:
        counts = Counter(type(process).__name__ for process in self._processes)
        return " + ".join(name if n == 1 else f"{n} {name}" for name, n in counts.items()) + ", day-ahead"

    @property
    def roles(self) -> list[str]:
        return ["slow"] * (self.parts.level is not None) + self.parts.names

    @property
    def _processes(self) -> list[Any]:
        return [*([self.parts.level.process] if self.parts.level else []), *self.parts.processes]

    @property
    def has_level(self) -> bool:
        return self.parts.level is not None

    def usual_model(self, data: Observations) -> DayAheadModel:
        """On the last date, and a flat curve."""
        return data.model(DayAheadModel, self._processes, stamp(data.prices.index[-1]), loadings=self._loadings())

    def model_with(self, level: LevelFactors, model: SpotModel) -> SpotModel:
        """One of its own models, with another level."""
        return level.put_in(model)

    def advice(self, data: Observations) -> str:
        return (
            "Try form='stack', whose prices stick near 0. Or try the latest two years alone, and give the market's "
            "holidays."
        )

    def describe(self, fit: Any) -> list[str]:
        deviations = list(np.sqrt((self.parts.loadings**2).mean((1, 2, 3))))
        if self.parts.level:
            deviations.insert(0, self.parts.level.process.cumulant(2, 100.0).sqrt().item())
        half_lives = [365 * math.log(2) / process.b.item() for process in self._processes]
        table = pd.DataFrame({"half-life, days": half_lives, "deviation": deviations}, self.roles)
        for name in "p_plus", "p_minus":
            table[name] = fit.parameters["estimate"].reindex(table.index + f".{name}").to_numpy()
        period = "hour" if self.parts.loadings.shape[-1] == HOURS else "quarter-hour"
        return [
            table.to_string(float_format="{:.3g}".format, na_rep=""),
            f"one auction a day, with a price for each {period}; the likelihood and KS are those of the daily means",
            "its ranges for later quarters, and for a battery's revenue, are too narrow: for those, fit form='stack'",
        ]

    def filtered(self, data: Observations) -> Filtered:
        states = states_of(self.parts, data)
        read = Reader(data.prices.index, data.settings.calendar)
        season = pd.Series(data.link.unscaled(read(self.parts.mean(read.days))), data.prices.index)
        tick = float(np.median(data.values(1) - data.values(-1)))
        return Filtered(self._from_last_day(states, data), season, *scores_of(self.parts, states, tick))

    def replicas(self, fit: Any, n: int, seed: int) -> Tensor:
        """On the local clock, on which every day has the same hours."""
        calendar = fit.settings.calendar and replace(fit.settings.calendar, timezone=None)
        read = Reader(fit.prices.index, calendar)
        season = torch.from_numpy(self.parts.mean(read.days))
        midnights = WARM_UP + DAY * read.days.numbers
        middles = DAY * (np.arange(season.shape[1]) + 0.5) / season.shape[1]
        years = torch.from_numpy(np.add.outer(midnights, middles).flatten())
        growth = Profile("date", self.parts.season.growth(read.days).tolist(), midnights.tolist())
        loadings = self._loadings(growth if np.ptp(growth.values.numpy()) else None)
        start = stamp(read.days.dates[0] - WARM_UP * YEAR)
        curve = ForwardCurve(years, season.flatten(), "step")
        model = DayAheadModel(self._processes, curve, 0.0, "additive", 0.0, start, loadings=loadings, calendar=calendar)
        absorbed = np.zeros((n, len(midnights)))
        if self.parts.level is not None:  # it is the model's first factor, and so has the same draws alone
            slow = self.parts.level.process.simulate(midnights.tolist(), n, seed)
            absorbed = self.parts.absorbed(read.days, slow.numpy())
        chunks = model.simulate_chunks(years, n, seed, chunk_size=_PATHS_AT_ONCE)
        pairs = zip(chunks, torch.from_numpy(absorbed).split(_PATHS_AT_ONCE), strict=True)
        tables = (paths.unflatten(1, season.shape).sub_(part[..., None]) for paths, part in pairs)
        return torch.from_numpy(np.concatenate([read(table.numpy()) for table in tables]))

    def _loadings(self, growth: Profile | None = None) -> list[Any]:
        daily = [Profile("month_and_hour", _rounded(one.flatten()), multiplier=growth) for one in self.parts.loadings]
        return [1.0] * (self.parts.level is not None) + daily

    def _from_last_day(self, states: States, data: Observations) -> DayAheadModel:
        step = pd.Timedelta(days=1) / self.parts.loadings.shape[-1]
        last = data.prices.index[-1]
        times = data.curve_dates(step) - pd.Timedelta(minutes=last.minute) % step
        read = Reader(times, data.settings.calendar)
        ahead = (read.days.dates - states.days.dates[-1]).days.to_numpy()
        left = decays_of(self._processes, ahead)[None]
        slow = states.slow[-1] * left[..., 0]  # which is 0 if there is no slow level
        daily = states.daily[-1] * left[..., -len(self.parts.processes) :]
        values = read(self.parts.values(read.days, slow, daily))[0]

        today = stamp(last)
        model = self.usual_model(data)
        years = torch.from_numpy(((times - last) / YEAR).to_numpy().clip(min=0))
        expected = data.link.unscaled(values + convexity(model, years))
        every: Any = "hour" if self.parts.loadings.shape[-1] == HOURS else "quarter_hour"
        nodes = Schedule(start=stamp(times[0]), end=stamp(times[-1]), every=every)
        return model.with_curve(
            ForwardCurve(nodes, [float(data.prices.iloc[-1]), *_rounded(expected[1:])], "step", today)
        )


def _rounded(values: np.ndarray) -> list[float]:
    return values.round(_DIGITS - int(np.log10(np.abs(values).max()))).tolist()
