"""The continuous ranked probability score: a mean error for a whole forecast."""

import numpy as np


def crps(draws: np.ndarray, outcome: np.ndarray | float) -> np.ndarray:
    """E|X - outcome| - E|X - X'| / 2, over the first axis of ``draws``."""
    n = len(draws)
    weights = 2 * np.arange(1, n + 1) - n - 1
    return np.abs(draws - outcome).mean(0) - weights @ np.sort(draws, 0) / n**2
