"""Moving the level's volatility from the history's to that of today's options.

The level's volatilities, loadings and tails are free, and so is its activity in the coming months. Each is pulled to
where it was, so a few quotes are enough, and the futures' correlations may drift only a little. The
correlation of its factors is free for that purpose.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calendars import Profile
from torchfgmc.calibration.families import process_at
from torchfgmc.calibration.futures.moves import MoveMoments, NearbyMoves
from torchfgmc.calibration.futures.structure import CurveParts
from torchfgmc.calibration.level_factors import LevelFactors
from torchfgmc.calibration.options.fitting import Restraints, fit_quotes
from torchfgmc.calibration.options.result import OptionFit
from torchfgmc.calibration.options.surface import Surface
from torchfgmc.calibration.traded.curve_parts import curve_parts
from torchfgmc.market import MarketModel
from torchfgmc.processes import OUNTS, Factor, GaussianOU, OUProcess, SeasonalOU

_MONTHS_AHEAD = (0, 2, 5)  # from each of these on, the activity has a level of its own
_PULL = 0.005  # a parameter that moves by a factor of e counts as an error of this share in every quote
_DRIFT = 0.06  # by which a correlation may miss the history's, at no cost
_STIFFNESS = 1.0
_SLOWEST_RANGE = 1.5  # options hardly see the slowest factor, which far futures do
_MOST_EVALUATIONS = 40
_SHARES = {0.1: 0.1, 1.0: 0.5, 3.0: 0.4}  # of the level's variance, by speed, before any quote is seen
_LONG_TAIL, _SHORT_TAIL = 0.4, 0.1  # of a jump factor's volatility a year: the lengths of its tails, at first
_PASSING_SHARE = 0.5  # of the lasting jumps' variance


def usual_level(slow: CurveParts) -> LevelFactors:
    """Where there are no futures: the variance of the first factor of ``slow``, spread over three speeds."""
    variance = float(slow.sigmas[0] ** 2 * slow.activity[0].mean())
    factors: list[Factor] = [GaussianOU(speed, math.sqrt(share * variance)) for speed, share in _SHARES.items()]
    return LevelFactors(factors, [1.0] * len(factors), np.eye(len(factors) - 1))


def loosened(level: LevelFactors, today: pd.Timestamp, min_tail_rate: float) -> LevelFactors:
    """With the profiles that options may move. The slowest factor has none, and the fastest jumps.

    A smile may lean one way for the next months, and the other way each winter. So there is one more factor of jumps,
    which is active only in those months, and the two start with opposite skews.
    """
    months = [(today.to_period("M") + ahead).start_time.date().isoformat() for ahead in _MONTHS_AHEAD]
    factors = level.factors[:1]
    loadings = level.loadings[:1]
    fastest = level.factors[-1].steady
    variance = fastest.law.cumulant_formula(2).item()

    def jumps(share: float, upper: float, lower: float) -> OUProcess:
        rates = {"p_plus": 1 / upper / math.sqrt(variance), "p_minus": 1 / lower / math.sqrt(variance)}
        rates["p_plus"] = max(rates["p_plus"], 2 * min_tail_rate)
        return process_at(OUNTS, {"b": fastest.b.item(), "variance": share * variance, **rates})

    for factor, loading in zip(level.factors[1:], level.loadings[1:], strict=True):
        process: Any = jumps(1.0, _LONG_TAIL, _SHORT_TAIL) if factor is level.factors[-1] else factor.steady
        activity = Profile(
            "date", [1.0] * len(months), months, factor.activity if isinstance(factor, SeasonalOU) else None
        )
        factors.append(SeasonalOU(process, activity))
        is_seasonal = isinstance(loading, Profile) and loading.by == "month"
        loadings.append(loading if is_seasonal else Profile.by_month([1.0] * 12))
    passing = Profile("date", [1.0] * (len(months) - 1) + [0.0], months)
    factors.append(SeasonalOU(jumps(_PASSING_SHARE, _SHORT_TAIL, _LONG_TAIL), passing))
    return LevelFactors(factors, [*loadings, 1.0], level.correlation)


def fit_level_to_options(
    surface: Surface, count: int, moves: NearbyMoves | None, min_tail_rate: float, progress: bool
) -> OptionFit:
    """The level is the first ``count`` factors of the surface's model. The ``moves`` of futures fix its speeds."""
    model = surface.model
    own = ["sigma", "kappa", "theta", "activity.values", *["b"] * (moves is None)]
    wanted = [name for i in range(count) for name in (*(f"factor{i}.{one}" for one in own), f"loadings.{i}.values")]
    wanted += ["correlation"] * (moves is not None)
    values = model.named_parameters()
    free = [name for name in wanted if name in values and (values[name].ndim or not name.startswith("loadings"))]
    size = math.sqrt(len(surface.used))
    penalties = [] if moves is None else [_KeptCorrelations(moves, model, _STIFFNESS * size)]
    restraints = Restraints(_PULL * size, penalties, min_tail_rate)
    slowest = values["factor0.sigma"].item()
    bounds = {} if moves is None else {"factor0.sigma": (slowest / _SLOWEST_RANGE, slowest * _SLOWEST_RANGE)}
    return fit_quotes(model, surface.quotes(), 1.0, free, bounds, _MOST_EVALUATIONS, progress, restraints)


class _KeptCorrelations:
    """Residuals that are 0 while each nearby's correlation with each other one is near the history's."""

    def __init__(self, moves: NearbyMoves, start: MarketModel, weight: float) -> None:
        self._real = MoveMoments.of(moves.values).correlations(moves.is_seen)
        self._moves = moves.one_a_month()
        self._is_known = (moves.is_seen.T @ moves.is_seen.astype(float) > 20) & (self._moves.is_seen.any(0))
        self._weight = weight
        self._allowed = np.maximum(self._errors(start)[0], _DRIFT)

    def _errors(self, model: MarketModel) -> np.ndarray:
        """``[models, nearbys]``: the largest in each row."""
        moves = self._moves
        kept = np.ones(len(moves.values))
        found = [parts.moments(moves, kept).correlations(moves.is_seen) for parts in curve_parts(model)]  # type: ignore[arg-type]
        return (np.abs(np.array(found) - self._real) * self._is_known).max(-1)

    def __call__(self, model: MarketModel) -> Tensor:
        excess = (self._errors(model) - self._allowed).clip(min=0)
        return torch.from_numpy(self._weight * excess).reshape(*model.batch_shape, -1)
