"""The sizes of the loadings, by the method of simulated moments.

Real factors are wild on the same days and calm on the rest. Independent ones with the same variances make the usual
day too rough, and a battery too rich. So a few sizes are fitted to the facts themselves.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchfgmc.calibration.coordinates import Box, Coordinate
from torchfgmc.calibration.day_ahead.days import HOURS, KINDS, Days
from torchfgmc.calibration.day_ahead.estimate import Estimate, Reader
from torchfgmc.calibration.history.facts import HOURLY, measured
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.settings import FitSettings
from torchfgmc.calibration.optimise import LeastSquares, maximise

LARGEST_SIZE = 1.5
_MATCHED = ["two_hour_spread", "hour", "quarter_hour", "day", "level", "same_hour_tomorrow", "negative"]
_VALUES = 10**6  # in all the paths
_SEED = 2**63  # not that of the replicas on which the fit is judged
_PULL = 0.5  # towards the principal components, in tolerances for each unit of a coordinate


def matched(estimate: Estimate, data: Observations, settings: FitSettings) -> tuple[Estimate, dict[str, float]]:
    """The estimate with resized loadings, and the sizes. The spikes stay as they are."""
    read = Reader(data.prices.index, settings.calendar)
    draws = estimate.draws(read.days, int(np.clip(_VALUES // len(data.prices), 15, 99)), _SEED)
    names = ["mean", "shape", "roughness", *["quarters"] * (estimate.ramps is not None)]
    sizes = [Coordinate(name, 1.0, 0.3, LARGEST_SIZE) for name in names]
    box = Box([*sizes, Coordinate("tilt", 0.0, 0.0, 0.7, is_log=False)])
    dearness = _dearness(estimate, read.days)

    def resized(point: np.ndarray) -> Estimate:
        return estimate._replace(loadings=_resized(estimate, dearness, box.values(point)))

    def residuals(point: np.ndarray) -> np.ndarray:
        values = read(resized(point).values(read.days, draws))
        facts = measured(data, np.exp(values) if data.form == "log" else values).filter(_MATCHED)
        history, model = facts.iloc[0], facts.iloc[1:].median()
        allowed = pd.Series({name: HOURLY[name].tolerance * history[name] + HOURLY[name].slack for name in facts})
        misses = ((model - history) / allowed).fillna(0.0).to_numpy()
        # A fact that is out of reach must not spoil the others.
        return np.append(np.arcsinh(misses), _PULL * (point - box.start))

    objective = LeastSquares(residuals, lambda point: box.jacobian(residuals, point, 0.02), floor=0.1)
    best = maximise(
        objective, box, negligible=0.1, most_evaluations=12, progress="sizes" if settings.progress else None
    )
    return resized(best.point), best.values


def _dearness(estimate: Estimate, days: Days) -> np.ndarray:
    """``[12, kinds, slots]``: the season's value in standard deviations from its mean."""
    means = pd.DataFrame(estimate.mean(days)).groupby(KINDS * days.months + days.kinds).mean()
    values = means.to_numpy()
    scores = (means - values.mean()) / max(values.std(), math.ulp(1.0))
    return scores.reindex(range(12 * KINDS), fill_value=0.0).to_numpy().clip(-2, 0).reshape(12, KINDS, -1)


def _resized(estimate: Estimate, dearness: np.ndarray, sizes: Mapping[str, float]) -> np.ndarray:
    """The tilt calms the cheap hours, where real prices stick near 0."""
    loadings = estimate.loadings.copy()
    is_shape, is_quarter = (np.char.startswith(estimate.names, role) for role in ("shape", "quarter"))
    mean = loadings[is_shape].mean(-1, keepdims=True)
    an_hour = loadings.shape[-1] // HOURS
    shape = loadings[is_shape] - mean
    padded = np.pad(shape, [(0, 0)] * 3 + [(an_hour, an_hour)], "symmetric")
    smooth = (padded[..., : -2 * an_hour] + 2 * shape + padded[..., 2 * an_hour :]) / 4
    resized = sizes["mean"] * mean + sizes["shape"] * smooth + sizes["roughness"] * (shape - smooth)
    loadings[is_shape] = resized * np.exp(sizes["tilt"] * dearness)
    loadings[is_quarter] *= sizes.get("quarters", 1.0)
    return loadings
