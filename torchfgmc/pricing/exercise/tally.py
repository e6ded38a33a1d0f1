"""The mean of a policy's cash over paths, and whether its control variate can be trusted.

The gains on hedges have a mean of 0, and take out most of the noise. Under a very heavy tail that mean comes from paths
too rare to be drawn, so the gains on the drawn ones are all of one sign, and they add any amount to the value. Two
plainer estimates show this. The cash alone lacks the rare paths too, and so tends to be low. The cash less the most
that any path takes of each price, plus that much of its forward, gains nothing from a rise in any price. So it tends to
be high, and for a swing it is at most the strip of all its days.
"""

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

_ERRORS = 5.0  # standard errors that chance does not explain
_SLIGHT = 0.02  # of the value
_FEWEST_PATHS = 100  # for standard errors to mean that


class Mean:
    def __init__(self) -> None:
        self._count = 0
        self._centre = 0.0  # keeps the digits of the variance
        self._total = 0.0
        self._squares = 0.0

    def add(self, values: np.ndarray) -> None:
        if not self._count:
            self._centre = values.mean()
        self._count += len(values)
        self._total += (values - self._centre).sum()
        self._squares += np.square(values - self._centre).sum()

    @property
    def value(self) -> float:
        return self._centre + self._total / self._count

    @property
    def stderr(self) -> float:
        return math.sqrt(max(self._squares - self._total**2 / self._count, 0.0) / (self._count - 1) / self._count)


class Tally:
    """``forward`` is ``[times, prices]``, and ``discount`` that of the cash that follows those."""

    def __init__(self, forward: np.ndarray, discount: np.ndarray) -> None:
        self._forward = forward
        self._discount = discount
        self._most = np.full(forward.shape, -np.inf)
        self._hedged = Mean()
        self._gains = Mean()
        self._low = Mean()
        self._high = Mean()

    def add(self, cash: np.ndarray, gains: np.ndarray, flows: np.ndarray, prices: Sequence[np.ndarray]) -> None:
        """Discounted ``cash`` and ``gains`` by path, ``flows [times, prices, paths]``, and ``[paths, times]``."""
        self._most = np.maximum(self._most, flows.max(-1))
        held = self._most * self._discount[:, None]
        on_forwards = sum(np.einsum("pt,t->p", price, held[:, u]) for u, price in enumerate(prices))
        self._hedged.add(cash - gains)
        self._gains.add(gains)
        self._low.add(cash)
        self._high.add(cash - on_forwards + (held * self._forward).sum())

    def correction(
        self, name: str, n_paths: int, is_from_a_model: bool, intrinsic: Callable[[], float]
    ) -> tuple[float, float]:
        """What to take off the mean cash for the value, and that value's standard error.

        Where the hedges fail, it is the lower plain estimate, or the ``intrinsic`` if the policy earns even less.
        """
        low, high, gains = self._low, self._high, self._gains
        slight = _SLIGHT * max(abs(low.value), abs(high.value))
        is_above = self._hedged.value - high.value > _ERRORS * high.stderr + slight
        is_biased = abs(gains.value) > _ERRORS * gains.stderr + slight
        is_short = high.value - low.value > _ERRORS * (high.stderr + low.stderr) + slight
        is_noisy = self._hedged.stderr > _ERRORS * (low.stderr + slight)
        if not is_from_a_model or n_paths < _FEWEST_PATHS or not (is_above or is_biased or is_short or is_noisy):
            return gains.value, self._hedged.stderr
        least = min(low, high, key=lambda one: one.value)
        value = max(least.value, intrinsic())
        warnings.warn(
            f"The model's prices owe much of their mean to paths too rare for {n_paths:,} to show, so the usual "
            f"estimate of this {name}, {_shown(self._hedged.value)}, cannot be trusted. The value given, "
            f"{_shown(value)}, is likely too low, by more than its standard error. Lower the fastest factor's "
            "volatility or its upper tail, or use more paths.",
            RuntimeWarning,
            stacklevel=5,
        )
        return low.value - value, least.stderr


def _shown(value: float) -> str:
    return f"{value:,.0f}" if 1e3 < abs(value) < 1e15 else f"{value:.4g}"
