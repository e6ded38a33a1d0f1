"""The filter for a price that is the sum of a slow and a fast factor, under a hidden regime.

The sum is seen, so only the fast factor is hidden. Given the regime it is taken as normal, and each innovation is a
mixture of normals. Every pair of components then has Kalman's update, and the results are merged again.
"""

import math

import numpy as np

from torchfgmc._common.compiled import compiled

WEIGHT, MEAN, VARIANCE = 0, 1, 2  # the fields of a component, and of the state in each regime
_LEAST_DENSITY = 1e-250


@compiled(fastmath={"contract", "reassoc", "arcp", "nsz"})
def run_filter(
    values: np.ndarray,
    noise: np.ndarray,
    kinds: np.ndarray,
    decays: np.ndarray,
    chains: np.ndarray,
    slow: np.ndarray,
    fast: np.ndarray,
    state: np.ndarray,
    with_tails: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The log density of each value given those before, and if asked, its two tail probabilities.

    Args:
        values: ``[n + 1]``, less the season.
        noise: ``[n]``, the variance that rounding adds to each move.
        kinds: ``[n]``, the kind of each step, for which the arrays below have a row.
        decays: ``[kinds, 2]``, of the slow and the fast factor.
        chains: ``[kinds, regimes, regimes]``, the probabilities of the regime after the step.
        slow, fast: ``[kinds, regimes, components, 3]``, the innovations.
        state: ``[regimes, 3]``, of the fast factor at the first value. It is overwritten with that at the last.
    """
    n_regimes = len(state)
    log_densities = np.empty(len(kinds))
    tails = np.zeros((len(kinds), 2))
    after = np.empty_like(state)
    for t, kind in enumerate(kinds):
        kept_slow, kept_fast = decays[kind]
        gap = kept_fast - kept_slow
        move = values[t + 1] - kept_slow * values[t]
        total = 0.0
        for regime in range(n_regimes):
            prior = mean = square = 0.0
            for before in range(n_regimes):
                share = state[before, WEIGHT] * chains[kind, before, regime]
                prior += share
                mean += share * state[before, MEAN]
                square += share * (state[before, VARIANCE] + state[before, MEAN] ** 2)
            prior += _LEAST_DENSITY
            mean /= prior
            variance = max(square / prior - mean**2, 0.0)

            density = first = second = 0.0
            for i in range(slow.shape[2]):
                for j in range(fast.shape[2]):
                    weight = slow[kind, regime, i, WEIGHT] * fast[kind, regime, j, WEIGHT]
                    jump = fast[kind, regime, j, MEAN]
                    jump_variance = fast[kind, regime, j, VARIANCE]
                    surprise = move - gap * mean - slow[kind, regime, i, MEAN] - jump
                    precision = 1 / (gap**2 * variance + slow[kind, regime, i, VARIANCE] + jump_variance + noise[t])
                    distance = surprise**2 * precision / 2
                    likelihood = (
                        weight * math.sqrt(precision) * math.exp(-min(distance, 400.0)) / max(distance / 400, 1) ** 9
                    )
                    covariance = kept_fast * gap * variance + jump_variance
                    updated = kept_fast * mean + jump + covariance * precision * surprise
                    density += likelihood
                    first += likelihood * updated
                    second += likelihood * (
                        kept_fast**2 * variance + jump_variance - covariance**2 * precision + updated**2
                    )
                    if with_tails:
                        tails[t, 0] += prior * weight * math.erfc(-surprise * math.sqrt(precision / 2)) / 2
                        tails[t, 1] += prior * weight * math.erfc(surprise * math.sqrt(precision / 2)) / 2
            density += _LEAST_DENSITY
            after[regime, WEIGHT], after[regime, MEAN] = prior * density, first / density
            after[regime, VARIANCE] = max(second / density - after[regime, MEAN] ** 2, 0.0)
            total += prior * density
        for regime in range(n_regimes):
            state[regime, WEIGHT] = after[regime, WEIGHT] / total
            state[regime, MEAN] = after[regime, MEAN]
            state[regime, VARIANCE] = after[regime, VARIANCE]
        log_densities[t] = math.log(total / math.sqrt(2 * math.pi))
    return log_densities, tails
