"""Signs, in the residuals, that one OU factor does not describe a history."""

import math

import numpy as np
import pandas as pd
from scipy import special, stats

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
