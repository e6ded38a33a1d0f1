"""What ``HistoryFit`` asks of a stack fit."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.day_ahead.days import Days, Reader
from torchfgmc.calibration.history.estimate import Estimate, Filtered
from torchfgmc.calibration.history.observations import Observations, stamp
from torchfgmc.calibration.history.tables import stale_prices
from torchfgmc.calibration.stack.columns import column_of, days_of
from torchfgmc.calibration.stack.levels import PowerLevel
from torchfgmc.calibration.stack.outlook import Outlook
from torchfgmc.calibration.stack.parts import Name, StackParts, as_loading
from torchfgmc.calibration.stack.volumes import check_output
from torchfgmc.market import MultiCommodityModel, Stack

_WARM_UP = 60  # days
_PATHS_AT_ONCE = 25
_SUDDEN = 0.25  # a move of the log level


@dataclass(frozen=True, eq=False)
class StackEstimate(Estimate):
    """Its residuals and its likelihood are those of the leading series' daily means, given its level."""

    parts: StackParts

    @property
    def family(self) -> str:
        count = len(self.parts.names)
        return f"{len(self.parts.drivers)} factors" + (f" of {count} series" if count > 1 else "") + ", day-ahead"

    @property
    def roles(self) -> list[str]:
        return [driver.role for driver in self.parts.drivers]

    def advice(self, data: Observations) -> str:
        return "Try the latest two years alone, and give the market's holidays. Then test it with walk_forward."

    def describe(self, fit: Any) -> list[str]:
        slow = [driver for driver in self.parts.drivers if driver.kind != "weather"]
        rows = [(365 * math.log(2) / one.process.b.item(), one.process.cumulant(2, 1.0).sqrt().item()) for one in slow]
        table = pd.DataFrame(rows, [one.role for one in slow], ["half-life, days", "deviation in a year"])
        lines = [table.to_string(float_format="{:.3g}".format)]
        if memories := [365 * math.log(2) / one.process.b.item() for one in self.parts.drivers[len(slow) :]]:
            lines.append(
                f"{len(memories)} weather factors, with half-lives of {min(memories):.1f} to {max(memories):.1f} days"
            )
        if (levels := self.parts.levels) is not None and len(levels.names) > 1:
            correlation = pd.DataFrame(levels.correlation, levels.names, levels.names)
            lines += ["the levels' correlation:", correlation.to_string(float_format="{:.2f}".format)]
        return [*lines, "the likelihood, KS and the replicas take the history's level and capacity as given"]

    def filtered(self, data: Observations) -> Filtered:
        outlook = Outlook(self.parts, data)
        name = data.name
        if name in self.parts.fuels:
            link = self.parts.fuels[name].link
            means = link.scaled(outlook.values[name][:, 0])
            usual = link.unscaled(means - self.parts.fuels[name].split(means))[:, None]
            slopes = outlook.values[name][:, 0] ** link.elasticity
        else:
            series = self.parts.mapped[name]
            scores = outlook.scores[name]
            means = (scores - series.season.mean(outlook.days)).mean(1)
            usual = outlook.scales[name] * series.g(series.season.mean(outlook.days))
            slopes = (outlook.scales[name] * (series.g(scores + 0.25) - series.g(scores - 0.25)) / 0.5).mean(1)
        season = pd.Series(_read(usual, outlook.days, data), data.prices.index)
        return Filtered(outlook.model(), season, *_scores(pd.Series(means, outlook.days.dates), slopes, data.tick))

    def cautions(self, data: Observations) -> list[str]:
        days = days_of(data)
        notes = stale_prices(data)
        for name, series in self.parts.mapped.items():
            if series.envelope is not None:
                check_output(name, data.series[name].prices, series.envelope)
                continue
            level = PowerLevel.of(column_of(data.series[name], days).values)
            if abs(change := level.today - level.history[-1]) > _SUDDEN:
                about = "" if name is None else f"{name}: "
                notes.append(
                    f"{about}The level starts from the last eight days, {math.expm1(change):+.0%} from that of the "
                    "last six weeks. If holidays or weather did that, the forecast is off by as much. Mark it to "
                    "quotes."
                )
        return notes

    def replicas(self, fit: Any, n: int, seed: int) -> Tensor:
        """``[n, times]``, with a last dimension of series for a table. The slow factors are of the future alone."""
        data: Observations = fit.data
        outlook = Outlook(self.parts, data)
        index = fit.prices.index
        found = np.full((n, len(index), len(self.parts.names)), np.nan)
        for column, (name, own) in enumerate(data.series.items()):
            rows = own.rows_in(index)
            for first, values in zip(range(0, n, _PATHS_AT_ONCE), self._draws(name, outlook, n, seed), strict=True):
                found[first : first + len(values), rows, column] = _read(values, outlook.days, own)
        return torch.from_numpy(found if data.table else found[..., 0])

    def _draws(self, name: Name, outlook: Outlook, n: int, seed: int) -> Any:
        """Chunks of ``[paths, days, slots]``, by the local clock. Each series is drawn from the same factors."""
        days = outlook.days
        kinds = ("level", "fast") if name in self.parts.fuels else ("weather",)
        drivers = [one for one in self.parts.drivers if one.kind in kinds]
        slots = 1 if name in self.parts.fuels else self.parts.mapped[name].mean(days.where(slice(1))).shape[1]
        calendar = self.parts.settings.calendar and replace(self.parts.settings.calendar, timezone=None)
        lead_in = 0 if name in self.parts.fuels else _WARM_UP
        model = MultiCommodityModel(
            [one.process for one in drivers],
            {"shock": 0.0},
            [[as_loading(one.loadings.get(name, 0.0)) for one in drivers]],
            form="additive",
            clock="day",
            valuation_date=stamp(days.dates[0] - pd.Timedelta(days=lead_in)),
            calendar=calendar,
        )
        years = DAY * (lead_in + (np.arange(len(days.dates) * slots) + 0.5) / slots)
        for chunk in model.simulate_chunks(torch.from_numpy(years), n, seed, chunk_size=_PATHS_AT_ONCE):
            shocks = chunk.reshape(len(chunk), -1, slots)
            if name in self.parts.fuels:
                link = self.parts.fuels[name].link
                yield link.moved(torch.tensor(pd.Series(outlook.values[name][:, 0]).dropna().iloc[0]), shocks).numpy()
            else:
                series = self.parts.mapped[name]
                scores = shocks + torch.from_numpy(series.mean(days))
                yield outlook.scales[name] * Stack(series.values.tolist())(scores).numpy()


def _read(tables: np.ndarray, days: Days, data: Observations) -> np.ndarray:
    """``[..., len(data.prices)]`` from ``[..., days, slots]``."""
    read = Reader(data.prices.index, data.settings.calendar)
    own = tables[..., days.dates.get_loc(read.days.dates[0]) :, :]
    return own[..., read.rows, 0] if tables.shape[-1] == 1 else read(own)


def _scores(means: pd.Series, slopes: np.ndarray, tick: float) -> tuple[pd.Series, float]:
    """Of each day's mean given the last one, and the log-likelihood of its tick. ``slopes`` turn it into a price."""
    pairs = pd.DataFrame({"now": means, "slope": slopes}).dropna()
    before = pairs["now"].shift().iloc[1:]
    pairs = pairs.iloc[1:]
    line = stats.linregress(before, pairs["now"])
    surprises = pairs["now"] - line.intercept - line.slope * before
    scores = surprises / surprises.std()
    widths = tick / surprises.std() / pairs["slope"].clip(lower=0.01 * pairs["slope"].median())
    return scores, float((stats.norm.logpdf(scores) + np.log(widths)).sum())
