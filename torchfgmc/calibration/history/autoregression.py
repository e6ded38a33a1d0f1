"""Least squares for a season, and for the starting values of a search."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from torchfgmc.calibration.families import Moments
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.processes import GaussianOU


def least_squares_season(data: Observations, regressors: np.ndarray, known: np.ndarray | float = 0.0) -> np.ndarray:
    """The coefficients that fit the values themselves."""
    coefficients, _, rank, _ = np.linalg.lstsq(regressors, data.values() - known, rcond=None)
    if rank < regressors.shape[1] or len(data.ends) < 4 * rank:
        raise ValueError(
            f"{len(data.prices)} prices cannot determine {regressors.shape[1]} seasonal terms. Lower yearly, or switch "
            "off trend, weekly or daily."
        )
    return coefficients


def autoregression(data: Observations, known: np.ndarray, terms: pd.DataFrame) -> tuple[Moments, pd.DataFrame]:
    """The moments of the values less what is ``known``, and the ``estimate`` and ``stderr`` of each seasonal term."""
    values = data.values() - known
    dt = data.steps[0]
    regressors = terms.to_numpy()
    coefficients = least_squares_season(data, regressors, known)
    ends, usual = data.ends, data.rows == 0
    deviation = values - regressors @ coefficients
    if deviation.std() < 1e-9 * np.abs(data.values()).max():
        raise ValueError("The trend and the season explain the prices exactly, so there is nothing random to fit.")
    now = deviation[ends[usual]]
    before = deviation[ends[usual] - 1]
    b = max(-math.log(np.clip(now @ before / (before @ before), 0.05, 1.0)) / dt, 0.1)
    kept = GaussianOU(b, 1.0).transition(0.0, data.steps.tolist()).decay.numpy()[data.rows]
    filtered = regressors[ends] - kept[:, None] * regressors[ends - 1]
    target = values[ends] - kept * values[ends - 1]
    coefficients = np.linalg.lstsq(filtered, target, rcond=None)[0]
    innovations = target - filtered @ coefficients
    errors = np.sqrt((np.linalg.pinv(filtered) ** 2) @ innovations**2)
    moments = Moments(b, dt, *(float(stats.kstat(innovations[usual], k)) for k in (2, 3, 4)))
    return moments, pd.DataFrame({"estimate": coefficients, "stderr": errors}, terms.columns)
