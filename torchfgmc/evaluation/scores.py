"""The error of a mean of scores."""

import math

import numpy as np


def overlapping_stderr(scores: np.ndarray, origins: np.ndarray, span: int) -> float:
    """The standard error of the mean of ``scores``; NaN if there are too few origins to tell.

    ``origins`` numbers the origin of each score. Forecasts from origins fewer than ``span`` apart share some of their
    future, so their covariances count, as in the test of Diebold and Mariano, with the correction for few origins of
    Harvey, Leybourne and Newbold. Overlap is never taken to lower the error.
    """
    n = len(np.unique(origins))
    if n <= 2 * span:
        return math.nan
    sums = np.bincount(origins, scores - scores.mean())
    covariances = sum(sums[lag:] @ sums[:-lag] for lag in range(1, span))
    correction = n**2 / ((n - span) * (n - span + 1))
    return math.sqrt(correction * (sums @ sums + 2 * max(covariances, 0))) / len(scores)
