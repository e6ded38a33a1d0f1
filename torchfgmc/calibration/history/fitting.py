"""Fitting one OU factor and a season to a price history."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite
from torchfgmc.calibration.history.diagnostics import doubts
from torchfgmc.calibration.history.families import FAMILIES, Coordinate, coordinates, family_of, parameters
from torchfgmc.calibration.history.forecast import curve_dates, forward_curve
from torchfgmc.calibration.history.likelihood import Likelihood, least_squares_start
from torchfgmc.calibration.history.maximise import Maximum, maximise
from torchfgmc.calibration.history.observations import Observations, observe, stamp
from torchfgmc.calibration.history.result import HistoryFit
from torchfgmc.calibration.history.seasonality import Seasonality
from torchfgmc.market import SpotModel
from torchfgmc.market.forms import Form
from torchfgmc.processes import OUNTS, GaussianOU, OUProcess


def calibrate(
    prices: pd.Series,
    family: type[OUProcess] | str = OUNTS,
    *,
    form: Form = "log",
    average: Literal["day"] | None = None,
    trend: bool | None = None,
    yearly: int | None = None,
    weekly: bool | None = None,
    daily: bool | None = None,
    tick: float | None = None,
    min_tail_rate: float = 2.1,
    horizon: float = 3.0,
    rate: float = 0.0,
) -> HistoryFit:
    """Fit a season and one OU factor to a price history, together, by maximum likelihood with the exact transitions.

    The result describes how prices have moved, not what options cost: see ``calibrate_to_options`` for that.

    Args:
        prices: 60 to 200,000 prices by date or time. Gaps and weekends count as the time that passed.
        family: ``OUNTS``, ``OUTS``, ``NTSOU``, ``TSOU`` or ``GaussianOU``, or its name.
        form: 'log' models the log price. 'additive' models the price, which may then be 0 or negative.
        average: 'day' first averages the prices of each local day.
        trend: Whether to fit a linear trend; by default, given two years. It is not continued past the last price.
        yearly: The number of yearly harmonics; by default 2, given a year.
        weekly: Whether each weekday has its own level; by default, given four weeks of daily or finer prices.
        daily: Whether each hour, or quarter-hour, has its own level; by default, given a week of such prices.
        tick: What prices are rounded to; by default, read from their digits.
        min_tail_rate: The least ``p_plus`` in the log form. Above 1 the forward is finite, and above 2 its variance.
        horizon: How many years the model's forward curve covers.
        rate: The model's interest rate. It plays no part in the fit.

    >>> import torchfgmc as fg
    >>> prices = fg.sample_prices()
    >>> fit = fg.calibrate(prices, fg.GaussianOU)
    >>> fit.model.simulate([0.0, 0.5], n_paths=1, seed=0)[0, 0].item() == float(prices.iloc[-1])
    True
    """
    kind = family_of(family)
    least = as_finite("min_tail_rate", min_tail_rate, constraints.greater_than(1.0)).item()
    rate = as_finite("rate", rate).item()
    data = observe(prices, form, average, tick)
    season = Seasonality(data, trend, yearly, weekly, daily)
    future = curve_dates(data, horizon)
    with torch.inference_mode(False), torch.enable_grad():
        gaussian = _fit(data, season, GaussianOU, 0.0, future, rate)
        if kind is GaussianOU:
            return gaussian
        return _fit(data, season, kind, least if form == "log" else 0.0, future, rate, gaussian)


def compare_families(
    prices: pd.Series, families: Sequence[type[OUProcess] | str] | None = None, **options: Any
) -> pd.DataFrame:
    """Fit each of ``families`` (by default, all five) with the options of ``calibrate``, and rank them by BIC.

    The table has a row a family, the best first, and its column ``fit`` holds each ``HistoryFit``.

    >>> import torchfgmc as fg
    >>> fg.compare_families(fg.sample_prices()[-200:], [fg.GaussianOU, fg.OUNTS]).index.tolist()
    ['OUNTS', 'GaussianOU']
    """
    if families is not None and (not isinstance(families, list | tuple) or not families):
        raise ValueError(f"families must be a list such as [OUNTS, OUTS], but got {families!r}.")
    kinds = dict.fromkeys(map(family_of, families or FAMILIES))
    fits = [calibrate(prices, kind, **options) for kind in kinds]
    columns = ("family", "n_parameters", "log_likelihood", "aic", "bic", "ks_statistic", "on_bound", "converged")
    table = pd.DataFrame([{name: getattr(fit, name) for name in columns} for fit in fits])
    table["fit"] = pd.Series(fits, dtype=object)
    return table.set_index("family").sort_values("bic")


def _fit(
    data: Observations,
    season: Seasonality,
    family: Any,
    min_tail_rate: float,
    future: pd.DatetimeIndex,
    rate: float,
    gaussian: HistoryFit | None = None,
) -> HistoryFit:
    regressors = season.regressors(data.prices.index)
    moments, coefficients = least_squares_start(data, regressors.to_numpy())
    own = coordinates(family, moments, min_tail_rate)
    start, lower, upper = np.array([np.log(c[1:4]) if c.is_log else c[1:4] for c in own]).T
    unbounded = np.full(len(coefficients), np.inf)
    likelihood = Likelihood(data, regressors.to_numpy(), family)
    best = maximise(
        likelihood, np.r_[start.clip(lower, upper), coefficients], np.r_[lower, -unbounded], np.r_[upper, unbounded]
    )

    estimates = _estimates(family, best, len(own))
    process = family(**estimates["estimate"].to_dict())
    process.fitted_form = data.form
    seasonal = pd.DataFrame({"estimate": best.point, "stderr": np.sqrt(np.diag(best.covariance))})[len(own) :]
    seasonal.index = regressors.columns
    if gaussian is not None:
        # A heavy-tailed likelihood makes its season follow the typical move. Where skew changes with the season, that
        # is far from the mean price, which a forward curve must be and which least squares finds under any law.
        seasonal = gaussian.seasonality
    level = regressors @ seasonal["estimate"]
    curve = forward_curve(data, process, season.regressors(future) @ seasonal["estimate"], level.iloc[-1])
    scores = pd.Series(likelihood.normal_scores(best.point), data.prices.index[data.ends])
    bound = {c: x for c, x, is_on in zip(own, best.point, best.on_bound, strict=False) if is_on}
    notes = [*data.notes, *(_bound_note(c, x, min_tail_rate) for c, x in bound.items()), *doubts(scores)]
    if not best.converged:
        notes.append("The optimiser ran out of steps, so this may not be the maximum. Try another family.")
    if process.b.item() * data.years[-1] < 10:
        notes.append("The history spans few half-lives, so b, the level and the far forward curve are poorly known.")
    return HistoryFit(
        model=SpotModel(process, curve, rate, data.form, valuation_date=stamp(data.prices.index[-1])),
        parameters=estimates,
        seasonality=seasonal,
        prices=data.prices,
        seasonal_curve=np.exp(level) if data.form == "log" else level,
        normal_scores=scores,
        log_likelihood=best.log_likelihood,
        tick=data.tick,
        on_bound=tuple(c.name for c in bound),
        converged=best.converged,
        notes=notes,
        _gaussian=gaussian,
    )


def _estimates(family: type[OUProcess], best: Maximum, n: int) -> pd.DataFrame:
    """The family's own parameters, with errors by the delta method."""
    point = torch.from_numpy(best.point[:n].copy()).requires_grad_()
    values = parameters(family, point)
    slopes = np.stack([torch.autograd.grad(value, point, retain_graph=True)[0].numpy() for value in values.values()])
    errors = np.sqrt(np.diag(slopes @ best.covariance[:n, :n] @ slopes.T))
    estimates = [value.item() for value in values.values()]
    return pd.DataFrame({"estimate": estimates, "stderr": np.where(errors > 0, errors, np.nan)}, list(values))


def _bound_note(coordinate: Coordinate, position: float, min_tail_rate: float) -> str:
    value = math.exp(position) if coordinate.is_log else position
    is_lower = value - coordinate.lower < coordinate.upper - value
    side, bound = ("lower", coordinate.lower) if is_lower else ("upper", coordinate.upper)
    note = f"{coordinate.name} ended on its {side} bound, {bound:.4g}."
    if coordinate.name == "p_plus" and bound == min_tail_rate:
        return f"{note} The prices ask for a heavier upper tail than min_tail_rate allows."
    if coordinate.name == "b":
        return f"{note} The prices show no {'mean reversion' if is_lower else 'memory from one to the next'}."
    if coordinate.name.startswith("p_"):
        return f"{note} That tail is {'heavier' if is_lower else 'lighter'} than the family can make it."
    return note
