"""The spot prices at which a decision changes."""

import numpy as np

from torchfgmc._common.compiled import compiled
from torchfgmc.pricing.exercise.states.grid import Moves, StateGrid

_MOST_LEVELS = 101


class Boundary:
    """Collects, date by date, the spot at which a small move breaks even: NaN where there is no choice or no such spot.

    Attributes:
        prices: ``[times, levels]`` for each kind of decision.
    """

    def __init__(self, grid: StateGrid) -> None:
        self._grid = grid
        self.levels = grid.levels[:: max(len(grid.levels) - 1, 0) // _MOST_LEVELS + 1]
        self._states = np.column_stack([self.levels, np.zeros_like(self.levels)])
        self.prices = {name: np.full((len(grid.terms), len(self.levels)), np.nan) for name in grid.terms.triggers}

    def record(self, t: int, spot: np.ndarray, later: np.ndarray, discounts: np.ndarray) -> None:
        """From increasing ``spot [points]``, and the next nodes' present value ``[nodes, points]``."""
        grid = self._grid
        moves = self._grid.moves(t, self._states)
        bounds = grid.nodes(t)[[0, -1], 0]
        for name, side in grid.terms.triggers.items():
            _break_even(self.prices[name][t], self.levels, bounds, moves, side * grid.step, spot, later, discounts)


@compiled()
def _break_even(
    out: np.ndarray,
    levels: np.ndarray,
    bounds: np.ndarray,
    moves: Moves,
    step: float,
    spot: np.ndarray,
    later: np.ndarray,
    discounts: np.ndarray,
) -> None:
    slack = 1e-6 * abs(step)
    line = moves.lines[int(step > 0)] + moves.lines[3]
    numbers = np.arange(len(moves.nodes))
    ends = np.empty((len(levels), 2))
    for i in range(len(levels)):
        ends[i, 0] = moves.target[i, 0, 0]
        ends[i, 1] = min(max(ends[i, 0] + step, moves.target[i, 1, 0]), moves.target[i, 2, 0])
    places = np.interp(ends, moves.nodes, numbers)
    gain, middle = np.empty(len(spot)), len(spot) // 2
    for i in range(len(levels)):
        change = ends[i, 1] - ends[i, 0]
        can_stay = bounds[0] - slack < levels[i] < bounds[1] + slack and abs(ends[i, 0] - moves.kept[i]) < slack
        if not can_stay or abs(change) < slack:
            continue
        for k in range(len(spot)):
            gain[k] = change * (line[0] * discounts[0] * spot[k] + line[1] * discounts[1])
        for end in range(2):
            left = int(places[i, end])
            right = min(left + 1, len(later) - 1)
            share = places[i, end] - left
            for k in range(len(spot)):
                gain[k] += (2 * end - 1) * (later[left, k] + share * (later[right, k] - later[left, k]))
        nearest = len(spot)
        for k in range(len(spot) - 1):
            if (gain[k] > 0) != (gain[k + 1] > 0) and abs(k - middle) < nearest:
                nearest = abs(k - middle)
                out[i] = spot[k] + (spot[k + 1] - spot[k]) * gain[k] / (gain[k] - gain[k + 1])
