"""The sizes of the loadings, by the method of simulated moments.

Real factors are wild on the same days and calm on the rest. Independent ones with the same variances make the usual
day too rough, and a battery too rich. So a few sizes are fitted to the facts themselves. With a shape's loading split
into its mean over the day m, the rest smoothed over three hours s, and what then remains r, the new loading is

    (size.mean m + size.shape s + size.roughness r) exp(size.tilt z),

where z is the season's value in standard deviations from its mean, kept between -2 and 0. So the last term calms the
cheap hours, in which real prices stick near 0. The factors are drawn once, and each trial only weighs them again.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.coordinates import Coordinate, SearchBox
from torchfgmc.calibration.day_ahead.days import HOURS, KINDS, Days, Reader
from torchfgmc.calibration.day_ahead.parts import FIRST_STREAM, WARM_UP, DayAheadParts
from torchfgmc.calibration.history.facts import HOURLY, measured
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.optimise import Found, LeastSquares, maximise

LARGEST_SIZE = 1.5
_MATCHED = ["two_hour_spread", "hour", "quarter_hour", "day", "level", "same_hour_tomorrow", "negative"]
_VALUES = 10**6  # in all the paths
_SEED = 2**63  # not that of the replicas on which the fit is judged
_PULL = 0.5  # towards the principal components, in tolerances for each unit of a coordinate


def matched(parts: DayAheadParts, data: Observations) -> tuple[DayAheadParts, Found]:
    """With resized loadings, and the sizes. The spikes stay as they are."""
    read = Reader(data.prices.index, data.settings.calendar)
    factors = _factors(parts, read.days, int(np.clip(_VALUES // len(data.prices), 15, 99)))
    names = ["mean", "shape", "roughness", *["quarters"] * (parts.ramps is not None)]
    sizes = [Coordinate(name, 1.0, 0.3, LARGEST_SIZE) for name in names]
    box = SearchBox([*sizes, Coordinate("tilt", 0.0, 0.0, 0.7, by_ratio=False)])
    z = _season_scores(parts, read.days)

    def resized(point: np.ndarray) -> DayAheadParts:
        return parts._replace(loadings=_resized(parts, z, box.values(point)))

    def residuals(point: np.ndarray) -> np.ndarray:
        values = read(resized(point).values(read.days, *factors))
        facts = measured(data, data.link.unscaled(values)).filter(_MATCHED)
        history, model = facts.iloc[0], facts.iloc[1:].median()
        allowed = pd.Series({name: HOURLY[name].tolerance * history[name] + HOURLY[name].slack for name in facts})
        misses = ((model - history) / allowed).fillna(0.0).to_numpy()
        # A fact that is out of reach must not spoil the others.
        return np.append(np.arcsinh(misses), _PULL * (point - box.start))

    objective = LeastSquares(residuals, lambda point: box.jacobian(residuals, point, 0.02), floor=0.1)
    best = maximise(
        objective, box, negligible=0.1, most_evaluations=12, progress="sizes" if data.settings.progress else None
    )
    # The sizes get only a few steps, since their objective is noisy, so this search has failed only if it took none.
    converged = best.converged or bool((best.point != box.start).any())
    return resized(best.point), Found(pd.DataFrame({"estimate": best.values, "stderr": np.nan}), (), converged)


def _factors(parts: DayAheadParts, days: Days, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Paths of the slow factor and of the daily ones, as ``parts.values`` takes them."""
    times = (WARM_UP + DAY * days.numbers).tolist()
    paths = [
        one.simulate(times, n, _SEED, stream=FIRST_STREAM + i) - one.cumulant(1, times)
        for i, one in enumerate(parts.processes)
    ]
    slow = np.zeros((n, len(times))) if parts.level is None else parts.level.process.simulate(times, n, _SEED).numpy()
    return slow - parts.absorbed(days, slow), np.stack(paths, -1)


def _season_scores(parts: DayAheadParts, days: Days) -> np.ndarray:
    """``[12, kinds, slots]``: z."""
    means = pd.DataFrame(parts.mean(days)).groupby(KINDS * days.months + days.kinds).mean()
    values = means.to_numpy()
    scores = (means - values.mean()) / max(values.std(), math.ulp(1.0))
    return scores.reindex(range(12 * KINDS), fill_value=0.0).to_numpy().clip(-2, 0).reshape(12, KINDS, -1)


def _resized(parts: DayAheadParts, z: np.ndarray, sizes: Mapping[str, float]) -> np.ndarray:
    loadings = parts.loadings.copy()
    is_shape, is_quarter = (np.char.startswith(parts.names, role) for role in ("shape", "quarter"))
    mean = loadings[is_shape].mean(-1, keepdims=True)
    an_hour = loadings.shape[-1] // HOURS
    shape = loadings[is_shape] - mean
    padded = np.pad(shape, [(0, 0)] * 3 + [(an_hour, an_hour)], "symmetric")
    smooth = (padded[..., : -2 * an_hour] + 2 * shape + padded[..., 2 * an_hour :]) / 4
    resized = sizes["mean"] * mean + sizes["shape"] * smooth + sizes["roughness"] * (shape - smooth)
    loadings[is_shape] = resized * np.exp(sizes["tilt"] * z)
    loadings[is_quarter] *= sizes.get("quarters", 1.0)
    return loadings
