"""The inventories that can be reached, and from which every later term can still be met."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from torchfgmc.contracts.control import RELATIVE_SLACK

Limit = tuple[str, np.ndarray, np.ndarray]  # its name, and the least and most inventory after each decision


def feasible(
    start: float,
    limits: Sequence[Limit],
    knots: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    name_of: Callable[[int], str],
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds of a ``LevelProblem``, from the ``[times, knots]`` inventories that one decision can lead to.

    Just beyond a step of a ratchet there can be an island of further inventories that would do. It is left out.
    """
    n = len(lowest)
    slack = RELATIVE_SLACK * knots[-1]
    levels = knots.tolist()
    lows = lowest.tolist()
    highs = highest.tolist()
    bounds = [(name, least.tolist(), most.tolist()) for name, least, most in limits]
    lower, upper = [start] * (n + 1), [start] * (n + 1)
    for t in range(n):
        low = min(to for _, to in _graph(levels, lows[t], lower[t], upper[t]))
        high = max(to for _, to in _graph(levels, highs[t], lower[t], upper[t]))
        for name, least, most in bounds:
            if least[t] > high + slack or most[t] < low - slack:
                raise ValueError(
                    f"{name}={least[t] if least[t] > high else most[t]:.10g} cannot be met at {name_of(t)}: the "
                    f"inventory then can only be from {max(low, 0):.10g} to {high:.10g}. Change it, or the other "
                    "limits."
                )
            low, high = (min(max(end, least[t]), most[t]) for end in (low, high))
        lower[t + 1], upper[t + 1] = low, high
    for t in reversed(range(n)):
        falling, rising = (_graph(levels, to[t], lower[t], upper[t]) for to in (lows, highs))
        most = _last_within(falling, upper[t + 1], slack)
        least = -_last_within([(-x, -to) for x, to in reversed(rising)], -lower[t + 1], slack)
        if not least <= most + slack:
            raise ValueError(
                f"At {name_of(t)} the steps of the ratchets leave too little room to meet the later limits. Loosen "
                "a limit, or add times."
            )
        lower[t], upper[t] = min(least, most), most
    return np.array(lower), np.array(upper)


def _graph(knots: list[float], values: list[float], low: float, high: float) -> list[tuple[float, float]]:
    """The corners of a piecewise linear function from ``low`` to ``high``."""

    def at(x: float) -> tuple[float, float]:
        k = next((k for k in range(1, len(knots)) if x <= knots[k]), len(knots) - 1)
        return x, values[k - 1] + (values[k] - values[k - 1]) * (x - knots[k - 1]) / (knots[k] - knots[k - 1])

    return [at(low), *((x, value) for x, value in zip(knots, values, strict=True) if low < x < high), at(high)]


def _last_within(graph: list[tuple[float, float]], limit: float, slack: float) -> float:
    """Where the first stretch of the graph that is at most ``limit`` ends."""
    for (x, value), (following, next_value) in pairwise(graph):
        if value <= limit + slack < next_value:
            return x + (following - x) * max(limit - value, 0.0) / (next_value - value)
    return graph[-1][0] if graph[-1][1] <= limit + slack else -np.inf
