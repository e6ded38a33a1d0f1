"""The one optimiser of every fit: Levenberg and Marquardt's method, within a box."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import optimize
from tqdm import tqdm

from torchfgmc.calibration.coordinates import SearchBox

NEGLIGIBLE_GAIN = 0.01  # in log-likelihood; a move of one standard error is worth 0.5
_LONGEST_STEP = 1.0  # of a coordinate with limits, so that no step leaps into a corner
_MOST_RETREATS = 8
_FIRST_DAMPING = 1e-3


class Slope(NamedTuple):
    gradient: np.ndarray
    information: np.ndarray  # stands for minus the Hessian, and is never indefinite


class Objective(Protocol):
    """A log-likelihood, or what stands for one. Where a point is not allowed, ``value`` raises a ValueError."""

    def value(self, point: np.ndarray) -> float: ...

    def slope(self, point: np.ndarray) -> Slope: ...


class Found(NamedTuple):
    """What one search, or several, adds to a fit."""

    parameters: pd.DataFrame
    on_bound: tuple[str, ...] = ()
    converged: bool = True

    @staticmethod
    def joined(parts: Mapping[str, "Found"]) -> "Found":
        """Each part's names get its key as a prefix."""
        tables = [one.parameters.add_prefix(key, axis=0) for key, one in parts.items() if len(one.parameters)]
        on_bound = tuple(key + name for key, one in parts.items() for name in one.on_bound)
        return Found(pd.concat(tables), on_bound, all(one.converged for one in parts.values()))


class Maximum(NamedTuple):
    box: SearchBox
    point: np.ndarray
    value: float
    information: np.ndarray
    converged: bool

    @property
    def values(self) -> dict[str, float]:
        return self.box.values(self.point)

    def found(self, spread: np.ndarray | None = None, derive: Callable[[dict[str, float]], Mapping] = dict) -> Found:
        """The parameters, or what is derived from them, with the errors of ``covariance``."""
        table = self.box.estimates(self.point, self.covariance(spread), derive)
        return Found(table, self.box.on_bound(self.point), self.converged)

    def covariance(self, spread: np.ndarray | None = None) -> np.ndarray:
        """Of the point, with what is on a bound held there. With the ``spread`` of the gradient, it is a sandwich."""
        free = np.ix_(*[~self.box.is_on_bound(self.point)] * 2)
        root = _inverse_root(self.information[free])
        inverse = np.zeros_like(self.information)
        inverse[free] = root @ root.T
        return inverse if spread is None else inverse @ spread @ inverse


def maximise(
    objective: Objective,
    box: SearchBox,
    *,
    negligible: float = NEGLIGIBLE_GAIN,
    most_evaluations: int = 200,
    progress: str | None = None,
) -> Maximum:
    """A local search from ``box.start``, until steps gain a ``negligible`` amount. ``progress`` names a bar."""
    point, value = box.start, objective.value(box.start)  # what is wrong with the start is the user's to hear
    damping, evaluations, idle = _FIRST_DAMPING, 1, 0
    slope = objective.slope(point)

    def attempt(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal evaluations
        evaluations += 1
        trial = (point + step).clip(box.lower, box.upper)
        try:
            found = objective.value(trial)
        except ValueError:
            found = -math.inf
        return found if math.isfinite(found) else -math.inf, trial

    with tqdm(desc=progress, unit="step", delay=1, leave=False, disable=None if progress else True) as bar:
        while idle < 2 and evaluations < most_evaluations:
            for _ in range(_MOST_RETREATS):
                step = _step(slope, damping, point, box)
                promised = _promise(slope, step)
                found, trial = attempt(step)
                if found > value or promised < negligible / 10:
                    break
                damping *= 8
            if not found > value:
                # Every step was refused. That is a maximum only if little more was to be had from a bold one.
                bold = _promise(slope, _step(slope, _FIRST_DAMPING, point, box))
                is_top = bold < negligible or (math.isfinite(found) and (idle > 0 or bold < 50 * negligible))
                return Maximum(box, point, value, slope.information, bool(is_top))
            if found - value > 1.3 * promised:  # the information is too large, as it is under heavy tails
                found, trial = max((found, trial), attempt(2 * step), key=lambda pair: pair[0])
            damping *= 0.2 if found - value > 0.5 * promised else 2.0
            idle = idle + 1 if found - value < negligible else 0
            point, value = trial, found
            slope = objective.slope(point)
            bar.update()
    return Maximum(box, point, value, slope.information, idle >= 2)


def _promise(slope: Slope, step: np.ndarray) -> float:
    """The gain that the quadratic model expects."""
    return step @ slope.gradient - step @ slope.information @ step / 2


def _step(slope: Slope, damping: float, point: np.ndarray, box: SearchBox) -> np.ndarray:
    """To the top of the damped quadratic model, within the box."""
    diagonal = np.diag(slope.information)
    is_boxed = np.isfinite(box.lower) | np.isfinite(box.upper)
    # Coordinates with limits are of order 1, so the same damping keeps all their steps short.
    ridge = np.where(is_boxed, np.median(diagonal[is_boxed]) if is_boxed.any() else 0.0, diagonal)
    matrix = slope.information + np.diag(damping * ridge + 1e-12 * diagonal + 1e-100)
    scale = np.sqrt(np.diag(matrix))
    root = np.linalg.cholesky(matrix / scale / scale[:, None] + 1e-13 * np.eye(len(scale)))
    reach = np.where(is_boxed, _LONGEST_STEP, np.inf)
    limits = np.maximum(box.lower - point, -reach) * scale, np.minimum(box.upper - point, reach) * scale
    return optimize.lsq_linear(root.T, np.linalg.solve(root, slope.gradient / scale), limits, method="bvls").x / scale


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(matrix)).clip(min=1e-100)
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return vectors / np.sqrt(values.clip(min=1e-14)) / scale[:, None]


Terms = Callable[[np.ndarray], np.ndarray]


class LogLikelihood:
    """The sum of some ``terms``, one an observation. The information is the outer product of their scores."""

    def __init__(self, terms: Terms, box: SearchBox) -> None:
        self._terms, self._box = terms, box

    def value(self, point: np.ndarray) -> float:
        return float(self._terms(point).sum())

    def slope(self, point: np.ndarray) -> Slope:
        scores = self._box.jacobian(self._terms, point)
        return Slope(scores.sum(0), scores.T @ scores)


class LeastSquares:
    """The log-likelihood of ``residuals`` that are normal, with an unknown variance of at least ``floor`` squared.

    The last ``n_penalties`` of them add to the sum of squares, but count as no observations.
    """

    def __init__(self, residuals: Terms, jacobian: Terms, floor: float, n_penalties: int = 0) -> None:
        self._residuals, self._jacobian, self._floor = residuals, jacobian, floor
        self._n_penalties = n_penalties
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def _at(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        if self._last is None or not np.array_equal(self._last[0], point):
            self._last = point, self._residuals(point)
        residuals = self._last[1]
        return residuals, float(np.sum(residuals**2)) / (len(residuals) - self._n_penalties) + self._floor**2

    def value(self, point: np.ndarray) -> float:
        residuals, variance = self._at(point)
        return -(len(residuals) - self._n_penalties) * math.log(variance) / 2

    def slope(self, point: np.ndarray) -> Slope:
        (residuals, variance), jacobian = self._at(point), self._jacobian(point)
        return Slope(-residuals @ jacobian / variance, jacobian.T @ jacobian / variance)
