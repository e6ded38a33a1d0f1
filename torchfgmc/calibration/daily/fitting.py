"""The search for the daily model, and the choice of its parts."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from torchfgmc.calibration.daily.estimate import DailyEstimate
from torchfgmc.calibration.daily.filtering import Filter
from torchfgmc.calibration.daily.structure import DailyStructure
from torchfgmc.calibration.history.diagnostics import bound_notes
from torchfgmc.calibration.history.estimate import Estimated
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.seasonality import Seasonality, autoregression
from torchfgmc.calibration.optimise import LogLikelihood, Maximum, maximise
from torchfgmc.processes import OUNTS, GaussianOU, OUProcess

_REGIMES = 5
_NEGLIGIBLE_GAIN = 0.1
_FEWEST_FOR_REGIMES = 200


def fit_daily(data: Observations, families: Sequence[type[OUProcess]] | None, has_futures: bool = False) -> Estimated:
    """Without ``families``, a Gaussian level and OU-NTS spikes. Each further part must earn its place."""
    if families is not None and len(families) not in (1, 2):
        raise ValueError(
            f"A fit to daily prices takes one factor, or a slow and a fast one, but got {len(families)}. To fit more, "
            "use calibrate_to_futures."
        )
    season = Seasonality(data, data.settings._replace(trend=bool(data.settings.trend)))
    regressors = season.regressors(data.prices.index)
    moments, seasonal = autoregression(data, np.zeros(len(regressors)), regressors)
    coefficients = _shrunk(seasonal)
    prices = Filter(data, (regressors @ coefficients).to_numpy())
    min_tail_rate = data.link.least_tail_rate(data.settings.min_tail_rate)

    def search(structure: DailyStructure, start: Maximum | None = None) -> Maximum:
        box = structure.box(moments, prices.values.mean(), prices.values.std(), min_tail_rate)
        box = box if start is None else box.starting_at(start.values)
        likelihood = LogLikelihood(lambda point: prices(structure.parts(box.values(point))).log_probabilities, box)
        name = f"{structure.n_regimes} regimes" if data.settings.progress else None
        return maximise(likelihood, box, negligible=_NEGLIGIBLE_GAIN, most_evaluations=50, progress=name)

    def enlarged(bar: float, **parts: Any) -> tuple[DailyStructure, Maximum]:
        """With those parts, if each new parameter adds more than ``bar`` to the log-likelihood."""
        larger = structure._replace(**parts)
        found = search(larger, best)
        is_better = found.value - best.value > bar * (len(found.point) - len(best.point))
        return (larger, found) if is_better else (structure, best)

    has_weekend = data.steps[0] < 1.5 / 365
    structure = DailyStructure(families or [GaussianOU, OUNTS], 1, False, has_weekend, has_futures)
    best = search(structure)
    bic = math.log(len(data.prices)) / 2
    if len(data.prices) >= _FEWEST_FOR_REGIMES:
        structure, best = enlarged(bic, n_regimes=_REGIMES)
    # Regimes can stand in for a season from one day to the next, but not a year ahead, so its bar is the lower AIC.
    if data.years[-1] > 1.95 and data.settings.yearly != 0:
        structure, best = enlarged(1.0, has_season=True)
    if families is None and structure.n_regimes > 1:
        structure, best = enlarged(bic, families=[OUNTS, OUNTS])
    estimate = DailyEstimate(structure.parts(best.values), season, coefficients)
    seasonal = seasonal.assign(estimate=coefficients).drop("level")
    notes = bound_notes(best, min_tail_rate)
    if has_futures:  # which take the moves that are slower
        notes = [note for note in notes if not note.startswith("fast.b ended on its lower")]
    return Estimated(estimate, best.found(), seasonal, notes)


def _shrunk(seasonal: pd.DataFrame) -> pd.Series:
    """Without the level, which the filter fits, and with James and Stein's shrinkage of the year and the week.

    A slow level leaves a few years with little to say of the season, which would otherwise be mostly noise.
    """
    coefficients = seasonal["estimate"].copy()
    names = seasonal.index
    coefficients["level"] = 0.0
    for block in names.str.match("cos|sin"), names.str.endswith("day"):
        signal = ((seasonal["estimate"] / seasonal["stderr"])[block] ** 2).sum()
        coefficients[block] *= max(1 - block.sum() / max(signal, 1e-300), 0.0)
    return coefficients
