"""Fitting one OU factor and a season to a price history."""

from typing import Any

import numpy as np
import pandas as pd

from torchfgmc.calibration.coordinates import Box, Coordinate
from torchfgmc.calibration.families import coordinates, parameters
from torchfgmc.calibration.history.autoregression import autoregression, least_squares_season
from torchfgmc.calibration.history.diagnostics import bound_notes, doubts
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.seasonality import Seasonality
from torchfgmc.calibration.history.settings import FitSettings
from torchfgmc.calibration.one_factor.forecast import model_from
from torchfgmc.calibration.one_factor.likelihood import Likelihood
from torchfgmc.calibration.one_factor.result import OneFactorFit
from torchfgmc.calibration.optimise import NEGLIGIBLE_GAIN, maximise
from torchfgmc.processes import GaussianOU, OUProcess


def fit_one_factor(data: Observations, family: type[OUProcess], settings: FitSettings) -> OneFactorFit:
    season = Seasonality(data, settings)
    gaussian = _fit(data, season, GaussianOU, settings)
    return gaussian if family is GaussianOU else _fit(data, season, family, settings, gaussian)


def _fit(
    data: Observations, season: Seasonality, family: Any, settings: FitSettings, gaussian: OneFactorFit | None = None
) -> OneFactorFit:
    min_tail_rate = settings.min_tail_rate if data.form == "log" else 0.0
    regressors = season.regressors(data.prices.index)
    on_levels = least_squares_season(data, regressors.to_numpy())
    # From hour to hour, a weekday's level shows only in the jump at midnight, so the likelihood would lose the week.
    known = regressors.to_numpy() @ on_levels if data.is_intraday else np.zeros(len(regressors))
    free = regressors[["level"]] if data.is_intraday else regressors
    moments, first = autoregression(data, known, free)
    own = coordinates(family, moments, min_tail_rate)
    box = Box([*own, *(Coordinate.within(f"season{i}", start) for i, start in enumerate(first["estimate"]))])
    likelihood = Likelihood(data, known, free.to_numpy(), family, own)
    best = maximise(
        likelihood, box, negligible=NEGLIGIBLE_GAIN / 10, progress=family.__name__ if settings.progress else None
    )
    # Under heavy tails the Gaussian's Hessian alone would make its errors too small: use White's sandwich.
    spread = likelihood.scores(best.point) if family is GaussianOU else None
    covariance = best.covariance(None if spread is None else spread.T @ spread)

    estimates = box.estimates(
        best.point, covariance, lambda values: {k: v.item() for k, v in parameters(family, values).items()}
    )
    process = family(**estimates["estimate"].to_dict())
    if gaussian is not None:
        # A heavy-tailed likelihood makes its season follow the typical move. Where skew changes with the season, that
        # is far from the mean price, which a forward curve must be and which least squares finds under any law.
        seasonal = gaussian.seasonality
    elif data.is_intraday:
        errors = _weekly_errors(regressors, data.values() - known)
        seasonal = pd.DataFrame({"estimate": on_levels, "stderr": errors}, regressors.columns)
    else:
        errors = np.sqrt(np.diag(covariance))[len(own) :]
        seasonal = pd.DataFrame({"estimate": best.point[len(own) :], "stderr": errors}, regressors.columns)
    level = regressors @ seasonal["estimate"]
    ahead = season.regressors(settings.curve_dates(data.prices.index[-1], data.period)) @ seasonal["estimate"]
    scores = pd.Series(likelihood.normal_scores(best.point), data.prices.index[data.ends])
    notes = [*data.notes, *bound_notes(best, min_tail_rate), *doubts(scores)]
    if process.b.item() * data.years[-1] < 10:
        notes.append("The history spans few half-lives, so b, the level and the far forward curve are poorly known.")
    return OneFactorFit(
        model=model_from(data, process, ahead, level.iloc[-1], settings),
        parameters=estimates,
        seasonality=seasonal,
        prices=data.prices,
        seasonal_curve=np.exp(level) if data.form == "log" else level,
        normal_scores=scores,
        log_likelihood=best.value,
        tick=data.tick,
        on_bound=box.on_bound(best.point),
        converged=best.converged,
        notes=notes,
        data=data,
        settings=settings,
        season=season,
        gaussian=gaussian,
    )


def _weekly_errors(regressors: pd.DataFrame, residuals: np.ndarray) -> np.ndarray:
    """Standard errors of least squares that allow for any dependence within a week, or a day if there are few."""
    days = (regressors.index - regressors.index[0]).days
    scores = regressors.mul(residuals, axis=0).groupby(days // 7 if days[-1] >= 70 else days).sum().to_numpy()
    influence = np.linalg.solve(regressors.T @ regressors, scores.T)
    return np.sqrt((influence**2).sum(1))
