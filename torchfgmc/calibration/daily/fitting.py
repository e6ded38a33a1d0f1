"""The search for the daily model, and the choice of its parts."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchfgmc.calibration.daily.filtering import Filter
from torchfgmc.calibration.daily.result import DailyFit, Estimate
from torchfgmc.calibration.daily.structure import Structure
from torchfgmc.calibration.history.autoregression import autoregression
from torchfgmc.calibration.history.diagnostics import bound_notes
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.seasonality import Seasonality
from torchfgmc.calibration.history.settings import FitSettings
from torchfgmc.calibration.optimise import LogLikelihood, Maximum, maximise
from torchfgmc.processes import OUNTS, GaussianOU, OUProcess

_REGIMES = 5
_NEGLIGIBLE_GAIN = 0.1
_FEWEST_FOR_REGIMES = 200


def fit_daily(data: Observations, families: Sequence[type[OUProcess]] | None, settings: FitSettings) -> DailyFit:
    """Without ``families``, a Gaussian level and OU-NTS spikes. Each further part must earn its place."""
    if families is not None and len(families) not in (1, 2):
        raise ValueError(
            f"A fit to daily prices takes one factor, or a slow and a fast one, but got {len(families)}. To fit more, "
            "use calibrate_to_futures."
        )
    season = Seasonality(data, settings._replace(trend=bool(settings.trend)))
    regressors = season.regressors(data.prices.index)
    moments, seasonal = autoregression(data, np.zeros(len(regressors)), regressors)
    coefficients = _shrunk(seasonal)
    prices = Filter(data, (regressors @ coefficients).to_numpy(), settings.calendar)
    min_tail_rate = settings.min_tail_rate if data.form == "log" else 0.0

    def search(structure: Structure, start: Maximum | None = None) -> Maximum:
        box = structure.box(moments, prices.values.mean(), prices.values.std(), min_tail_rate)
        box = box if start is None else box.starting_at(start.values)
        likelihood = LogLikelihood(lambda point: prices(structure.parts(box.values(point))).log_probabilities, box)
        name = f"{structure.n_regimes} regimes" if settings.progress else None
        return maximise(likelihood, box, negligible=_NEGLIGIBLE_GAIN, most_evaluations=50, progress=name)

    structure = Structure(families or [GaussianOU, OUNTS], 1, has_season=False, has_weekend=data.steps[0] < 1.5 / 365)
    best = search(structure)
    if len(data.prices) >= _FEWEST_FOR_REGIMES:
        larger = structure._replace(n_regimes=_REGIMES)
        if _gain_a_parameter(found := search(larger, best), best) > math.log(len(data.prices)) / 2:  # BIC
            structure, best = larger, found
    # Regimes can stand in for a season from one day to the next, but not a year ahead, so its bar is the lower AIC.
    if data.years[-1] > 1.95 and settings.yearly != 0:
        larger = structure._replace(has_season=True)
        if _gain_a_parameter(found := search(larger, best), best) > 1:
            structure, best = larger, found
    if families is None and structure.n_regimes > 1:
        larger = structure._replace(families=[OUNTS, OUNTS])
        if _gain_a_parameter(found := search(larger, best), best) > math.log(len(data.prices)) / 2:
            structure, best = larger, found

    estimate = Estimate(structure.parts(best.values), season, coefficients)
    return DailyFit(
        parameters=best.box.estimates(best.point, best.covariance()),
        seasonality=seasonal.assign(estimate=coefficients).drop("level"),
        tick=data.tick,
        on_bound=best.box.on_bound(best.point),
        converged=best.converged,
        notes=[*data.notes, *bound_notes(best, min_tail_rate)],
        settings=settings,
        estimate=estimate,
        **estimate.filtered(data, settings),
    )


def _gain_a_parameter(larger: Maximum, smaller: Maximum) -> float:
    return (larger.value - smaller.value) / (len(larger.point) - len(smaller.point))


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
