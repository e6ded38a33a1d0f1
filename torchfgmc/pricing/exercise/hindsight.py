"""The best plan on known prices."""

from functools import cached_property
from typing import Any

import numpy as np

from torchfgmc.contracts.control import ControlProblem
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.grid import StateGrid
from torchfgmc.pricing.exercise.states.induction import OperatingPlan, known_plan, known_value
from torchfgmc.pricing.exercise.states.round_trips import round_trip_plan
from torchfgmc.pricing.exercise.states.site import site_plan

_MOST_NODES = 4 * 10**6  # over all the decisions, for one path
_MOST_WORK = 10**9  # the same, over all the paths
_FEWEST_LEVELS, _MOST_LEVELS, _MOST_UNDER_A_BUDGET = 200, 20_000, 128


class Hindsight:
    """For about ``n_paths`` paths: the fewer they are, the finer its grid."""

    def __init__(self, terms: ControlProblem, n_paths: int = 1) -> None:
        self._terms: Any = terms
        self._n_paths = n_paths

    @cached_property
    def grid(self) -> StateGrid:
        size = min(_MOST_NODES, _MOST_WORK // self._n_paths) // len(self._terms)
        if getattr(self._terms, "budget", None) is not None:
            return grid_of(self._terms, min(max(int(size**0.5) // 2, 16), _MOST_UNDER_A_BUDGET), True)
        return grid_of(self._terms, min(max(size, _FEWEST_LEVELS), _MOST_LEVELS), True)

    def plan(self, prices: np.ndarray) -> OperatingPlan:
        if self._terms.site is not None:
            return site_plan(self._terms, prices)
        if self._terms.round_trips is not None:
            return round_trip_plan(self._terms, prices)
        return known_plan(self.grid, prices)

    def value(self, prices: np.ndarray) -> np.ndarray:
        """``[paths]``."""
        if self._terms.round_trips is not None:
            return self.plan(prices).cash(prices).sum(0)
        return known_value(self.grid, prices)
