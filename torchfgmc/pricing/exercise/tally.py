"""The mean of a policy's cash over paths, and whether its control variate can be trusted.

The gains on hedges have a mean of 0, and take out most of the noise. Under a very heavy tail that mean comes from paths
too rare to be drawn, so the gains on the drawn ones are all of one sign, and they add any amount to the value. Two
plainer estimates show this. The cash alone lacks the rare paths too, and so tends to be low. The cash less the most
that any path takes of each price, plus that much of its forward, gains nothing from a rise in any price. So it tends to
be high, and for a swing it is at most the strip of all its days.
"""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfgmc._common.figures import money

_ERRORS = 5.0  # standard errors that chance does not explain
_SLIGHT = 0.02  # of the value
_FEWEST_PATHS = 100  # for standard errors to mean that


class Mean(NamedTuple):
    size: int = 0
    value: float = 0.0
    squares: float = 0.0  # about the mean, which keeps the digits of the variance

    @classmethod
    def of(cls, values: np.ndarray) -> "Mean":
        return cls(len(values), values.mean(), len(values) * values.var())

    def pooled(self, other: "Mean") -> "Mean":
        size = self.size + other.size
        share = other.size / max(size, 1)
        gap = other.value - self.value
        return Mean(size, self.value + share * gap, self.squares + other.squares + self.size * share * gap**2)

    @property
    def stderr(self) -> float:
        return math.sqrt(self.squares / (self.size - 1) / self.size)


class Tally(NamedTuple):
    hedged: Mean = Mean()
    gains: Mean = Mean()
    low: Mean = Mean()
    high: Mean = Mean()

    @classmethod
    def of(cls, cash: np.ndarray, gains: np.ndarray, on_most: np.ndarray) -> "Tally":
        """By path, and discounted. ``on_most`` is the gain over its forward on the most that is taken of each price."""
        return cls(*map(Mean.of, (cash - gains, gains, cash, cash - on_most)))

    def pooled(self, other: "Tally") -> "Tally":
        return Tally(*map(Mean.pooled, self, other))

    def correction(self, name: str, is_from_a_model: bool, intrinsic: Callable[[], float]) -> tuple[float, float]:
        """What to take off the mean cash for the value, and that value's standard error.

        Where the hedges fail, it is the lower plain estimate, or the ``intrinsic`` if the policy earns even less.
        """
        hedged, gains, low, high = self
        n_paths = hedged.size
        slight = _SLIGHT * max(abs(low.value), abs(high.value))
        is_above = hedged.value - high.value > _ERRORS * high.stderr + slight
        is_biased = abs(gains.value) > _ERRORS * gains.stderr + slight
        is_short = high.value - low.value > _ERRORS * (high.stderr + low.stderr) + slight
        is_noisy = hedged.stderr > _ERRORS * (low.stderr + slight)
        if not is_from_a_model or n_paths < _FEWEST_PATHS or not (is_above or is_biased or is_short or is_noisy):
            return gains.value, hedged.stderr
        least = min(low, high, key=lambda one: one.value)
        value = max(least.value, intrinsic())
        warnings.warn(
            f"The model's prices owe much of their mean to paths too rare for {n_paths:,} to show, so the usual "
            f"estimate of this {name}, {money(hedged.value, 4)}, cannot be trusted. The value given, "
            f"{money(value, 4)}, is likely too low, by more than its standard error. Lower the fastest factor's "
            "volatility or its upper tail, or use more paths.",
            RuntimeWarning,
            stacklevel=5,
        )
        return low.value - value, least.stderr
