"""What is known of a yearly season before the prices are seen: it moves a price by about a tenth."""

import numpy as np
import pandas as pd

from torchfgmc.calibration.history.observations import YEAR, Observations

_USUAL = 0.1  # of the price: the prior deviation of the first harmonic's coefficients, and 1/k of it for the k-th
_BELIEVED, _DOUBTED = 0.12, 0.18  # of the price: the deviation of a fitted season over the year


def usual_size(data: Observations) -> float:
    """By how much a value moves when the last year's mean price moves by all of itself."""
    prices = data.prices[data.prices.index > data.prices.index[-1] - YEAR]
    return float(prices.abs().mean() ** (1 - data.link.elasticity))


def _orders(terms: pd.DataFrame) -> np.ndarray:
    """k for the terms cosk and sink, and 0 for the others."""
    return terms.columns.str.extract(r"^(?:cos|sin)(\d+)$")[0].fillna("0").astype(int).to_numpy()


def prior_precisions(terms: pd.DataFrame, size: float) -> np.ndarray:
    return (_orders(terms) / (_USUAL * size)) ** 2


def doubt_in_season(terms: pd.DataFrame, coefficients: np.ndarray, size: float) -> float:
    """From 0 for a season of a usual size, which stands as fitted, to 1 for one that needs the prior."""
    deviation = np.sqrt((coefficients[_orders(terms) > 0] ** 2).sum() / 2)
    return float(np.interp(deviation / size, [_BELIEVED, _DOUBTED], [0.0, 1.0]))
