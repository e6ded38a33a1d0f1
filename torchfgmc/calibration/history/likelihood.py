"""The probability of each price's tick, given the price before it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from torchfgmc.calibration.history.families import Moments, parameters
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.jacobian import tall_jacobian
from torchfgmc.processes import GaussianOU, OUProcess

_TINY = 1e-300


class Intervals(NamedTuple):
    """Each is measured from its nearer tail, where the digits are."""

    log_probability: Tensor
    log_beyond: Tensor
    is_right: Tensor


class Likelihood:
    """The value is the season plus an OU process less its mean. A point holds the family's coordinates, then the
    season's coefficients."""

    def __init__(self, data: Observations, regressors: np.ndarray, family: type[OUProcess]) -> None:
        self.data, self.family, self.n_seasonal = data, family, regressors.shape[1]
        self._steps, self._rows = torch.from_numpy(data.steps.copy()), torch.from_numpy(data.rows)
        self._edges = torch.from_numpy(np.stack([data.values(-1)[data.ends], data.values(1)[data.ends]]))
        self._previous = torch.from_numpy(data.values()[data.ends - 1])
        self._now, self._before = (torch.from_numpy(regressors[data.ends - lag]) for lag in (0, 1))

    def _expected(self, own: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's conditional mean, and the share of the last deviation that it keeps."""
        kept = GaussianOU(own[0].exp(), 1.0).step_decay(self._steps)[self._rows]
        return self._now @ coefficients + kept * (self._previous - self._before @ coefficients), kept

    def _intervals(self, own: Tensor, expected: Tensor) -> Intervals:
        process, surprise = self.family(**parameters(self.family, own)), self._edges - expected  # type: ignore[arg-type]
        if self.family is GaussianOU:
            # Real prices move by tens of standard deviations, far past the end of any table.
            scores = surprise / process.cumulant(2, self._steps).sqrt()[self._rows]
            is_right = scores.sum(0) > 0
            outer, inner = torch.special.log_ndtr(torch.where(is_right, -scores.flip(0), scores))
            return Intervals(inner + torch.log(-torch.expm1(outer - inner)), outer, is_right)
        z = process.innovation(self._steps)
        x = surprise + z.mean[self._rows]
        cdf, sf, _ = (part.reshape(2, -1) for part in z.probabilities(x.flatten(), self._rows.repeat(2)))
        is_right = cdf[0] > sf[1]
        outer, inner = torch.where(is_right, sf.flip(0), cdf)
        return Intervals((inner - outer).clamp(min=_TINY).log(), outer.clamp(min=_TINY).log(), is_right)

    def _split(self, point: np.ndarray) -> list[Tensor]:
        return [torch.from_numpy(part.copy()).requires_grad_() for part in np.split(point, [-self.n_seasonal])]

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        own, coefficients = self._split(point)
        total = self._intervals(own, self._expected(own, coefficients)[0]).log_probability.sum()
        return total.item(), torch.cat(torch.autograd.grad(total, [own, coefficients])).numpy()

    def information(self, point: np.ndarray) -> np.ndarray:
        """Fisher's information, as the outer product of the transitions' scores. Unlike the Hessian, it is positive
        and steady where the density is a needle."""
        own, coefficients = self._split(point)
        expected, kept = self._expected(own, coefficients)
        terms = self._intervals(own, expected).log_probability
        (slope,) = torch.autograd.grad(terms.sum(), expected, retain_graph=True)
        seasonal = slope[:, None] * (self._now - kept.detach()[:, None] * self._before)
        scores = torch.cat([tall_jacobian(terms, own), seasonal], 1)
        return (scores.T @ scores).numpy()

    def curvature(self, point: np.ndarray) -> np.ndarray:
        """Minus the Hessian."""
        leaf = torch.from_numpy(point.copy()).requires_grad_()
        own, coefficients = leaf[: -self.n_seasonal], leaf[-self.n_seasonal :]
        total = self._intervals(own, self._expected(own, coefficients)[0]).log_probability.sum()
        (gradient,) = torch.autograd.grad(total, leaf, create_graph=True)
        return -torch.stack([torch.autograd.grad(entry, leaf, retain_graph=True)[0] for entry in gradient]).numpy()

    @torch.no_grad()
    def normal_scores(self, point: np.ndarray) -> np.ndarray:
        """Normal quantiles of the probability integral, drawn evenly within each tick with a fixed seed."""
        own, coefficients = self._split(point)
        inside, beyond, is_right = (x.numpy() for x in self._intervals(own, self._expected(own, coefficients)[0]))
        share = np.random.default_rng(0).random(len(inside))
        scores = special.ndtri_exp(np.minimum(np.logaddexp(beyond, inside + np.log1p(-share)), -1e-16))
        return np.where(is_right, -scores, scores)


def least_squares_start(data: Observations, regressors: np.ndarray) -> tuple[Moments, np.ndarray]:
    """The moments and the seasonal coefficients of an autoregression."""
    values, dt = data.values(), data.steps[0]
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, values, rcond=None)
    if rank < regressors.shape[1] or len(data.ends) < 4 * rank:
        raise ValueError(
            f"{len(values)} prices cannot determine {regressors.shape[1]} seasonal terms. Lower yearly, or switch off "
            "trend, weekly or daily."
        )
    ends, usual = data.ends, data.rows == 0
    deviation = values - regressors @ coefficients
    if deviation.std() < 1e-9 * np.abs(values).max():
        raise ValueError("The trend and the season explain the prices exactly, so there is nothing random to fit.")
    now, before = deviation[ends[usual]], deviation[ends[usual] - 1]
    b = max(-math.log(np.clip(now @ before / (before @ before), 0.05, 1.0)) / dt, 0.1)
    kept = GaussianOU(b, 1.0).transition(0.0, data.steps.tolist()).decay.numpy()[data.rows]
    filtered, target = regressors[ends] - kept[:, None] * regressors[ends - 1], values[ends] - kept * values[ends - 1]
    coefficients = np.linalg.lstsq(filtered, target, rcond=None)[0]
    innovations = (target - filtered @ coefficients)[usual]
    return Moments(b, dt, *(float(stats.kstat(innovations, k)) for k in (2, 3, 4))), coefficients
