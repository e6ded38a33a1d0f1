"""The principal components of the days' departures from their seasons, each an OU factor that all the series share."""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.families import Moments, heavy_tailed_coordinates, process_at
from torchfgmc.processes import OUNTS, GaussianOU, OUProcess

_MEMORIES = 0.05, 0.97  # the share of a factor that is left after a day
_MOST_RESTORED = 1.3  # by how much a column's loadings may grow, to make up for the components that were left out
_HEAVY_FROM = 4.0  # standard errors of excess kurtosis
_MOST_KURTOSIS = 30.0


class Weather(NamedTuple):
    """The departures are ``factors @ shapes``."""

    processes: list[OUProcess]
    shapes: np.ndarray  # [factors, columns]
    speed_errors: np.ndarray

    def state(self, departures: np.ndarray) -> np.ndarray:
        """The likeliest factors on one day, from the columns that it has."""
        seen = ~np.isnan(departures)
        variances = np.array([process.cumulant(2, 100.0).item() for process in self.processes])
        shapes = self.shapes[:, seen]
        return np.linalg.solve(shapes @ shapes.T + np.diag(0.02 / variances), shapes @ departures[seen])


def fit_weather(departures: np.ndarray, weights: np.ndarray, count: int) -> Weather:
    """From ``[days, columns]`` with gaps. Each pair of columns is compared on the days that both have."""
    covariance = _products(departures, departures, weights)
    sizes, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariance))
    count = min(count, int((sizes > 1e-6 * sizes[0]).sum()))
    vectors = vectors[:, :count] * np.sign(vectors[np.abs(vectors[:, :count]).argmax(0), np.arange(count)])
    sizes = sizes[:count]
    lagged = _products(departures[1:], departures[:-1], weights[1:])
    memories = np.clip(np.einsum("ik,ij,jk->k", vectors, lagged, vectors) / sizes, *_MEMORIES)

    factors = departures @ vectors / np.sqrt(sizes)
    innovations = factors[1:] - memories * factors[:-1]
    innovations = innovations[~np.isnan(innovations[:, 0])]
    processes = [_factor(memory, moves) for memory, moves in zip(memories, innovations.T, strict=True)]
    deviations = np.array([process.cumulant(2, 100.0).sqrt().item() for process in processes])
    shapes = (vectors * np.sqrt(sizes)).T
    restored = np.sqrt(covariance.diagonal() / (shapes**2).sum(0).clip(min=1e-12)).clip(max=_MOST_RESTORED)
    errors = np.sqrt((1 - memories**2) / weights.sum()) / memories / DAY
    return Weather(processes, shapes * restored / deviations[:, None], errors)


def _products(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = (np.nan_to_num(x).T * weights) @ np.nan_to_num(y)
    return sums / ((~np.isnan(x).T * weights) @ ~np.isnan(y)).clip(min=1e-9)


def _factor(memory: float, innovations: np.ndarray) -> OUProcess:
    """With a variance of about 1, and the skew and the kurtosis of a day's innovations."""
    b = -math.log(memory) / DAY
    if len(innovations) < 30 or stats.kurtosis(innovations) < _HEAVY_FROM * math.sqrt(24 / len(innovations)):
        return GaussianOU(b, math.sqrt(2 * b))
    variance = 1 - memory**2
    third = stats.skew(innovations) * variance**1.5
    fourth = min(stats.kurtosis(innovations), _MOST_KURTOSIS) * variance**2
    starts = heavy_tailed_coordinates(OUNTS, Moments(b, DAY, variance, third, fourth), 1.0, 0.0)
    return process_at(OUNTS, {"b": b} | {one.name: one.start for one in starts})
