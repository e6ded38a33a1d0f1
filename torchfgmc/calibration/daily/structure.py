"""The daily model's coordinates, and its parts at a point."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch

from torchfgmc.calendars import Profile
from torchfgmc.calibration.coordinates import Coordinate, SearchBox, yearly_wave
from torchfgmc.calibration.families import Moments, heavy_tailed_coordinates, process_at
from torchfgmc.market.chains import long_run
from torchfgmc.processes import Factor, OUProcess, SeasonalOU

ROLES = {1: ["factor"], 2: ["slow", "fast"]}  # by the number of factors
SLOW_SPEEDS = 0.05, 15.0  # a year
# Futures see any move that lasts for weeks. If the fast factor had such moves too, they would count twice.
_SLOWEST_BESIDE_FUTURES = 60.0


class DailyParts(NamedTuple):
    """Each array has a row for each factor, the slow one first."""

    processes: list[OUProcess]
    by_month: np.ndarray  # [factors, 12], activity
    by_weekday: np.ndarray  # [7]
    levels: np.ndarray  # [factors, regimes]
    transitions: np.ndarray  # [regimes, regimes]
    level: float  # of the season

    def factors(self) -> list[Factor]:
        found: list[Factor] = []
        for process, months in zip(self.processes, self.by_month, strict=True):
            patterns = ((Profile.by_month, months), (Profile.by_weekday, self.by_weekday))
            profiles = [make(values.tolist()) for make, values in patterns if np.ptp(values)]
            found.append(SeasonalOU(process, math.prod(profiles[1:], start=profiles[0])) if profiles else process)
        return found

    def long_run(self) -> np.ndarray:
        return long_run(torch.from_numpy(self.transitions)).numpy()


class DailyStructure(NamedTuple):
    """What the model has. Regimes are ordered from calm to wild, and the chain steps to a neighbour."""

    families: Sequence[type[OUProcess]]
    n_regimes: int
    has_season: bool
    has_weekend: bool
    has_futures: bool = False

    def box(self, moments: Moments, level: float, spread: float, min_tail_rate: float) -> SearchBox:
        """``level`` and ``spread`` are the mean and the deviation of the values."""
        coordinates = [Coordinate("level", level, level - 5 * spread, level + 5 * spread, False)]
        fastest = 2.0 / max(moments.dt, 1 / 365)
        slowest = min(_SLOWEST_BESIDE_FUTURES if self.has_futures else SLOW_SPEEDS[1], fastest / 10)
        speeds = {"slow": (1.0, *SLOW_SPEEDS), "fast": (fastest / 8, slowest, fastest)}
        for role, family in zip(ROLES[len(self.families)], self.families, strict=True):
            speed = speeds.get(role, (moments.b, 0.01, fastest))
            share = 1 / len(self.families)
            own = heavy_tailed_coordinates(family, moments._replace(b=speed[0]), share, min_tail_rate)
            own = [Coordinate("b", *speed), *own]
            if self.n_regimes > 1:
                own.append(Coordinate("regime_ratio", 2.0, 1.0, 12.0))
            if self.has_season:
                own += [Coordinate(name, 0.0, -2.5, 2.5, False) for name in ("season_cos", "season_sin")]
            coordinates += [one._replace(name=f"{role}.{one.name}") for one in own]
        if self.has_weekend:
            coordinates.append(Coordinate("weekend", 0.5, 0.02, 4.0))
        if self.n_regimes > 1:
            coordinates += [Coordinate(name, 0.02, 1e-3, 0.3) for name in ("wilder", "calmer")]
            coordinates.append(Coordinate("pull", 1.3, 1.0, 4.0))
        return SearchBox(coordinates)

    def parts(self, values: Mapping[str, float]) -> DailyParts:
        processes, by_month, levels = [], [], []
        rank = np.arange(self.n_regimes) - (self.n_regimes - 1) / 2
        for role, family in zip(ROLES[len(self.families)], self.families, strict=True):
            own = {name.partition(".")[2]: value for name, value in values.items() if name.startswith(role + ".")}
            processes.append(process_at(family, own))
            by_month.append(yearly_wave(own.get("season_cos", 0.0), own.get("season_sin", 0.0)))
            levels.append(own.get("regime_ratio", 1.0) ** rank)
        by_weekday = np.array([1.0] * 5 + [values.get("weekend", 1.0)] * 2)
        # The further a regime is from the middle, the sooner the chain turns back.
        pull = values.get("pull", 1.0) ** rank
        wilder = values.get("wilder", 0.0) / pull[:-1]
        calmer = values.get("calmer", 0.0) * pull[1:]
        moves = np.diag(wilder / (1 + 2 * wilder), 1) + np.diag(calmer / (1 + 2 * calmer), -1)
        transitions = moves + np.diag(1 - moves.sum(1))
        return DailyParts(processes, np.array(by_month), by_weekday, np.array(levels), transitions, values["level"])
