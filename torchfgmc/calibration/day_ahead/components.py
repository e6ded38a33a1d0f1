"""Independent daily factors, each with a shape within the day, a speed and tails of its own."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.coordinates import SearchBox
from torchfgmc.calibration.families import Moments, heavy_tailed_coordinates, process_at
from torchfgmc.calibration.mixtures import normal_mixture
from torchfgmc.calibration.optimise import Found, LogLikelihood, maximise
from torchfgmc.processes import GaussianOU, OUProcess

_MEMORIES = 0.05, 0.97  # the share of a factor that is left after a day
_MIXTURE = 24


class Component(NamedTuple):
    """A factor with a variance of 1 in the long run."""

    loading: np.ndarray  # [12, kinds, slots]
    process: OUProcess
    found: Found


def separate(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading principal components: ``[days, count]`` factors of variance 1, and ``[count, slots]`` shapes."""
    left, sizes, right = np.linalg.svd(values - values.mean(0), full_matrices=False)
    count = min(count, int((sizes > 1e-6 * sizes[0]).sum()))
    signs = np.sign(right[np.arange(count), np.abs(right[:count]).argmax(1)])
    root = math.sqrt(len(values))
    return left[:, :count] * signs * root, (sizes[:count] * signs)[:, None] * right[:count] / root


def speed_of(series: np.ndarray, numbers: np.ndarray) -> pd.DataFrame:
    """The ``estimate`` and ``stderr`` of b, from the autocorrelation of the days that follow each other."""
    now, before = _pairs(series, numbers)
    memory = float(np.clip(now @ before / (before @ before), *_MEMORIES))
    error = math.sqrt(before**2 @ (now - memory * before) ** 2) / (before @ before) / memory / DAY
    return pd.DataFrame(
        {"estimate": -math.log(memory) / DAY, "stderr": np.nan if memory in _MEMORIES else error}, ["b"]
    )


def _pairs(series: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    follows = np.flatnonzero(np.diff(numbers) == 1) + 1
    return series[follows], series[follows - 1]


def fit_component(series: np.ndarray, numbers: np.ndarray, loading: np.ndarray, family: Any, rate: float) -> Component:
    """The tails are the likeliest for a day's innovations, with a ``rate`` at least that at the largest loading."""
    speed = speed_of(series, numbers)
    now, before = _pairs(series, numbers)
    b = speed["estimate"].item()
    gaussian = GaussianOU(b, math.sqrt(2 * b))
    if family is GaussianOU:
        return Component(loading, gaussian, Found(speed))

    day = gaussian.transition(0.0, DAY)
    moves = now - day.decay.item() * before
    moves = (moves - moves.mean()) * day.cumulant(2).sqrt().item() / moves.std()
    moments = Moments(b, DAY, *(float(stats.kstat(moves, k)) for k in (2, 3, 4)))
    tails = heavy_tailed_coordinates(family, moments, 1.0, rate * np.abs(loading).max())[:-1]
    box = SearchBox([tails[0]._replace(name=one.name, start=one.start) for one in tails])  # a shape has both signs

    def process(point: np.ndarray) -> OUProcess:
        return _with_unit_variance(family, {"b": b, **box.values(point)})

    def terms(point: np.ndarray) -> np.ndarray:
        weights, means, variances = normal_mixture(_day_cumulants(process(point)), _MIXTURE).T
        return special.logsumexp(stats.norm.logpdf(moves[:, None], means, np.sqrt(variances)), 1, weights)

    best = maximise(LogLikelihood(terms, box), box, negligible=0.05, most_evaluations=40)
    found = best.found()
    return Component(loading, process(best.point), found._replace(parameters=pd.concat([speed, found.parameters])))


def _with_unit_variance(family: type[OUProcess], values: dict[str, float]) -> OUProcess:
    """In the long run. A skew adds to the variance that the coordinates state, so that is solved for."""

    def process(log_variance: float) -> OUProcess:
        return process_at(family, values | {"variance": 2 * values["b"] * math.exp(log_variance)})

    return process(optimize.newton(lambda x: math.log(process(x).cumulant(2, 100.0).item()), 0.0, x1=-0.1))


def _day_cumulants(process: OUProcess) -> np.ndarray:
    """The first four of a day's innovation less its mean."""
    day = process.transition(0.0, DAY)
    return np.array([0.0, *(day.cumulant(k).item() for k in (2, 3, 4))])
