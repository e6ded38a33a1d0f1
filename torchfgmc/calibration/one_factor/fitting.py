"""Fitting one OU factor and a season to a price history."""

from typing import NamedTuple

import pandas as pd

from torchfgmc.calibration.coordinates import Coordinate, SearchBox
from torchfgmc.calibration.families import coordinates, parameters
from torchfgmc.calibration.history.diagnostics import bound_notes, doubts
from torchfgmc.calibration.history.estimate import Estimated
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.history.seasonality import Seasonality, autoregression, least_squares, season_table
from torchfgmc.calibration.one_factor.estimate import OneFactorEstimate
from torchfgmc.calibration.one_factor.guarded_mean import GuardedMean
from torchfgmc.calibration.one_factor.likelihood import Likelihood, transition_scores
from torchfgmc.calibration.optimise import NEGLIGIBLE_GAIN, Found, Maximum, maximise
from torchfgmc.processes import GaussianOU, OUProcess


class _Search(NamedTuple):
    best: Maximum
    found: Found
    process: OUProcess
    seasonality: pd.DataFrame
    normal_scores: pd.Series


def fit_one_factor(data: Observations, family: type[OUProcess]) -> Estimated:
    season = Seasonality(data, data.settings)
    regressors = season.regressors(data.prices.index)
    # From hour to hour, a weekday's level shows only in the jump at midnight, so the likelihood would lose the week.
    known = regressors.to_numpy() @ least_squares(regressors.to_numpy(), data.values())[0] * data.is_intraday
    free = regressors[["level"]] if data.is_intraday else regressors
    min_tail_rate = data.link.least_tail_rate(data.settings.min_tail_rate)
    moments, first = autoregression(data, known, free)

    def search(kind: type[OUProcess]) -> _Search:
        own = coordinates(kind, moments, min_tail_rate)
        box = SearchBox([*own, *(Coordinate.within(name, start) for name, start in first["estimate"].items())])
        likelihood = Likelihood(data, known, free.to_numpy(), kind, own)
        name = kind.__name__ if data.settings.progress else None
        best = maximise(likelihood, box, negligible=NEGLIGIBLE_GAIN / 10, progress=name)
        # Under heavy tails the Gaussian's Hessian alone would make its errors too small: use White's sandwich.
        scores = likelihood.scores(best.point) if kind is GaussianOU else None
        spread = None if scores is None else scores.T @ scores
        found = best.found(spread, lambda values: {k: v.item() for k, v in parameters(kind, values).items()})
        process = kind(**found.parameters["estimate"].to_dict())
        seasonal = best.found(spread).parameters.loc[free.columns]
        residuals = transition_scores(data, process, known + (free @ seasonal["estimate"]).to_numpy())[0]
        return _Search(best, found, process, seasonal, residuals)

    gaussian = search(GaussianOU)
    best, found, process, _, scores = gaussian if family is GaussianOU else search(family)
    # A heavy-tailed likelihood makes its season follow the typical move. Where skew changes with the season, that is
    # far from the mean price, which a forward curve must be and which least squares finds under any law.
    seasonal = gaussian.seasonality
    if data.is_intraday:
        days = (regressors.index - regressors.index[0]).days.to_numpy()
        seasonal = season_table(regressors, data.values(), days // 7 if days[-1] >= 70 else days)
    notes = [*bound_notes(best, min_tail_rate), *doubts(scores)]
    if process.b.item() * data.years[-1] < 10:
        notes.append("The history spans few half-lives, so b, the level and the far forward curve are poorly known.")
    if outlook := GuardedMean.if_needed(data, season, seasonal["estimate"]):
        notes.append(
            "The trend and the season run on to prices far from any of the last year, so the forward curve follows a "
            "slow level in their place. Try family='auto', and put quotes on the model with mark."
        )
    found = found._replace(converged=found.converged and gaussian.found.converged)
    rival = None if family is GaussianOU else gaussian.normal_scores
    own = {"normal_scores": scores, "log_likelihood": best.value, "_rival": rival}
    return Estimated(OneFactorEstimate(process, season, seasonal["estimate"], outlook), found, seasonal, notes, own)
