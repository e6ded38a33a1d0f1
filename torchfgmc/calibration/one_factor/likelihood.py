"""The probability of each price's tick, given the price before it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from torchfgmc.calibration.coordinates import Coordinate
from torchfgmc.calibration.families import parameters
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.optimise import Slope
from torchfgmc.processes import GaussianOU, OUProcess

_TINY = 1e-300


class Intervals(NamedTuple):
    """Each is measured from its nearer tail, where the digits are."""

    log_probability: Tensor
    log_beyond: Tensor
    is_right: Tensor


def _intervals(process: OUProcess, steps: Tensor, rows: Tensor, surprise: Tensor) -> Intervals:
    """From ``[2, transitions]``: how far the two edges of each tick are from the conditional mean."""
    if isinstance(process, GaussianOU):
        # Real prices move by tens of standard deviations, far past the end of any table.
        scores = surprise / process.cumulant(2, steps).sqrt()[rows]
        is_right = scores.sum(0) > 0
        outer, inner = torch.special.log_ndtr(torch.where(is_right, -scores.flip(0), scores))
        return Intervals(inner + torch.log(-torch.expm1(outer - inner)), outer, is_right)
    z = process.innovation(steps)
    cdf, sf, _ = (part.reshape(2, -1) for part in z.probabilities((surprise + z.mean[rows]).flatten(), rows.repeat(2)))
    is_right = cdf[0] > sf[1]
    outer, inner = torch.where(is_right, sf.flip(0), cdf)
    return Intervals((inner - outer).clamp(min=_TINY).log(), outer.clamp(min=_TINY).log(), is_right)


def _edges(data: Observations) -> Tensor:
    return torch.from_numpy(np.stack([data.values(-1)[data.ends], data.values(1)[data.ends]]))


def transition_scores(data: Observations, process: OUProcess, level: np.ndarray) -> tuple[pd.Series, float]:
    """The normal scores and the log-likelihood of a history, about a season with that ``level`` at each price."""
    steps = torch.from_numpy(data.steps.copy())
    rows = torch.from_numpy(data.rows)
    kept = process.transition(0.0, steps).decay[rows].numpy()
    expected = level[data.ends] + kept * (data.values() - level)[data.ends - 1]
    intervals = _intervals(process, steps, rows, _edges(data) - torch.from_numpy(expected))
    inside, beyond, is_right = (part.detach().numpy() for part in intervals)
    share = np.random.default_rng(0).random(len(inside))  # the probability integral is drawn evenly within each tick
    scores = special.ndtri_exp(np.minimum(np.logaddexp(beyond, inside + np.log1p(-share)), -1e-16))
    return pd.Series(np.where(is_right, -scores, scores), data.prices.index[data.ends]), float(inside.sum())


class Likelihood:
    """The value is ``known``, plus a season, plus an OU process less its mean.

    A point holds the family's coordinates, and then the season's coefficients.
    """

    def __init__(
        self,
        data: Observations,
        known: np.ndarray,
        regressors: np.ndarray,
        family: type[OUProcess],
        own: list[Coordinate],
    ) -> None:
        self.family, self._own = family, own
        self._steps = torch.from_numpy(data.steps.copy())
        self._rows = torch.from_numpy(data.rows)
        self._edges = _edges(data) - torch.from_numpy(known[data.ends])
        self._previous = torch.from_numpy((data.values() - known)[data.ends - 1])
        self._now, self._before = (torch.from_numpy(regressors[data.ends - lag]) for lag in (0, 1))

    def _expected(self, own: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's conditional mean, and the share of the last deviation that it keeps."""
        kept = GaussianOU(own[0].exp(), 1.0).step_decay(self._steps)[self._rows]
        return self._now @ coefficients + kept * (self._previous - self._before @ coefficients), kept

    def _intervals(self, own: Tensor, expected: Tensor) -> Intervals:
        values = {one.name: x.exp() if one.by_ratio else x for one, x in zip(self._own, own, strict=True)}
        process = self.family(**parameters(self.family, values))  # type: ignore[arg-type]
        return _intervals(process, self._steps, self._rows, self._edges - expected)

    def _total(self, point: Tensor) -> Tensor:
        own, coefficients = point.tensor_split([len(self._own)])
        return self._intervals(own, self._expected(own, coefficients)[0]).log_probability.sum()

    def value(self, point: np.ndarray) -> float:
        return self._total(torch.from_numpy(point)).item()

    def scores(self, point: np.ndarray) -> np.ndarray:
        """``[transitions, coordinates]``: the gradient of each one's log-probability."""
        own, coefficients = (
            torch.from_numpy(part.copy()).requires_grad_() for part in np.split(point, [len(self._own)])
        )
        expected, kept = self._expected(own, coefficients)
        terms = self._intervals(own, expected).log_probability
        (slope,) = torch.autograd.grad(terms.sum(), expected, retain_graph=True)
        seasonal = slope[:, None] * (self._now - kept.detach()[:, None] * self._before)
        return torch.cat([_tall_jacobian(terms, own), seasonal], 1).numpy()

    def slope(self, point: np.ndarray) -> Slope:
        """The outer product of the scores is steady where the density is a needle, unlike the Hessian.

        For the Gaussian it is far too large if the tails are heavy, and there the Hessian is used.
        """
        scores = self.scores(point)
        return Slope(scores.sum(0), self._curvature(point) if self.family is GaussianOU else scores.T @ scores)

    def _curvature(self, point: np.ndarray) -> np.ndarray:
        """Minus the Hessian, with any negative eigenvalue turned round."""
        hessian = torch.autograd.functional.hessian(self._total, torch.from_numpy(point))
        values, vectors = np.linalg.eigh(-hessian.numpy())
        return vectors * np.abs(values) @ vectors.T


def _tall_jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    """``[outputs, inputs]`` in one pass an input: a backward pass is linear in its seed, so differentiate that."""
    seed = torch.zeros_like(outputs, requires_grad=True)
    (pulled,) = torch.autograd.grad(outputs, inputs, seed, create_graph=True)
    return torch.stack([torch.autograd.grad(entry, seed, retain_graph=True)[0] for entry in pulled], 1)
