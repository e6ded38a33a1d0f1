"""How rough a day's prices are.

Real scores are noisiest where the map is flat, as near 0, and there that noise moves no price. The factors put it on
every hour alike. So the part of their shapes that changes from hour to hour is scaled, until prices move as they did.
"""

import numpy as np
from scipy import ndimage, optimize

from torchfgmc.calibration.day_ahead.days import Days
from torchfgmc.calibration.stack.mapped import Mapped

_SMOOTHED_OVER = 3.0  # hours, as the deviation of a bell
_LEAST, _MOST = 0.3, 1.3
_ROUNDS = 4  # histories that are made up from the real one


def smoothed(shapes: np.ndarray, factors: np.ndarray, series: Mapped, ratios: np.ndarray, days: Days) -> np.ndarray:
    """``[factors, hours]`` shapes of one price, from the history's ``[days, factors]`` and prices over the level."""
    smooth = ndimage.gaussian_filter1d(shapes, _SMOOTHED_OVER, mode="nearest")
    factors = factors[~np.isnan(factors[:, 0])]
    if len(factors) < 2 * len(shapes):
        return shapes
    # Each factor starts on another day of its history, which makes them independent, as they are in the model.
    offsets = np.random.default_rng(0).integers(len(factors), size=(_ROUNDS, 1, len(shapes)))
    is_known = ~np.isnan(ratios[:, 0])
    days = days.where(is_known)
    made_up = factors[(offsets + np.arange(len(days.dates))[:, None]) % len(factors), np.arange(len(shapes))]
    scales = series.season.scales[days.months]
    base = series.season.mean(days) + scales * (made_up @ smooth)
    rough = scales * (made_up @ (shapes - smooth))
    real = np.abs(np.diff(ratios[is_known])).mean()

    def miss(share: float) -> float:
        return abs(np.abs(np.diff(series.g(base + share * rough))).mean() - real)

    best = optimize.minimize_scalar(miss, bounds=(_LEAST, _MOST), options={"xatol": 0.01})
    return smooth + best.x * (shapes - smooth)
