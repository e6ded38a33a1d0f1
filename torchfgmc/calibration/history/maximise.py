"""Maximising a likelihood within a box."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from torchfgmc.calibration.history.likelihood import Likelihood
from torchfgmc.inversion.interface import InversionError
from torchfgmc.processes import GaussianOU

_ROUNDS, _STEPS_A_ROUND = 10, 20
_NEGLIGIBLE_GAIN = 0.02  # in log-likelihood; a move of one standard error is worth 0.5
_ON_BOUND = 1e-3


class Maximum(NamedTuple):
    point: np.ndarray
    log_likelihood: float
    covariance: np.ndarray  # with the coordinates that are on a bound held there
    on_bound: np.ndarray
    converged: bool


def maximise(likelihood: Likelihood, start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Maximum:
    """Rounds of quasi-Newton steps, each in coordinates that the information at its start makes round."""
    point, converged = start, False
    value, _ = likelihood.value_and_gradient(point)
    information = likelihood.information(point)
    for _ in range(_ROUNDS):
        previous = value
        point, value = _climb(likelihood, point, value, information, lower, upper)
        if value > previous:
            information = likelihood.information(point)
        if converged := value - previous < _NEGLIGIBLE_GAIN:
            break
    on_bound = np.minimum(point - lower, upper - point) < _ON_BOUND
    free, covariance = np.ix_(~on_bound, ~on_bound), np.zeros_like(information)
    if likelihood.family is GaussianOU:
        # Under heavy tails its scores alone would shrink its errors, where they should grow: use White's sandwich.
        root = _inverse_root(likelihood.curvature(point)[free])
        covariance[free] = root @ root.T @ information[free] @ root @ root.T
    else:
        root = _inverse_root(information[free])
        covariance[free] = root @ root.T
    return Maximum(point, value, covariance, on_bound, converged)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.diag(matrix)).clip(min=1e-100)
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    return vectors / np.sqrt(values.clip(min=1e-14)) / scale[:, None]


def _climb(
    likelihood: Likelihood,
    start: np.ndarray,
    value: float,
    information: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> tuple[np.ndarray, float]:
    boxed = np.isfinite(lower)
    # The ridge keeps steps short in directions that the data say little about.
    axes = _inverse_root(information + np.diag(10.0 * boxed))
    best = (start, value)

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = np.clip(start + axes @ step, lower, upper)
        try:
            trial, gradient = likelihood.value_and_gradient(point)
        except InversionError:
            trial, gradient = -np.inf, step
        if not (np.isfinite(trial) and np.isfinite(gradient).all()):
            return 1e9, np.zeros_like(step)  # the line search backs away
        if trial > best[1]:
            best = (point, trial)
        return value - trial, -gradient @ axes

    box = optimize.LinearConstraint(axes[boxed], (lower - start)[boxed], (upper - start)[boxed])
    options = {"maxiter": _STEPS_A_ROUND, "ftol": _NEGLIGIBLE_GAIN / 20}
    optimize.minimize(loss, np.zeros_like(start), jac=True, method="SLSQP", constraints=box, options=options)
    return best
