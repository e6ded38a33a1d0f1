"""Signs, in the residuals and in the search, that a model does not describe a history."""

import math

import numpy as np
import pandas as pd
from scipy import special, stats

from torchfgmc.calibration.optimise import Maximum

_LEVEL = 0.001
_MATERIAL_CORRELATION = 0.1


def autocorrelation(series: pd.Series, lags: int) -> np.ndarray:
    """At lags 1 to ``lags``, counted in observations."""
    x = (series - series.mean()).to_numpy()
    return np.array([x[lag:] @ x[:-lag] for lag in range(1, lags + 1)]) / (x @ x)


def doubts(normal_scores: pd.Series) -> list[str]:
    found, n = [], len(normal_scores)
    test = stats.kstest(special.ndtr(normal_scores), "uniform")
    if test.pvalue < 0.01:
        found.append(
            f"The residuals are not uniform: KS is {test.statistic:.4f}, and the right law would rarely exceed "
            f"{stats.kstwo.isf(0.01, n):.4f}."
        )
    lags = min(30, n // 4)
    limit = max(-special.ndtri(_LEVEL / lags / 2) / math.sqrt(n), _MATERIAL_CORRELATION)
    for series, what, meaning in (
        (normal_scores, "The residuals", "one speed of mean reversion is not enough"),
        (normal_scores.abs(), "The residuals' sizes", "volatility clusters, which the model leaves out"),
    ):
        correlations = autocorrelation(series, lags)
        worst = int(np.abs(correlations).argmax())
        if abs(correlations[worst]) > limit:
            found.append(
                f"{what} have autocorrelation {correlations[worst]:.2f} at lag {worst + 1}: {meaning}, and the "
                "standard errors may be too small."
            )
    return found


def bound_notes(best: Maximum, min_tail_rate: float) -> list[str]:
    """What it means that the search ended on a bound."""
    notes, on_bound = [], best.box.on_bound(best.point)
    for coordinate in (one for one in best.box.coordinates if one.name in on_bound):
        value = best.values[coordinate.name]
        kind = coordinate.name.rpartition(".")[2]
        is_lower = value - coordinate.lower < coordinate.upper - value
        side, bound = ("lower", coordinate.lower) if is_lower else ("upper", coordinate.upper)
        note = f"{coordinate.name} ended on its {side} bound, {bound:.4g}."
        if kind == "p_plus" and bound == min_tail_rate:
            note += " The prices ask for a heavier upper tail than min_tail_rate allows."
        elif kind == "b":
            note += f" That factor shows no {'mean reversion' if is_lower else 'memory from one price to the next'}."
        elif kind.startswith("p_"):
            note += f" That tail is {'heavier' if is_lower else 'lighter'} than the family can make it."
        notes.append(note)
    return notes
