"""The Numba loops over moves. ``prices`` are discounted, and their last row, for the fixed cash, is the discount."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types, uint64
from numba.extending import intrinsic

from torchfgmc._common.compiled import compiled
from torchfgmc.pricing.exercise.states.grid import Moves

TILE = 128  # market states that are searched together, in vector instructions
_FAST = {"contract", "reassoc", "nsz", "nnan"}
_helper = njit(fastmath=_FAST, _nrt=False)  # counting references to the rows would cost more than the work on them


@compiled(fastmath=_FAST)
def search(
    values: np.ndarray, choices: np.ndarray, first: int, end: int, moves: Moves, prices: np.ndarray, later: np.ndarray
) -> None:
    """The best move from each node, and its value, in the tiles of market states from ``first`` up to ``end``.

    If choices are wanted, each candidate carries its number in the last bits of its value, so a plain maximum finds
    both.
    """
    longest = max((moves.runs[:, :, 1] - moves.runs[:, :, 0]).max(), 1)
    mask = uint64(0xFFFF if choices.size else 0)
    for start in range(first * TILE, end * TILE, TILE):
        size = min(TILE, later.shape[1] - start)
        price = prices[:, start : start + size].copy()
        own = np.empty((len(later), size))
        for j in range(len(later)):
            _copy(own[j], later[j, start:])
        cash = np.zeros((4, size))
        best = np.empty((len(values), size))
        spare = np.zeros((3, size))
        for k in range(4):
            for u in range(len(price)):
                _add(cash[k], price[u], moves.lines[k, u])
        _listed(best, spare[0], moves, price, own, mask)
        for side in range(2):
            _runs(best, np.empty((longest + 1, size)), spare, cash, side, moves, own, mask)
        for i in range(len(values)):
            for s in range(uint64(size)):
                values[i, uint64(start) + s] = _marked(best[i, s], uint64(0), mask)
            for s in range(uint64(size if mask else 0)):
                choices[i, uint64(start) + s] = np.float64(best[i, s]).view(np.uint64) & mask


@njit(inline="always")
def _marked(value: float, label: np.uint64, mask: np.uint64) -> float:
    return np.uint64(np.float64(value).view(np.uint64) & ~mask | label & mask).view(np.float64)


@intrinsic
def _larger(_context: Any, one: Any, other: Any) -> Any:
    """Numba's ``max`` into its own argument becomes a masked store, which is slow on some processors."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        real = arguments[0].type
        maximum = builder.module.declare_intrinsic("llvm.maxnum", [real], ir.FunctionType(real, [real, real]))
        return builder.call(maximum, arguments, fastmath=("nnan", "nsz"))

    return types.float64(one, other), generate


@_helper
def _copy(out: np.ndarray, row: np.ndarray) -> None:
    for s in range(uint64(len(out))):
        out[s] = row[s]


@_helper
def _add(out: np.ndarray, row: np.ndarray, scale: float) -> None:
    for s in range(uint64(len(out))):
        out[s] += scale * row[s]


@_helper
def _listed(
    best: np.ndarray, rest: np.ndarray, moves: Moves, price: np.ndarray, later: np.ndarray, mask: np.uint64
) -> None:
    corners = moves.corners
    weights = moves.weights
    flows = moves.flows
    spot = price[0]
    discount = price[-1]
    has_more = len(price) > 2 or corners.shape[2] > 2
    for i in range(len(best)):
        top = best[i]
        top[:] = -1e300
        for a in range(corners.shape[1]):
            if a and _repeats(corners, weights, flows, i, a):
                continue
            left = later[corners[i, a, 0]]
            right = later[corners[i, a, 1]]
            last = rest if has_more else discount
            w = weights[i, a, 0]
            v = weights[i, a, 1]
            exposure = flows[i, a, 0]
            fixed = flows[i, a, -2]
            if has_more:
                rest[:] = 0.0
                for u in range(1, len(price)):
                    _add(rest, price[u], flows[i, a, u])
                for c in range(2, corners.shape[2]):
                    if weights[i, a, c]:
                        _add(rest, later[corners[i, a, c]], weights[i, a, c])
                fixed = 1.0
            for s in range(uint64(len(top))):
                value = w * left[s] + v * right[s] + exposure * spot[s] + fixed * last[s]
                top[s] = _larger(top[s], _marked(value, uint64(a), mask))


@_helper
def _runs(
    best: np.ndarray,
    suffix: np.ndarray,
    spare: np.ndarray,
    cash: np.ndarray,
    side: int,
    moves: Moves,
    later: np.ndarray,
    mask: np.uint64,
) -> None:
    """The cash of a move into a run is linear in its level, so its best is a maximum over a window of nodes.

    The window slides with the node. Suffix maxima of its first part and a running maximum of the rest give that in a
    few operations, however long the run is, and whether or not the value is concave.
    """
    slope = spare[1]
    running = spare[2]
    always = cash[2]
    change = cash[side]
    size = uint64(len(slope))
    pivot = 0
    reached = 0
    base = 0
    _copy(slope, change)
    _add(slope, cash[3], 1.0)
    suffix[0] = -1e300
    for i in range(len(best)):
        low = moves.runs[i, side, 0]
        high = moves.runs[i, side, 1]
        if high <= low:
            continue
        if not base <= low < pivot or high < reached:
            base, pivot, reached, running[:] = low, high, high, -1e300
            for j in range(high - 1, low - 1, -1):
                out = suffix[pivot - j]
                above = suffix[pivot - j - 1]
                row = later[j]
                level = moves.nodes[j]
                for s in range(size):
                    out[s] = max(above[s], _marked(row[s] + slope[s] * level, uint64(j), mask))
        for j in range(reached, high):
            row, level = later[j], moves.nodes[j]
            for s in range(size):
                running[s] = _larger(running[s], _marked(row[s] + slope[s] * level, uint64(j), mask))
        reached = high
        kept = moves.kept[i]
        offset = uint64(moves.corners.shape[1] - moves.runs[i, 0, 0])
        first, top = suffix[pivot - low], best[i]
        for s in range(size):
            found = max(running[s], first[s])
            label = np.float64(found).view(np.uint64) + offset
            top[s] = _larger(top[s], _marked(found + always[s] - change[s] * kept, label, mask))


@njit(inline="always")
def _repeats(corners: np.ndarray, weights: np.ndarray, flows: np.ndarray, i: int, a: int) -> bool:
    """Whether a listed move is the one before it again, as at a bound."""
    is_same_place = corners[i, a, 0] == corners[i, a - 1, 0] and weights[i, a, 0] == weights[i, a - 1, 0]
    return is_same_place and flows[i, a, -1] == flows[i, a - 1, -1] and flows[i, a, -2] == flows[i, a - 1, -2]


@njit(inline="always")
def _run_flow(lines: np.ndarray, q: int, level: float, kept: float) -> float:
    return lines[int(level > kept), q] * (level - kept) + lines[2, q] + lines[3, q] * level


@compiled(fastmath=_FAST)
def carry(
    mass: np.ndarray,
    moved: np.ndarray,
    sums: np.ndarray,
    first: int,
    end: int,
    moves: Moves,
    choices: np.ndarray,
    is_adjoint: bool,
) -> None:
    """Adds ``mass [nodes, states]`` to where the choices lead, and to ``sums [flows, states]``; or the transpose."""
    _, corners, weights, flows, runs, kept, nodes, lines = moves
    columns = corners.shape[1]
    for i in range(len(mass)):
        for s in range(first, end):
            a, own = np.int64(choices[i, s]), mass[i, s]
            if a < columns:
                for c in range(corners.shape[2]):
                    if is_adjoint:
                        own += weights[i, a, c] * moved[corners[i, a, c], s]
                    else:
                        moved[corners[i, a, c], s] += weights[i, a, c] * own
            elif is_adjoint:
                own += moved[a - columns + runs[i, 0, 0], s]
            else:
                moved[a - columns + runs[i, 0, 0], s] += own
            for q in range(len(sums)):
                flow = (
                    flows[i, a, q] if a < columns else _run_flow(lines, q, nodes[a - columns + runs[i, 0, 0]], kept[i])
                )
                if is_adjoint:
                    own += flow * sums[q, s]
                else:
                    sums[q, s] += flow * own
            if is_adjoint:
                mass[i, s] = own


@njit(inline="always")
def _later(later: np.ndarray, functions: np.ndarray, node: int, path: int) -> float:
    if not functions.size:
        return later[node, path]
    total = 0.0
    for f in range(functions.shape[1]):
        total += later[node, f] * functions[path, f]
    return total


@compiled(fastmath=_FAST)
def choose(
    found: np.ndarray, moves: Moves, rows: np.ndarray, prices: np.ndarray, later: np.ndarray, functions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each path's best move from its row of the moves: its flows into ``found``, then its state and nearest node.

    ``later`` is ``[nodes, paths]``, or else the weights of ``functions [paths, functions]``.
    """
    target, corners, weights, flows, runs, kept, nodes, lines = moves
    states = np.zeros((len(rows), 2))
    nearest = np.empty(len(rows), np.int64)
    known = np.empty(len(later))
    known_for = np.full(len(later), -1)
    for path in range(len(rows)):
        i, best, listed, into = rows[path], -np.inf, 0, -1
        for a in range(corners.shape[1]):
            value = 0.0
            for u in range(len(prices)):
                value += flows[i, a, u] * prices[u, path]
            for c in range(corners.shape[2]):
                j = corners[i, a, c]
                if weights[i, a, c]:
                    if known_for[j] != path:
                        known[j] = _later(later, functions, j, path)
                        known_for[j] = path
                    value += weights[i, a, c] * known[j]
            if value > best:
                best, listed = value, a
        for side in range(2):
            for j in range(runs[i, side, 0], runs[i, side, 1]):
                value = known[j] if known_for[j] == path else _later(later, functions, j, path)
                for u in range(len(prices)):
                    value += _run_flow(lines, u, nodes[j], kept[i]) * prices[u, path]
                if value > best:
                    best, into = value, j
        if into < 0:
            states[path, 0] = target[i, listed, 0]
            states[path, 1] = target[i, listed, 1]
            nearest[path] = corners[i, listed, 0]
        else:
            states[path, 0], nearest[path] = nodes[into], into
        for q in range(len(found)):
            found[q, path] = flows[i, listed, q] if into < 0 else _run_flow(lines, q, nodes[into], kept[i])
    return states, nearest
