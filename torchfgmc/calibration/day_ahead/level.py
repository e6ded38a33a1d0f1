"""The slow level under the daily means, which is what leaves next quarter's price uncertain."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.coordinates import Coordinate, SearchBox
from torchfgmc.calibration.optimise import LogLikelihood, Maximum, maximise
from torchfgmc.processes import GaussianOU

MOST_DAYS = 1100  # the latest; the cost is their cube
_SLOW_SPEEDS = 0.5, 4.0  # a year: half-lives from 17 months to 2
_PRIOR_WIDTH = 0.5  # in the log of sigma
_BLOCK, _MARGIN = 400, 200  # days
_FOR_EVER = 100.0  # years


class Level(NamedTuple):
    """A day's mean departure from the season is a slow OU factor plus a fast one, both taken as Gaussian here."""

    b: float
    sigma: float
    fast_b: float
    fast_sigma: float

    @property
    def process(self) -> GaussianOU:
        return GaussianOU(self.b, self.sigma)

    def covariances(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the slow factor and of the sum, between the days with those numbers."""
        lags = np.abs(numbers[:, None] - numbers)
        both = GaussianOU([self.b, self.fast_b], [self.sigma, self.fast_sigma])
        decays = both.transition(0.0, (DAY * np.arange(lags.max() + 1)).tolist()).decay
        slow, fast = (decays * both.cumulant(2, _FOR_EVER)).numpy().T
        return slow[lags], (slow + fast)[lags]

    def expected(self, numbers: np.ndarray, means: np.ndarray, with_hindsight: bool) -> np.ndarray:
        """The slow factor on each day, from the means so far or from all. Days that are far apart are left apart."""
        found = np.empty(len(means))
        for first in range(0, len(means), _BLOCK):
            near = slice(max(first - _MARGIN, 0), first + _BLOCK + _MARGIN * with_hindsight)
            slow, both = self.covariances(numbers[near])
            root = linalg.cholesky(both, lower=True)
            white = linalg.solve_triangular(root, np.column_stack([slow, means[near]]), lower=True)
            gains = white[:, :-1].T if with_hindsight else np.tril(white[:, :-1].T)
            found[first : first + _BLOCK] = (gains @ white[:, -1])[first - near.start :][:_BLOCK]
        return found


def fit_level(numbers: np.ndarray, means: np.ndarray, regressors: np.ndarray) -> Maximum:
    """By restricted likelihood, which allows for the slow moves that the season's ``regressors`` have absorbed.

    A year or two then say little of the slow factor's sigma, so it has a prior: that in a year the level moves by
    about as much as the daily means scatter.
    """
    latest = slice(-MOST_DAYS, None)
    columns = np.column_stack([linalg.orth(regressors[latest]), means[latest]])
    spread = means[latest].std()
    box = SearchBox(
        [
            Coordinate("slow.b", 2.0, *_SLOW_SPEEDS),
            Coordinate("slow.sigma", spread, spread / 20, 20 * spread),
            Coordinate("fast.b", 200.0, 30.0, 1000.0),
            Coordinate("fast.sigma", 20 * spread, spread / 10, 100 * spread),
        ]
    )

    def terms(point: np.ndarray) -> np.ndarray:
        level = Level(*box.values(point).values())
        root = linalg.cholesky(level.covariances(numbers[latest])[1], lower=True)
        white = linalg.solve_triangular(root, columns, lower=True)
        basis, upper = linalg.qr(white[:, :-1], mode="economic")
        left = white[:, -1] - basis @ (basis.T @ white[:, -1])
        absorbed = np.log(np.abs(np.diag(upper))).sum() / len(left)
        prior = -((math.log(level.sigma / spread) / _PRIOR_WIDTH) ** 2) / 2
        return np.append(-(left**2) / 2 - np.log(np.diag(root)) - absorbed, prior)

    return maximise(LogLikelihood(terms, box), box, negligible=0.05, most_evaluations=30)
