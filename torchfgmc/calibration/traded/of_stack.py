"""The levels of a stack fit, from futures and options.

All the levels keep one term structure, a slow part and a front part, so that the correlations between prices stand. The
first series with futures sets it, and each series with quotes sets its own volatility. A future is taken to be its
level times the exponential of a sum of the score's factors, each weighted by the mean slope of g.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import optimize

from torchfgmc.calendars import Profile
from torchfgmc.calibration.coordinates import Coordinate, SearchBox
from torchfgmc.calibration.futures.fitting import fit_futures
from torchfgmc.calibration.futures.moves import MoveMoments, NearbyMoves, moves_of
from torchfgmc.calibration.futures.structure import CurveParts
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.optimise import LeastSquares, maximise
from torchfgmc.calibration.options.result import OptionFit
from torchfgmc.calibration.options.surface import Surface
from torchfgmc.calibration.stack.levels import Front, PriceLevels
from torchfgmc.calibration.stack.parts import Name, StackParts
from torchfgmc.calibration.traded.curve_parts import sigma_of
from torchfgmc.calibration.traded.evidence import Evidence
from torchfgmc.calibration.traded.quotes import Traded
from torchfgmc.market import SpotModel
from torchfgmc.processes import OUNTS, GaussianOU

_SLOWEST = 0.05
_SHARES = 0.01, 0.9  # of the variance, for the front part
_USUAL_FRONT = Front(3.0, 0.2)
_PULL = 0.01  # a parameter that moves by a factor of e counts as so large an error in every volatility
_QUICK = 60.0  # a year: faster factors fade before any future delivers


def levels_from(
    parts: StackParts, data: Observations, known: dict[Name, Traded], notes: list[str]
) -> tuple[PriceLevels, Evidence]:
    levels = parts.levels
    assert levels is not None
    tables: dict[Name, pd.DataFrame] = {}
    for name, settlements in ((name, one.settlements) for name, one in known.items() if one.settlements is not None):
        others = _other_factors(parts, name)
        moves = moves_of(settlements, _form(parts, name), notes)
        if not tables:
            levels = _with_term_structure(levels, settlements, others, _form(parts, name), data)
        levels = _with_volatility(levels, name, moves, others)
        expected = _curve_parts(levels, name).beside(others).moments(moves, np.ones(len(moves.values)))
        table = moves.by_nearby(MoveMoments.of(moves.values)).join(moves.by_nearby(expected).add_prefix("model_"))
        tables[name] = table if name is None else table.add_prefix(f"{name} ", axis=0)
    fit = None
    for name, options in ((name, one.options) for name, one in known.items() if one.options is not None):
        levels, fit = _with_options(parts, levels, name, options)
        notes += [f"Options: {note}" for note in fit.notes]
    return levels, Evidence(pd.concat(tables.values()) if tables else None, fit)


def _form(parts: StackParts, name: Name) -> Any:
    return parts.fuels[name].link.name if name in parts.fuels else "log"


def _other_factors(parts: StackParts, name: Name) -> CurveParts:
    """Those that move the price, but not its level."""
    drivers = [one for one in parts.drivers if one.kind != "level" and name in one.loadings]
    loadings = np.ones((len(drivers), 12))
    if name in parts.mapped:
        series, days = parts.mapped[name], parts.year_ahead
        nodes, weights = np.polynomial.hermite_e.hermegauss(15)
        spread = math.sqrt(
            sum(np.mean(one.loadings[name] ** 2) * one.process.cumulant(2, 1.0).item() for one in drivers)
        )
        values = series.g(series.mean(days)[..., None] + spread * nodes)
        slopes = values @ (weights * nodes) / spread  # E[g'(m + spread Z)] = E[Z g(m + spread Z)] / spread
        sizes = np.bincount(days.months, (values @ weights).mean(1))
        for row, driver in zip(loadings, drivers, strict=True):
            row[:] = np.bincount(days.months, (slopes * driver.loadings[name][days.months, days.kinds]).mean(1)) / sizes
    speeds = np.array([one.process.b.item() for one in drivers])
    sigmas = np.array([sigma_of(one.process).item() for one in drivers])
    return CurveParts(speeds, sigmas, np.eye(len(drivers)), loadings, np.ones_like(loadings))


def _with_term_structure(
    levels: PriceLevels, settlements: pd.DataFrame, others: CurveParts, form: Any, data: Observations
) -> PriceLevels:
    terms = {"form": form, "calendar": None, "progress": data.settings.progress, "known": others}
    found = fit_futures(settlements, [GaussianOU, OUNTS], seasonal=False, **terms).parts
    slow, front = np.argsort(found.speeds[:2])
    share = np.clip(found.sigmas[front] ** 2 / (found.sigmas[:2] ** 2).sum(), *_SHARES)
    speeds = found.speeds.clip(min=_SLOWEST).tolist()
    return levels._replace(speed=speeds[slow], front=Front(speeds[front], float(share)))


def _curve_parts(levels: PriceLevels, name: Name) -> CurveParts:
    front = levels.front or Front(1.0, 0.0)
    sigmas = levels.volatilities[levels.names.index(name)] * np.sqrt([1 - front.share, front.share])
    return CurveParts(np.array([levels.speed, front.speed]), sigmas, np.eye(2), np.ones((2, 12)), np.ones((2, 12)))


def _with_volatility(levels: PriceLevels, name: Name, moves: NearbyMoves, others: CurveParts) -> PriceLevels:
    """At which the nearbys' volatilities are right in their geometric mean."""
    kept = np.ones(len(moves.values))
    of_level = _curve_parts(levels.with_volatility(name, 1.0), name).moments(moves, kept).squares.sum(0)
    of_others = others.moments(moves, kept).squares.sum(0)
    real = (moves.values**2).sum(0)
    most = (real / of_level).max()
    best = optimize.minimize_scalar(
        lambda variance: (np.log((variance * of_level + of_others) / real) ** 2).sum(), bounds=(most / 100, most)
    )
    return levels.with_volatility(name, math.sqrt(best.x))


def _with_options(
    parts: StackParts, levels: PriceLevels, name: Name, options: pd.DataFrame
) -> tuple[PriceLevels, OptionFit]:
    """They set the level's volatility and its front's share. The other factors count as Gaussian."""
    others = _other_factors(parts, name)
    slow = np.flatnonzero(others.speeds < _QUICK)
    front = levels.front or _USUAL_FRONT
    position = levels.names.index(name)
    volatility = levels.volatilities[position]
    box = SearchBox(
        [
            Coordinate("volatility", volatility, volatility / 20, 20 * volatility),
            Coordinate("share", front.share, *_SHARES),
        ]
    )

    def levels_at(point: np.ndarray) -> PriceLevels:
        volatility, share = box.values(point).values()
        return levels.with_volatility(name, volatility)._replace(front=front._replace(share=share))

    def model_at(point: np.ndarray, curve: Any) -> SpotModel:
        drivers = [
            one for one in parts.with_levels(levels_at(point)).drivers if one.kind == "level" and name in one.loadings
        ]
        factors = [one.process for one in drivers] + [GaussianOU(others.speeds[i], others.sigmas[i]) for i in slow]
        loadings = [one.loadings[name] for one in drivers] + [
            Profile.by_month(others.loadings[i].tolist()) for i in slow
        ]
        return SpotModel(factors, curve, parts.settings.rate, _form(parts, name), loadings=loadings)

    def residuals(point: np.ndarray) -> np.ndarray:
        errors = quotes.errors(quotes.prices_under(model_at(point, curve), rough=True)).numpy()
        return np.r_[errors, _PULL * math.sqrt(len(errors)) * (point - box.start)]

    with torch.no_grad():
        curve = Surface.of(options, None, parts.settings.rate).model.forward_curve
        surface = Surface.of(options, model_at(box.start, curve))
        quotes = surface.quotes()
        objective = LeastSquares(residuals, lambda point: box.jacobian(residuals, point, 1e-3), floor=1e-4)
        best = maximise(objective, box, negligible=0.1, most_evaluations=20)
        model = model_at(best.point, curve)
        prices = quotes.prices_under(model)
    notes = [*surface.notes, "They set the level's volatility, but not its skew, and are priced with g as a line."]
    terms = best.values, prices, quotes.errors(prices), box.on_bound(best.point), best.converged
    return levels_at(best.point), OptionFit(model, *terms, quotes=quotes.table(prices), notes=notes)
