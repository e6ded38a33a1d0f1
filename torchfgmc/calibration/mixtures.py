"""A step's law as a mixture of normals, which a filter or a likelihood can evaluate in closed form.

The mixture is the normal inverse Gaussian law with the step's first four cumulants, with its variance on a grid. A
day's step of an OU-NTS process with alpha 1/2 is that law, but for the decay within the day.
"""

import numpy as np

_REACH = 14.0  # the grid leaves out variances that are less likely than exp(-this)


def normal_mixture(cumulants: np.ndarray, size: int) -> np.ndarray:
    """``[..., size, 3]``, each component's weight, mean and variance, from ``[4, ...]``."""
    mean, variance, third, fourth = cumulants[..., None]
    if size == 1:
        return np.stack([np.ones_like(mean), mean, variance], -1)
    skew_squared = third**2 / variance**3
    kurtosis = np.maximum(fourth / variance**2, 1e-6)
    # The share of the variance that comes from the random mean; at 1 the law is one-sided.
    share = (skew_squared / np.maximum(3 * kurtosis - 4 * skew_squared, 1e-300)).clip(max=0.999)
    shape = 3 * (1 + 4 * share) / kurtosis
    logs = np.arccosh(1 + _REACH / shape) * np.linspace(-1, 1, size)
    weights = np.exp(-logs / 2 - shape * (np.cosh(logs) - 1))
    weights /= weights.sum(-1, keepdims=True)
    clock = np.exp(logs) / (weights * np.exp(logs)).sum(-1, keepdims=True)
    slope = np.sign(third) * np.sqrt(share * variance * shape)
    return np.stack([weights, mean + slope * (clock - 1), (1 - share) * variance * clock], -1)
