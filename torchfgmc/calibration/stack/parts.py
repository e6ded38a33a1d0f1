"""All that a stack fit estimates, and the factors and loadings that follow from it."""

import copy
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.calendars import Profile
from torchfgmc.calibration.day_ahead.days import HOURS, KINDS
from torchfgmc.calibration.history.observations import FitSettings
from torchfgmc.calibration.stack.fuels import Fuel
from torchfgmc.calibration.stack.levels import PriceLevels
from torchfgmc.calibration.stack.mapped import Mapped, year_after
from torchfgmc.calibration.stack.weather import Weather
from torchfgmc.processes import GaussianOU, OUProcess

Name = str | None  # None for a lone Series

_CAPACITY_SPEED = 0.4  # a little above the levels', so that those stay a model's slowest factors
_DIGITS = 4


class Driver(NamedTuple):
    """A factor, and its loading on each series that it moves: a number, or ``[12, kinds, slots]``."""

    role: str
    process: OUProcess
    loadings: dict[Name, Any]
    kind: str  # 'level' moves a log level, 'slow' and 'weather' move a score, and 'fast' moves a fuel


class StackParts:
    """``weather`` has the columns of each mapped series' scores, in their order.

    ``zones`` is the correlation of the slow factors of those that are prices.
    """

    def __init__(
        self,
        names: list[Name],
        mapped: dict[Name, Mapped],
        fuels: dict[Name, Fuel],
        levels: PriceLevels | None,
        weather: Weather | None,
        zones: np.ndarray,
        settings: FitSettings,
        end: pd.Timestamp,
    ) -> None:
        self.names = names
        self.mapped = mapped
        self.fuels = fuels
        self.levels = levels
        self.weather = weather
        self.zones = zones
        self.settings = settings
        self.year_ahead = year_after(end, settings)

    def with_levels(self, levels: PriceLevels) -> "StackParts":
        new = copy.copy(self)
        vars(new).pop("drivers", None)
        new.levels = levels
        return new

    @cached_property
    def drivers(self) -> list[Driver]:
        found = self._of_levels()
        for name, fuel in self.fuels.items():
            found.append(Driver(role_of(name, "fast"), fuel.fast, {name: 1.0}, "fast"))
        slow = {name: series.slow_factors(self.year_ahead) for name, series in self.mapped.items()}
        prices = [name for name, series in self.mapped.items() if series.envelope is None]
        for name, series in self.mapped.items():
            if series.capacity is not None and series.capacity.doubt:
                process = GaussianOU(_CAPACITY_SPEED, series.capacity.doubt)
                found.append(Driver(role_of(name, "capacity"), process, {name: 1.0}, "level"))
            for role, (process, _) in slow[name].items():
                sharers = [other for other in prices if role in slow[other]]
                weights = self._shares(name, sharers, prices) if name in prices else {name: 1.0}
                loadings = {other: weight * slow[other][role][1] for other, weight in weights.items()}
                found.append(Driver(role_of(name, role), process, loadings, "slow"))
        return found + self._of_weather()

    def _shares(self, name: Name, sharers: list[Name], prices: list[Name]) -> dict[Name, float]:
        """The weight of one price's slow factor in each of those that have such a factor."""
        rows = [prices.index(other) for other in sharers]
        column = np.linalg.cholesky(self.zones[np.ix_(rows, rows)])[:, sharers.index(name)]
        return {other: weight for other, weight in zip(sharers, column, strict=True) if weight}

    def _of_levels(self) -> list[Driver]:
        if self.levels is None:
            return []
        names = self.levels.names
        is_logged = np.array([name not in self.fuels or not self.fuels[name].link.is_linear for name in names])
        found = []
        pairs = self.levels.pairs(is_logged, self.settings.min_tail_rate)
        for name, pair, column in zip(names, pairs, self.levels.loadings.T, strict=True):
            loadings = {other: float(weight) for other, weight in zip(names, column, strict=True) if weight}
            for role, process in zip(("level", "level_jumps", "level_front"), pair, strict=False):
                found.append(Driver(role_of(name, role), process, loadings, "level"))
        return found

    def _of_weather(self) -> list[Driver]:
        """Those that all the series share come first."""
        found = []
        widths = [series.season.scales.shape[1] for series in self.mapped.values()]
        for i, process in enumerate(self.weather.processes if self.weather else []):
            assert self.weather is not None
            shapes = np.split(self.weather.shapes[i], np.cumsum(widths)[:-1])
            loadings = {
                name: series.finely(
                    np.repeat((series.season.scales * shape / weight_of(len(shape)))[:, None], KINDS, 1)
                )
                for (name, series), shape in zip(self.mapped.items(), shapes, strict=True)
            }
            found.append(Driver(f"weather{i + 1}", process, loadings, "weather"))
        for name, series in self.mapped.items():
            weather = series.quarters and series.quarters.weather
            for i, (process, shape) in enumerate(
                zip(weather.processes, weather.shapes, strict=True) if weather else ()
            ):
                loading = np.broadcast_to(shape, (12, KINDS, len(shape)))
                found.append(Driver(role_of(name, f"quarter{i + 1}"), process, {name: loading}, "weather"))
        return found


def role_of(name: Name, role: str) -> str:
    return role if name is None else f"{name}.{role}"


def weight_of(n_scores: int) -> float:
    """Of each column among the components, so that a series with one score a day counts nearly as much as any."""
    return 1.0 if n_scores == HOURS else 4.0


def as_loading(loading: Any) -> float | Profile:
    """As short as it can be written, since a model file holds it."""
    if np.ndim(loading) == 0:
        return float(loading)
    table = loading.round(_DIGITS - math.floor(math.log10(np.abs(loading).max() + 1e-12)) - 1)
    if (table == table[0, 0, 0]).all():
        return float(table[0, 0, 0])
    if table.shape[-1] == 1:
        return Profile.by_month(table[:, 0, 0].tolist())
    if (table == table[:1, :1]).all():
        return Profile.by_hour(table[0, 0].tolist())
    return Profile("month_and_hour", table.flatten().tolist())
