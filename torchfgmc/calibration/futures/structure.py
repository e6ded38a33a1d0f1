"""The coordinates of the model of the curve, and the moments that it implies."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg
from torch.distributions.transforms import CorrCholeskyTransform

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.coordinates import Coordinate, SearchBox, yearly_wave
from torchfgmc.calibration.futures.moves import MoveMoments, NearbyMoves
from torchfgmc.processes import GaussianOU, OUProcess

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_SLOWEST = 0.05
FASTEST = 40.0
_LARGEST_CORRELATION = 0.8  # beyond it, two factors with huge volatilities can cancel


class CurveParts(NamedTuple):
    speeds: np.ndarray  # [factors], the slowest first
    sigmas: np.ndarray
    correlation: np.ndarray  # [factors, factors]
    loadings: np.ndarray  # [factors, 12], by month of delivery
    activity: np.ndarray  # [factors, 12], by month of trade

    def select(self, factors: slice) -> "CurveParts":
        speeds, sigmas, correlation, loadings, activity = (part[factors] for part in self)
        return CurveParts(speeds, sigmas, correlation[:, factors], loadings, activity)

    def beside(self, other: "CurveParts | None") -> "CurveParts":
        """With some independent factors after its own."""
        if other is None:
            return self
        return CurveParts(
            np.r_[self.speeds, other.speeds],
            np.r_[self.sigmas, other.sigmas],
            linalg.block_diag(self.correlation, other.correlation),
            np.vstack([self.loadings, other.loadings]),
            np.vstack([self.activity, other.activity]),
        )

    def activity_of(self, moves: NearbyMoves) -> np.ndarray:
        """``[moves, factors]``."""
        return self.activity.T[moves.dates[:-1].month - 1]

    def exposures(self, moves: NearbyMoves) -> np.ndarray:
        """``[moves, nearbys, factors]``: of each move, to each factor's innovation at a sigma of 1."""
        lags = (DAY * np.arange(moves.ends.max())).tolist()
        decays = GaussianOU(self.speeds.tolist(), 1.0).transition(0.0, lags).decay.numpy()
        sums = np.vstack([0 * decays[:1], decays.cumsum(0)])
        pieces = (sums[moves.ends] - sums[moves.starts]) * self.loadings.T[moves.months]
        return pieces.sum(2) * (moves.is_seen / (moves.ends - moves.starts).sum(2))[..., None]

    def moments(self, moves: NearbyMoves, kept: np.ndarray) -> MoveMoments:
        """Expected, over the ``kept`` moves."""
        lengths, which = np.unique(moves.days, return_inverse=True)
        pairs = GaussianOU((self.speeds[:, None] + self.speeds) / 2, 1.0).transition(0.0, (DAY * lengths).tolist())
        covariances = pairs.cumulant(2).numpy() * self.correlation * np.outer(self.sigmas, self.sigmas)
        exposures = self.exposures(moves) * (kept[:, None] * np.sqrt(self.activity_of(moves)))[:, None]
        weighted = exposures @ covariances[which]
        return MoveMoments(np.tensordot(weighted, exposures, ((0, 2), (0, 2))), (weighted * exposures).sum(2))


class CurveStructure(NamedTuple):
    """The Gaussian factors are correlated. With a season, all but the slowest share loadings and an activity."""

    families: Sequence[type[OUProcess]]
    has_season: bool
    fastest: float = FASTEST

    @property
    def gaussian(self) -> list[int]:
        return [i for i, family in enumerate(self.families) if family is GaussianOU]

    def box(self, volatility: float) -> SearchBox:
        coordinates, count = [], len(self.families)
        for i, speed in enumerate([0.1, *np.geomspace(1.5, 8.0, count - 1)]):
            coordinates += [
                Coordinate(f"factor{i}.b", speed, _SLOWEST, self.fastest)
                if i
                else Coordinate("factor0.b", speed, 0.0, 5.0, False),
                Coordinate(f"factor{i}.sigma", volatility / count**0.5, volatility / 1000, 10 * volatility),
            ]
        for i, j in self._pairs():
            coordinates.append(Coordinate(f"partial{i}{j}", 0.0, -_LARGEST_CORRELATION, _LARGEST_CORRELATION, False))
        if self.has_season:  # December's makes their product 1
            coordinates += [Coordinate(month, 1.0, 0.1, 10.0) for month in MONTHS[:-1]]
            coordinates += [Coordinate(f"activity.{wave}", 0.0, -1.5, 1.5, False) for wave in ("cos", "sin")]
        return SearchBox(coordinates)

    def _pairs(self) -> list[tuple[int, int]]:
        return sorted(combinations(self.gaussian, 2), key=lambda pair: pair[::-1])

    def parts(self, values: Mapping[str, float]) -> CurveParts:
        count = len(self.families)
        speeds, sigmas = (np.array([values[f"factor{i}.{name}"] for i in range(count)]) for name in ("b", "sigma"))
        correlation, (loadings, activity) = np.eye(count), np.ones((2, count, 12))
        if partials := [values[f"partial{i}{j}"] for i, j in self._pairs()]:
            root = CorrCholeskyTransform()(torch.from_numpy(np.arctanh(partials))).numpy()
            correlation[np.ix_(self.gaussian, self.gaussian)] = (root @ root.T).clip(-1, 1)
        if self.has_season:
            free = [values[month] for month in MONTHS[:-1]]
            loadings[min(1, count - 1) :] = np.append(free, 1 / np.prod(free))
            activity[min(1, count - 1) :] = yearly_wave(values["activity.cos"], values["activity.sin"])
        return CurveParts(speeds, sigmas, correlation, loadings, activity)

    def parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        """As they are reported."""
        parts = self.parts(values)
        found = {name: value for name, value in values.items() if name.startswith(("factor", "activity"))}
        found |= {f"correlation{i}{j}": parts.correlation[i, j] for i, j in self._pairs()}
        months = zip(MONTHS, parts.loadings[-1], strict=True) if self.has_season else ()
        return found | {f"loading.{month}": value for month, value in months}
