"""The states of a store: a level, and how much of this period's budget is used."""

import numpy as np
import torch
from numba import njit

from torchfgmc._common.compiled import compiled
from torchfgmc.contracts.control import LevelProblem
from torchfgmc.pricing.exercise.states.grid import FIXED, VOLUME, Moves, StateGrid
from torchfgmc.pricing.exercise.states.spacing import Spacing

_NO_COUNTS = np.empty(0)


class LevelGrid(StateGrid):
    """Values are linear between its levels."""

    terms: LevelProblem

    def __init__(self, terms: LevelProblem, size: int, is_for_known_prices: bool) -> None:
        self.terms = terms
        self._spacing = Spacing(terms, size, is_for_known_prices)
        self._slack = terms.slack
        self.is_exact = self._spacing.is_exact
        self.levels = self._spacing.levels
        self.step = self._spacing.step
        self._bounds = torch.stack([terms.lower, terms.upper], 1).numpy()
        self._knots = terms.knots.numpy()
        self._rates = torch.stack([terms.down.rate, terms.up.rate], 1).numpy()
        n, budget = len(terms), terms.budget
        down, up = (np.column_stack([side.spot, side.fixed, np.ones(n)]) for side in (terms.down, terms.up))
        down[:, :VOLUME] *= -1
        held = np.zeros_like(up)
        held[:, FIXED] = terms.holding.numpy()
        self._lines = np.stack([down, up, terms.base.numpy()[:, None] * up, held], 1)
        columns = [terms.kept.numpy(), np.full(n, self._slack), *np.zeros((4, n))]
        if budget is not None:
            columns[2:] = budget.lower[1:], budget.upper[1:], np.full(n, budget.pivot), budget.resets
        self._numbers = np.column_stack(columns)
        self._known: dict[tuple[float, ...], tuple[np.ndarray, np.ndarray, np.ndarray]] = {}

    def _axes(self, t: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The levels, the counts, and their pairs."""
        budget = self.terms.budget
        is_counted = budget is not None and t > 0 and not budget.resets[t - 1]
        key = (*self._bounds[t].tolist(), *(self._numbers[t - 1, 2:4].tolist() if is_counted else (0.0, 0.0)))
        if key not in self._known:
            levels = self._within(self.levels, *key[:2])
            counts = _NO_COUNTS if budget is None else self._within(self._spacing.counts, *key[2:])
            pairs = np.stack(np.broadcast_arrays(levels[:, None], counts if len(counts) else 0.0), -1)
            if len(self._known) * pairs.nbytes > 3e7:
                self._known.clear()
            self._known[key] = levels, counts, pairs.reshape(-1, 2)
        return self._known[key]

    def _within(self, points: np.ndarray, low: float, high: float) -> np.ndarray:
        inside = points[(points > low + self._slack) & (points < high - self._slack)]
        return np.concatenate([[low], inside, [high]]) if high - low > self._slack else np.array([low])

    def nodes(self, t: int) -> np.ndarray:
        return self._axes(t)[2]

    def moves(self, t: int, states: np.ndarray) -> Moves:
        levels, counts, _ = self._axes(t + 1)
        return Moves(*_moves(states, levels, counts, self._knots, self._rates[t], self._numbers[t], self._lines[t]))

    def settlement(self, states: np.ndarray) -> np.ndarray:
        flows = np.zeros((len(states), self._lines.shape[-1]))
        flows[:, 0] = self.terms.end_spot * states[:, 0]
        flows[:, FIXED] = self.terms.end_cash(torch.from_numpy(states[:, 0])).numpy()
        return flows

    def terms_by_time(self) -> np.ndarray:
        before = np.vstack([np.zeros(self._numbers.shape[1]), self._numbers[:-1]])
        parts = self._bounds[:-1], self._bounds[1:], self._rates, self._lines, self._numbers, before
        return np.hstack([part.reshape(len(self.terms), -1) for part in parts])


@njit(inline="always")
def _locate(nodes: np.ndarray, x: float, slack: float) -> tuple[int, float]:
    """The node at or below x, and the share of the next. The search has no branch to mispredict."""
    left, size = 0, len(nodes)
    while size > 1:
        half = size // 2
        left += half * (nodes[left + half] <= x + slack)
        size -= half
    if left == len(nodes) - 1 or x - nodes[left] <= slack:
        return left, 0.0
    return left, (x - nodes[left]) / (nodes[left + 1] - nodes[left])


@compiled()
def _moves(
    states: np.ndarray,
    nodes: np.ndarray,
    counts: np.ndarray,
    knots: np.ndarray,
    rates: np.ndarray,
    numbers: np.ndarray,
    lines: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """The listed moves are to stay, and to each end of the reach. Under a budget, those to nodes are listed too."""
    share_kept, slack, least, most, pivot, resets = numbers
    n, has_budget = len(states), len(counts) > 0
    kept = states[:, 0] * share_kept
    reach = np.empty((n, 3))
    runs = np.zeros((n, 2, 2), np.int32)
    places = np.empty((n, 3), np.int64)
    shares = np.empty((n, 3))
    between = np.zeros((n, 2), np.int64)
    for i in range(n):
        k, share = _locate(knots, states[i, 0], 0.0)
        low = kept[i] - rates[0, k] - share * (rates[0, k + (share > 0)] - rates[0, k])
        high = kept[i] + rates[1, k] + share * (rates[1, k + (share > 0)] - rates[1, k])
        if has_budget:
            room = most - states[i, 1]
            needed = least - states[i, 1]
            high = max(min(high, max(kept[i], pivot) + room), low)
            low = min(max(low, kept[i] + needed if needed > 0 else min(kept[i], pivot) - room), high)
        low = min(max(low, nodes[0]), nodes[-1])
        high = min(max(high, nodes[0]), nodes[-1])
        reach[i, 0] = min(max(kept[i], low), high)
        reach[i, 1] = low
        reach[i, 2] = high
        for a in range(3):
            places[i, a], shares[i, a] = _locate(nodes, reach[i, a], slack)
        runs[i, 0, 0] = places[i, 1] + 1
        runs[i, 0, 1] = places[i, 0] + (shares[i, 0] > 0)
        runs[i, 1, 0] = places[i, 0] + 1
        runs[i, 1, 1] = places[i, 2] + (shares[i, 2] > 0)
        if has_budget and pivot == -np.inf and not resets:  # the counts within reach
            between[i, 0] = _locate(counts, states[i, 1], slack)[0] + 1
            between[i, 1] = _locate(counts, states[i, 1] + high - kept[i] - 2 * slack, 0.0)[0] + 1 - between[i, 0]

    n_levels = max((runs[:, 1, 1] - runs[:, 0, 0]).max(), 0) if has_budget else 0
    columns = 3 + n_levels + max(between[:, 1].max(), 0)
    n_corners = 4 if has_budget else 2
    width = max(len(counts), 1)
    target = np.zeros((n, columns, 2))
    flows = np.empty((n, columns, lines.shape[1]))
    corners = np.empty((n, columns, n_corners), np.int32)
    weights = np.empty((n, columns, n_corners))
    for i in range(n):
        for a in range(columns):
            if a < 3:
                level = reach[i, a]
                left = places[i, a]
                share = shares[i, a]
            else:
                if a < 3 + n_levels:
                    level = nodes[min(runs[i, 0, 0] + a - 3, len(nodes) - 1)]
                else:
                    level = kept[i] + counts[min(between[i, 0] + a - 3 - n_levels, len(counts) - 1)] - states[i, 1]
                level = min(max(level, reach[i, 1]), reach[i, 2])
                left, share = _locate(nodes, level, slack)
            change, used, below, part = level - kept[i], 0.0, 0, 0.0
            if has_budget and not resets:
                used = states[i, 1] + max(level - max(kept[i], pivot), 0.0) + max(min(kept[i], pivot) - level, 0.0)
                below, part = _locate(counts, used, slack)
            target[i, a, 0], target[i, a, 1] = level, used
            for c in range(n_corners):
                is_right, is_above = c % 2, c // 2
                corners[i, a, c] = (left + is_right * (share > 0)) * width + below + is_above * (part > 0)
                weights[i, a, c] = (share if is_right else 1 - share) * (part if is_above else 1 - part)
            for q in range(lines.shape[1]):
                flows[i, a, q] = lines[int(change > 0), q] * change + lines[2, q] + lines[3, q] * level
    if has_budget:
        runs[:] = 0
    return target, corners, weights, flows, runs, kept, nodes, lines
