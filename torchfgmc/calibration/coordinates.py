"""The one map from constrained parameters to the box in which the optimiser moves."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_LOG_REACH = 12.0  # a positive parameter stays within this many e-folds of its start
_ON_BOUND = 1e-3


class Coordinate(NamedTuple):
    """A parameter between two limits. The optimiser moves a positive one by its log."""

    name: str
    start: float
    lower: float
    upper: float
    by_ratio: bool = True

    @staticmethod
    def within(name: str, start: float, lower: float = -math.inf, upper: float = math.inf) -> "Coordinate":
        """By its log if the limits and the start allow."""
        if lower == 0 and upper == math.inf and start > 0:
            return Coordinate(name, start, start * math.exp(-_LOG_REACH), start * math.exp(_LOG_REACH))
        return Coordinate(name, start, lower, upper, by_ratio=False)


class SearchBox:
    """A point has an entry for each coordinate. ``start``, ``lower`` and ``upper`` are points."""

    def __init__(self, coordinates: Sequence[Coordinate]) -> None:
        self.coordinates = list(coordinates)
        self.names = [one.name for one in coordinates]
        rows = [(one.start, one.lower, one.upper) for one in coordinates]
        start, self.lower, self.upper = np.array(
            [np.log(row) if one.by_ratio else row for one, row in zip(coordinates, rows, strict=True)]
        ).T
        self.start = start.clip(self.lower, self.upper)

    def values(self, point: np.ndarray) -> dict[str, float]:
        """The parameters at a point."""
        return {
            one.name: math.exp(x) if one.by_ratio else float(x) for one, x in zip(self.coordinates, point, strict=True)
        }

    def starting_at(self, values: Mapping[str, float]) -> "SearchBox":
        """With new starts for those of its coordinates that ``values`` names."""
        return SearchBox([one._replace(start=values.get(one.name, one.start)) for one in self.coordinates])

    def is_on_bound(self, point: np.ndarray) -> np.ndarray:
        return np.minimum(point - self.lower, self.upper - point) < _ON_BOUND

    def on_bound(self, point: np.ndarray) -> tuple[str, ...]:
        return tuple(name for name, is_on in zip(self.names, self.is_on_bound(point), strict=True) if is_on)

    def steps_inside(self, point: np.ndarray, size: float) -> np.ndarray:
        """For a difference in each coordinate: up, unless that leaves the box."""
        return np.where(point + size > self.upper, -size, size)

    def jacobian(
        self, function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, size: float = 1e-5
    ) -> np.ndarray:
        """``[outputs, coordinates]``, by forward differences."""
        centre = function(point)
        steps = self.steps_inside(point, size)
        return np.column_stack([(function(point + move) - centre) / move.sum() for move in np.diag(steps)])

    def estimates(
        self,
        point: np.ndarray,
        covariance: np.ndarray,
        derive: Callable[[dict[str, float]], Mapping[str, float]] = dict,
    ) -> pd.DataFrame:
        """The parameters, or what is derived from them, with errors by the delta method: NaN for one that is held."""
        found = derive(self.values(point))
        slopes = self.jacobian(lambda other: np.array(list(derive(self.values(other)).values())), point, 1e-7)
        errors = np.sqrt(np.einsum("ij,jk,ik->i", slopes, covariance, slopes).clip(min=0))
        return pd.DataFrame(
            {"estimate": list(found.values()), "stderr": np.where(errors > 0, errors, np.nan)}, list(found)
        )


def yearly_wave(cos: float, sin: float) -> np.ndarray:
    """A positive level for each month, whose log is one harmonic."""
    angles = 2 * np.pi * (np.arange(12) + 0.5) / 12
    return np.exp(cos * np.cos(angles) + sin * np.sin(angles))
