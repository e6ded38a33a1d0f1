"""What a stack fit expects from the last day of a history on: each series' curve, and the model on them."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfgmc.calendars import Profile, Schedule
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.day_ahead.days import HOURS, Days, Reader
from torchfgmc.calibration.history.observations import Observations, stamp
from torchfgmc.calibration.stack.columns import column_of, days_between, days_of, recency
from torchfgmc.calibration.stack.levels import PowerLevel, expected_level
from torchfgmc.calibration.stack.mapped import by_month_and_kind
from torchfgmc.calibration.stack.parts import Name, StackParts, as_loading, weight_of
from torchfgmc.calibration.stack.volumes import on_days
from torchfgmc.market import DayAheadModel, ForwardCurve, MultiCommodityModel, Stack
from torchfgmc.market.stack.means import MeanMaps, Sums
from torchfgmc.processes.factor_set import FactorSet

_DAYS_AT_ONCE = 400
_WITHIN_REACH = 0.8  # of the ends of g: the curve's first price is the last one, unless that is beyond this


class Outlook:
    """A history under a fit's parameters.

    Attributes:
        values: Each series' table on ``days``.
        scales, scores, departures: The same of each mapped series: A, the score, and its standardised departure.
    """

    def __init__(self, parts: StackParts, data: Observations) -> None:
        self._parts = parts
        self._data = data
        self.days = days = days_of(data)
        self.values = {name: column_of(one, days).values for name, one in data.series.items()}
        self.scales = {name: one.scale(self.values[name], days) for name, one in parts.mapped.items()}
        self.scores = {name: one.scores(self.values[name], self.scales[name]) for name, one in parts.mapped.items()}
        self.departures = {name: one.season.weather(days, self.scores[name]) for name, one in parts.mapped.items()}
        last = data.prices.index[-1]
        self._n_days = math.ceil(365.25 * data.settings.horizon)
        self._ahead = days_between(last, last + pd.Timedelta(days=max(self._n_days, 366) + 1), data.settings.calendar)

    def model(self) -> Any:
        parts, settings = self._parts, self._data.settings
        curves = {}
        stacks = {}
        state, lags = self._weather_now()
        for name in parts.names:
            if name in parts.fuels:
                curves[name] = self._curve(self._fuel(name)[:, None], self._data.series[name].prices.iloc[-1])
            else:
                stacks[name], curves[name] = self._mapped(name, state, lags)
        factors = [driver.process for driver in parts.drivers]
        rows = {name: [as_loading(driver.loadings.get(name, 0.0)) for driver in parts.drivers] for name in parts.names}
        terms = {"rate": settings.rate, "calendar": settings.calendar, "valuation_date": self._today}
        if parts.names == [None]:
            return DayAheadModel(factors, curves[None], loadings=rows[None], stack=stacks[None], **terms)  # type: ignore[arg-type]
        forms = {name: "stack" if name in stacks else parts.fuels[name].link.name for name in parts.names}
        return MultiCommodityModel(factors, curves, rows, form=forms, clock="day", stack=stacks or None, **terms)  # type: ignore[arg-type]

    @property
    def _today(self) -> str:
        return stamp(self._data.prices.index[-1])

    def _weather_now(self) -> tuple[np.ndarray, np.ndarray]:
        """The shared factors on the last day that has values, and how long after it each day ahead is."""
        if self._parts.weather is None:
            return np.zeros(0), self._ahead.numbers
        last = max(np.flatnonzero(~np.isnan(scores[:, 0]))[-1] for scores in self.scores.values())
        row = []
        for name, series in self._parts.mapped.items():
            departure = self.departures[name][last]
            if series.envelope is None:  # the level that the forecast starts from is the latest days', not the median
                today = np.exp([[PowerLevel.of(self.values[name]).today]])
                scores = series.scores(self.values[name][last, None], today)
                departure = series.season.weather(self.days.where(slice(last, last + 1)), scores)[0]
            row.append(departure * weight_of(len(departure)))
        return self._parts.weather.state(np.concatenate(row)), self._ahead.numbers + len(self.days.dates) - 1 - last

    def _level(self, today: float, history: np.ndarray) -> np.ndarray:
        assert self._parts.levels is not None
        is_known = ~np.isnan(history)
        usual = np.average(history[is_known], weights=recency(self.days)[is_known])
        return expected_level(today, usual, self._parts.levels.speed, self._ahead.numbers)

    def _fuel(self, name: Name) -> np.ndarray:
        fuel = self._parts.fuels[name]
        values = fuel.link.scaled(self.values[name][:, 0])
        last = np.flatnonzero(~np.isnan(values))[-1]
        fast = fuel.split(values)[last]
        faded = np.exp(-fuel.fast.b.item() * DAY * (self._ahead.numbers + len(values) - 1 - last))
        return fuel.link.unscaled(self._level(values[last] - fast, values) + fast * faded)

    def _mapped(self, name: Name, state: np.ndarray, lags: np.ndarray) -> tuple[Stack, ForwardCurve]:
        series = self._parts.mapped[name]
        drivers = self._parts.drivers
        ahead = self._ahead
        of_level = [i for i, one in enumerate(drivers) if one.kind == "level" and name in one.loadings]
        shared = [one for one in drivers if one.kind == "weather"][: len(state)]
        season = series.mean(ahead)
        left = sum(
            (value * np.exp(-one.process.b.item() * DAY * lags))[:, None]
            * one.loadings[name][ahead.months, ahead.kinds]
            for one, value in zip(shared, state, strict=True)
        )
        stack = Stack(series.values.tolist(), of_level)
        usual, expected = self._means(name, stack, lags, [season, season + left])
        if series.envelope is not None:
            output = expected * on_days(series.envelope, ahead, series.slots)
            return Stack(series.values.tolist(), of_level, capacity=series.envelope), self._curve(output)
        level = PowerLevel.of(self.values[name])
        scale = np.exp(self._level(level.today, level.history))[:, None]
        first = np.clip(self._data.series[name].prices.iloc[-1], *(_WITHIN_REACH * scale[0] * series.values[[0, -1]]))
        year = slice(1, 367)
        shape = _as_shape(usual[year], ahead.where(year))
        return Stack(series.values.tolist(), of_level, shape), self._curve(scale * expected, first)

    def _means(self, name: Name, stack: Stack, lags: np.ndarray, scores: list[np.ndarray]) -> np.ndarray:
        """``[len(scores), days, slots]``: the mean of g around each of some scores, under the factors that move it."""
        drivers = [one for one in self._parts.drivers if one.kind in ("slow", "weather") and name in one.loadings]
        factors = FactorSet([one.process.in_float64() for one in drivers], None, torch.Size())
        found = self._parts.mapped[name].g(np.array(scores))
        first = int((lags == 0).sum())
        for start in range(first, len(lags), _DAYS_AT_ONCE):
            some = slice(start, start + _DAYS_AT_ONCE)
            days = self._ahead.where(some)
            weights = [torch.from_numpy(one.loadings[name][days.months, days.kinds].flatten()) for one in drivers]
            end = torch.from_numpy(DAY * lags[some].repeat(found.shape[-1]))
            sums = Sums(factors, weights, torch.zeros_like(end), end)
            maps = MeanMaps(stack, sums)
            for row, score in zip(found, scores, strict=True):
                row[some] = maps(torch.from_numpy(score[some].flatten()) - sums.mean)[0].reshape(row[some].shape)
        return found.clip(*stack.values[[0, -1]].tolist())

    def _curve(self, table: np.ndarray, first: float | None = None) -> ForwardCurve:
        """From ``[days, slots]``, in few digits to keep the model file short."""
        last = self._data.prices.index[-1]
        if table.shape[1] == 1:
            start, end, after = (f"{day:%F}" for day in self._ahead.dates[[0, self._n_days, self._n_days + 1]])
            nodes = Schedule(start=start, end=end, every="day")
            values = table[: self._n_days + 1, 0]
        else:
            step = pd.Timedelta(days=1) / table.shape[1]
            times = self._data.curve_dates(step) - pd.Timedelta(minutes=last.minute) % step
            every: Any = "hour" if table.shape[1] == HOURS else "quarter_hour"
            nodes = Schedule(start=stamp(times[0]), end=stamp(times[-1]), every=every)
            after = stamp(times[-1] + step)
            read = Reader(times, self._data.settings.calendar)
            values = table[read.rows, read.quarters * table.shape[1] // 96]
        prices = [float(f"{value:.5g}") for value in values]
        return ForwardCurve(nodes, prices if first is None else [float(first), *prices[1:]], "step", end=after)


def _as_shape(table: np.ndarray, days: Days) -> Profile:
    means = by_month_and_kind(table, days)
    if table.shape[1] > 1:
        return Profile("month_and_hour", means.round(4).flatten().tolist())
    return Profile("month_and_hour", means.repeat(HOURS, 2).round(4).flatten().tolist())
