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
from torchfgmc.calibration.futures.moves import MoveMoments
from torchfgmc.calibration.futures.result import FuturesFit
from torchfgmc.calibration.futures.structure import CurveParts
from torchfgmc.calibration.level_factors import LevelFactors
from torchfgmc.calibration.options.fitting import Restraints, fit_quotes
from torchfgmc.calibration.options.result import OptionFit
from torchfgmc.calibration.options.surface import Surface
from torchfgmc.calibration.traded.curve_parts import curve_parts
from torchfgmc.processes import OUNTS, Factor, GaussianOU, OUProcess, SeasonalOU

_MONTHS_AHEAD = (0, 2, 5)  # from each of these on, the activity has a level of its own
_PULL = 0.003  # a parameter that moves by a factor of e counts as an error of this share in every quote
_DRIFT = 0.06  # by which a correlation may miss the history's, at no cost
_STIFFNESS = 1.0
_SLOWEST_RANGE = 2.0  # options hardly see the slowest factor, which far futures do
_ALPHAS = 0.05, 0.9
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
    surface: Surface, count: int, futures: FuturesFit | None, min_tail_rate: float, progress: bool
) -> OptionFit:
    """The level is the first ``count`` factors of the surface's model. Any ``futures`` fix its speeds."""
    model = surface.model
    own = ["sigma", "alpha", "kappa", "theta", "activity.values", *["b"] * (futures is None)]
    wanted = [name for i in range(count) for name in (*(f"factor{i}.{one}" for one in own), f"loadings.{i}.values")]
    wanted += ["correlation"] * (futures is not None)
    values = model.named_parameters()
    free = [name for name in wanted if name in values and (values[name].ndim or not name.startswith("loadings"))]
    size = math.sqrt(len(surface.used))
    penalties = [] if futures is None else [_KeptCorrelations(futures, _STIFFNESS * size)]
    restraints = Restraints(_PULL * size, penalties, min_tail_rate)
    slowest = values["factor0.sigma"].item()
    bounds = {} if futures is None else {"factor0.sigma": (slowest / _SLOWEST_RANGE, slowest * _SLOWEST_RANGE)}
    bounds |= {name: _ALPHAS for name in free if name.endswith("alpha")}
    return fit_quotes(model, surface.quotes(), 1.0, free, bounds, _MOST_EVALUATIONS, progress, restraints)


class _KeptCorrelations:
    """Residuals that are 0 while each pair's correlation is near the history's, or as near as the futures' fit was."""

    def __init__(self, futures: FuturesFit, weight: float) -> None:
        moves = futures.moves
        self._moves = moves.one_a_month()
        self._pairs = np.triu(self._moves.is_seen.T @ self._moves.is_seen, 1)
        self._real = MoveMoments.of(moves.values).correlations(moves.is_seen)[self._pairs]
        self._weight = weight / math.sqrt(len(moves.names))
        self._allowed = np.maximum(self._errors(futures.parts), _DRIFT)

    def _errors(self, parts: CurveParts) -> np.ndarray:
        moments = parts.moments(self._moves, np.ones(len(self._moves.values)))
        return np.abs(moments.correlations(self._moves.is_seen)[self._pairs] - self._real)

    def __call__(self, model: Any) -> Tensor:
        excess = (np.array([self._errors(parts) for parts in curve_parts(model)]) - self._allowed).clip(min=0)
        return torch.from_numpy(self._weight * excess).reshape(*model.batch_shape, -1)
