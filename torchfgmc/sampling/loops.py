"""The fused kernel's Numba loops: generator, table look-up, recursion and price, for a block of paths at a time.

Indices are unsigned in the inner loops, which spares Numba's test for negative ones. The loops over a block's paths are
kept apart, so that they become vector instructions.
"""

import math
from typing import Any

import numpy as np
from numba import njit, uint64

from torchfgmc._common.compiled import compiled
from torchfgmc.sampling.direct import LANES, four_quantiles
from torchfgmc.sampling.quantile_table import GUIDE_SIZE
from torchfgmc.sampling.splitmix import GAMMA, MULTIPLIERS, SHIFTS
from torchfgmc.sampling.uniforms import BITS

BLOCK = 256  # paths that advance together, so that their look-ups overlap and their rows stay in the cache
Arrays = tuple[Any, ...]

_UNIT = 2.0**-BITS
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))
_EXACT = {"contract"}  # no reordering, so that a path does not depend on its place in a block
_UNCOUNTED = {"_nrt": False}  # for what allocates nothing: counting references to its arrays would cost a fifth
_helper = njit(fastmath=_EXACT, **_UNCOUNTED)


@njit(inline="always")
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ z >> uint64(SHIFTS[0])) * uint64(MULTIPLIERS[0])
    z = (z ^ z >> uint64(SHIFTS[1])) * uint64(MULTIPLIERS[1])
    return z ^ z >> uint64(SHIFTS[2])


@njit(inline="always")
def exp(x: float) -> float:
    """To within rounding, in arithmetic alone, since a call to the C library's cannot be vectorised."""
    clipped = min(max(x, -708.0), 709.0)
    rounded = clipped * math.log2(math.e) + _ROUNDER
    k = rounded - _ROUNDER
    r = clipped - k * _LN2_HIGH - k * _LN2_LOW
    c = _TAYLOR
    r2 = r * r
    r4 = r2 * r2
    high = c[9] + c[10] * r + r2 * (c[11] + c[12] * r)
    middle = c[5] + c[6] * r + r2 * (c[7] + c[8] * r) + r4 * high
    series = 1 + r * (1 + c[2] * r + r2 * (c[3] + c[4] * r) + r4 * middle)
    power = np.uint64((np.float64(rounded).view(np.uint64) + uint64(1023)) << uint64(52)).view(np.float64)
    return series * power if x <= 709.0 else x * math.inf


@njit(inline="always")
def _seed(states: np.ndarray, source: Arrays, paths: np.ndarray) -> None:
    keys, first_path, antithetic, _ = source
    for factor in range(len(keys)):
        for j in range(len(paths)):
            number = (first_path + uint64(paths[j])) >> antithetic
            states[factor, j] = _mix(keys[factor] + (number + uint64(1)) * uint64(GAMMA))


@_helper
def _uniforms(u: np.ndarray, states: np.ndarray, source: Arrays, factor: int, step: int, paths: np.ndarray) -> None:
    _, first_path, antithetic, given = source
    size = uint64(len(paths))
    if given.size:
        for j in range(size):
            u[j] = given[factor, step, paths[j]]
    else:
        counter = uint64(step + 1) * uint64(GAMMA)
        for j in range(size):
            z = _mix(states[factor, j] + counter)
            # The top 52 bits are a mantissa as they stand, which is quicker than a conversion.
            top = np.uint64(z >> uint64(12) | uint64(0x3FF0000000000000)).view(np.float64) - 1.0
            u[j] = max(top + (_UNIT if z & uint64(2**11) else 0.0), _UNIT)
        for j in range(size * antithetic):
            u[j] = 1 - u[j] if (first_path + uint64(paths[j])) & uint64(1) else u[j]


@njit(inline="always")
def _look_up(p: float, row: np.uint64, table: Arrays) -> tuple[np.uint64, float, float]:
    """The piece, flat over the rows, and the quantile as its start and the rise from there."""
    knots, cubics, guide, width, _ = table
    one = uint64(1)
    piece = row * width + uint64(guide[row * uint64(GUIDE_SIZE) + uint64(np.int64(p * GUIDE_SIZE))])
    piece += uint64(p >= knots[piece + one])
    while p >= knots[piece + one]:
        piece += one
    t, at = p - knots[piece], piece * uint64(4)
    return piece, cubics[at], t * (cubics[at + one] + t * (cubics[at + uint64(2)] + t * cubics[at + uint64(3)]))


@_helper
def _innovations(z: np.ndarray, u: np.ndarray, row: np.uint64, size: np.uint64, table: Arrays) -> None:
    """``u`` must hold valid draws up to the end of the last group of lanes."""
    slices = table[4][row * uint64(4 * GUIDE_SIZE) :]
    for first in range(uint64(0), size, uint64(LANES)):
        if not len(slices) or four_quantiles(z, u, slices, first):
            for j in range(first, first + uint64(LANES)):
                if not len(slices) or z[j] != z[j]:
                    _, start, rise = _look_up(u[j], row, table)
                    z[j] = start + rise


@_helper
def _shocks(shock: np.ndarray, x: np.ndarray, weights: np.ndarray, size: np.uint64, is_exponential: bool) -> None:
    first = weights[0]
    if is_exponential and len(weights) == 1:
        for j in range(size):
            shock[j] = exp(first * x[0, j])
        return
    for j in range(size):
        shock[j] = first * x[0, j]
    for factor in range(1, len(weights)):
        weight = weights[factor]
        for j in range(size):
            shock[j] += weight * x[factor, j]
    if is_exponential:
        for j in range(size):
            shock[j] = exp(shock[j])


@compiled(fastmath=_EXACT)
def forward(
    out: np.ndarray, first_block: int, end_block: int, source: Arrays, table: Arrays, steps: Arrays, readout: Arrays
) -> None:
    rows, decay, shift, offsets, starts = steps
    bounds, weights, level, is_exponential, sums = readout
    n_paths = out.shape[1]
    n_factors = rows.shape[1]
    stride = uint64(out.shape[2])
    x = np.empty((n_factors, BLOCK))
    totals = np.empty((len(sums), BLOCK))
    u, z = np.zeros(BLOCK), np.empty(BLOCK)
    states = np.empty((n_factors, BLOCK), np.uint64)
    blocks_a_model = (n_paths + BLOCK - 1) // BLOCK
    for block in range(first_block, end_block):
        model = block // blocks_a_model
        first = block % blocks_a_model * BLOCK
        paths = np.arange(first, min(first + BLOCK, n_paths))
        size = uint64(len(paths))
        target = out[model, first:].reshape(-1)
        _seed(states, source, paths)
        totals[:] = 0.0
        for factor in range(n_factors):
            for j in range(size):
                x[factor, j] = starts[factor, model, min(paths[j], starts.shape[2] - 1)]
        for done in range(len(rows) + 1):
            for factor in range(n_factors if done else 0):
                _uniforms(u, states, source, factor, done - 1, paths)
                row = uint64(rows[done - 1, factor, model])
                kept, moved = decay[row], shift[row]
                if offsets.size:  # each path has a row of its own
                    for j in range(size):
                        own = row + uint64(offsets[done - 1, uint64(first) + j])
                        _, start, rise = _look_up(u[j], own, table)
                        z[j] = start + rise + (shift[own] - moved)
                else:
                    _innovations(z, u, row, size, table)
                for j in range(size):
                    x[factor, j] = kept * x[factor, j] + (z[j] + moved)
            for column in range(bounds[done], bounds[done + 1]):
                _shocks(z, x, weights[model, column], size, is_exponential)
                scale, added = (level[model, column], 0.0) if is_exponential else (1.0, level[model, column])
                for i in range(len(sums)):
                    slope = sums[i, column] * scale
                    offset = sums[i, column] * added
                    for j in range(size):
                        totals[i, j] += slope * z[j] + offset
                if not len(sums):
                    for j in range(size):
                        target[j * stride + uint64(column)] = scale * z[j] + added
        for i in range(len(sums)):
            for j in range(size):
                target[j * stride + uint64(i)] = totals[i, j]


@compiled(fastmath={"contract", "reassoc", "arcp"})
def backward(
    found: Arrays,
    gradient: np.ndarray,
    model: int,
    chosen: np.ndarray,
    source: Arrays,
    table: Arrays,
    steps: Arrays,
    readout: Arrays,
) -> None:
    """Adds to ``found`` for the ``chosen`` paths of one model. A block is drawn again, and swept while in the cache."""
    moments, of_decay, of_weights, of_level, of_starts = found
    rows, decay, shift, offsets, starts = steps
    bounds, weights, level, is_exponential, sums = readout
    n_steps = rows.shape[0]
    n_factors = rows.shape[1]
    cubics = table[1]
    four = uint64(4)
    x = np.empty((n_steps + 1, n_factors, BLOCK))
    shares = np.empty((n_steps, n_factors, BLOCK))
    pieces = np.empty((n_steps, n_factors, BLOCK), np.uint32)
    u = np.empty(BLOCK)
    z = np.empty(BLOCK)
    pull = np.empty(BLOCK)
    adjoint = np.empty((n_factors, BLOCK))
    states = np.empty((n_factors, BLOCK), np.uint64)
    given = np.empty((gradient.shape[1], BLOCK))
    for first in range(0, len(chosen), BLOCK):
        paths = chosen[first : first + BLOCK]
        size = uint64(len(paths))
        _seed(states, source, paths)
        for j in range(size):
            for i in range(len(given)):
                given[i, j] = gradient[paths[j], i]
            for factor in range(n_factors):
                x[0, factor, j] = starts[factor, model, min(paths[j], starts.shape[2] - 1)]
                adjoint[factor, j] = 0.0
        for step in range(n_steps):
            for factor in range(n_factors):
                _uniforms(u, states, source, factor, step, paths)
                row = uint64(rows[step, factor, model])
                kept = decay[rows[step, factor, model]]
                before = x[step, factor]
                after = x[step + 1, factor]
                share = shares[step, factor]
                own_pieces = pieces[step, factor]
                for j in range(size):
                    own = row + uint64(offsets[step, paths[j]]) if offsets.size else row
                    piece, start, rise = _look_up(u[j], own, table)
                    after[j] = kept * before[j] + (start + rise + shift[own])
                    own_pieces[j] = piece
                    share[j] = rise
                    z[j] = cubics[piece * four + four] - start
                for j in range(size):
                    share[j] = min(max(share[j] / max(z[j], 1e-300), 0.0), 1.0)
        for done in range(n_steps, -1, -1):
            for column in range(bounds[done], bounds[done + 1]):
                for j in range(size):
                    pull[j] = 0.0 if len(sums) else given[column, j]
                for i in range(len(sums)):
                    weight = sums[i, column]
                    for j in range(size):
                        pull[j] += weight * given[i, j]
                if is_exponential:
                    _shocks(z, x[done], weights[model, column], size, True)
                    for j in range(size):
                        pull[j] *= z[j]
                of_level[model, column] += _total(pull, size)
                scale = level[model, column] if is_exponential else 1.0
                for factor in range(n_factors):
                    of_weights[model, column, factor] += scale * _dot(pull, x[done, factor], size)
                    weight = scale * weights[model, column, factor]
                    for j in range(size):
                        adjoint[factor, j] += weight * pull[j]
            for factor in range(n_factors if done else 0):
                row = rows[done - 1, factor, model]
                own = adjoint[factor]
                share = shares[done - 1, factor]
                of_decay[row] += _dot(own, x[done - 1, factor], size)
                own_pieces, kept = pieces[done - 1, factor], decay[row]
                for j in range(size):
                    at = uint64(own_pieces[j]) * uint64(3)
                    value = own[j] * share[j]
                    moments[at] += own[j]
                    moments[at + uint64(1)] += value
                    moments[at + uint64(2)] += value * share[j]
                for j in range(size):
                    own[j] *= kept
        for j in range(size):
            for factor in range(n_factors):
                of_starts[factor, model, min(paths[j], of_starts.shape[2] - 1)] += adjoint[factor, j]


@njit(fastmath=True, **_UNCOUNTED)
def _total(values: np.ndarray, size: np.uint64) -> float:
    total = 0.0
    for j in range(size):
        total += values[j]
    return total


@njit(fastmath=True, **_UNCOUNTED)
def _dot(one: np.ndarray, other: np.ndarray, size: np.uint64) -> float:
    total = 0.0
    for j in range(size):
        total += one[j] * other[j]
    return total


@compiled()
def walk(out: np.ndarray, first_block: int, end_block: int, source: Arrays, thresholds: np.ndarray) -> None:
    """A Markov chain's states, ``[steps, paths]``."""
    u = np.empty(BLOCK)
    states = np.empty((1, BLOCK), np.uint64)
    now = np.empty(BLOCK, np.int64)
    for first in range(first_block * BLOCK, end_block * BLOCK, BLOCK):
        paths = np.arange(first, min(first + BLOCK, out.shape[1]))
        _seed(states, source, paths)
        now[:] = len(thresholds) - 1
        for step in range(out.shape[0]):
            _uniforms(u, states, source, 0, step, paths)
            for j in range(len(paths)):
                following = 0
                for k in range(thresholds.shape[1]):
                    following += u[j] >= thresholds[now[j], k]
                now[j] = out[step, first + j] = following


@compiled(fastmath={"contract", "reassoc"})
def exponential_sums(
    out: np.ndarray, first: int, end: int, scales: np.ndarray, exposures: np.ndarray, states: np.ndarray
) -> None:
    """out[t, p] is the sum over d of scales[t, d] exp(exposures[t, :, d] . states[t, :, p]), for t from ``first``."""
    z = np.empty(BLOCK)
    x = np.empty((states.shape[1], BLOCK))
    for time in range(first, end):
        weights = np.ascontiguousarray(exposures[time].T)
        for start in range(0, out.shape[1], BLOCK):
            total = out[time, start : start + BLOCK]
            size = uint64(len(total))
            x[:, : len(total)] = states[time, :, start : start + BLOCK]
            total[:] = 0.0
            for delivery in range(scales.shape[1]):
                scale = scales[time, delivery]
                if scale:
                    _shocks(z, x, weights[delivery], size, True)
                    for j in range(size):
                        total[j] += scale * z[j]
