"""The fused kernel's Numba loops: generator, table look-up, recursion and price, for a block of paths at a time.

They allocate nothing and assign no slices, which Numba is slow to compile. Indices are unsigned in the loops over
paths, which spares its test for negative ones.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from torchfgmc._common.compiled import compiled, inner
from torchfgmc.sampling import passes
from torchfgmc.sampling.cells import quantiles
from torchfgmc.sampling.lanes import LANES, Lanes, Memory, groups, vectorised
from torchfgmc.sampling.passes import BLOCK
from torchfgmc.sampling.quantile_table import GUIDE_SIZE

TILE = 24  # columns that are kept by time, and then written out by path
Arrays = tuple[Any, ...]

_EXACT = {"contract"}  # no reordering, so that a path does not depend on its place in a block


def rows_of_a_block(*shape: int, dtype: type = np.float64) -> np.ndarray:
    """Zeros ``[*shape, BLOCK]`` that start on a line of the cache, so that no load of lanes straddles two."""
    size = math.prod(shape) * BLOCK
    room: np.ndarray = np.zeros(size + LANES, dtype)
    first = -room.ctypes.data // 8 % LANES
    return room[first : first + size].reshape(*shape, BLOCK)


class Scratch(NamedTuple):
    """One thread's room for a block. Lanes beyond a block's paths keep earlier values, which are safe to look up."""

    paths: np.ndarray  # their places among the program's
    regimes: np.ndarray  # at this step
    places: np.ndarray
    marks: np.ndarray  # a bit for each path whose draw is to be searched for
    states: np.ndarray  # of the generators, by factor
    z: np.ndarray

    @staticmethod
    def of(n_factors: int) -> "Scratch":
        words = rows_of_a_block(4 + n_factors, dtype=np.uint64)
        return Scratch(words[0], words[1], words[2], words[3], words[4:], rows_of_a_block())


@inner(_EXACT)
def _piece(u: float, row: int, knots: np.ndarray, guide: np.ndarray) -> int:
    piece = uint64(guide[uint64(row), uint64(np.int64(u * GUIDE_SIZE))])
    piece += uint64(u >= knots[uint64(row), piece + uint64(1)])
    while u >= knots[uint64(row), piece + uint64(1)]:
        piece += uint64(1)
    return piece


@inner(_EXACT, is_inlined=True)
def _innovations(
    scratch: Scratch, u: np.ndarray, factor: int, first_row: int, has_regimes: bool, table: Arrays, size: int
) -> None:
    """Into ``scratch.z``: from the factor's cells if it has any, and by a search where they fail."""
    _, regimes, places, marks, _, z = scratch
    knots, cubics, guide, cells, first_rows, scales = table
    has_cells = cells[factor, 0] != 0
    if has_cells:
        quantiles(z, marks, places, u, regimes, first_row - first_rows[factor], cells[factor], size)
    if has_cells and not cells[factor, 2]:
        for j in range(uint64(size if has_regimes else 0)):
            z[j] *= scales[uint64(first_row) + regimes[j]]
        passes.scale(z, scales[first_row], 0 if has_regimes else size)
    for word in range((size + 63) >> 6):
        left = marks[word] if has_cells else ~uint64(0)
        marks[word] = 0
        while left:
            j = uint64(64 * word) + uint64(trailing_zeros(left))
            if j >= uint64(size):
                break
            left &= left - uint64(1)
            row = uint64(first_row) + regimes[j]
            piece = _piece(u[j], row, knots, guide)
            t = u[j] - knots[row, piece]
            c = cubics[row, piece]
            z[j] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))


@compiled(_EXACT, allocates=False)
def forward(
    out: np.ndarray,
    first_block: int,
    end_block: int,
    x: np.ndarray,
    u: np.ndarray,
    tile: np.ndarray,
    scratch: Scratch,
    source: Arrays,
    table: Arrays,
    steps: Arrays,
    readout: Arrays,
) -> None:
    """``x`` has a row for each factor, and ``tile`` has ``TILE`` rows, or one for each sum."""
    rows = steps[0]
    bounds, weights, level, is_exponential, sums = readout
    _, n_paths, width = out.shape
    blocks_a_model = (n_paths + BLOCK - 1) // BLOCK
    for block in range(first_block, end_block):
        model = block // blocks_a_model
        first = block % blocks_a_model * BLOCK
        size = BLOCK if first + BLOCK < n_paths else n_paths - first
        for j in range(uint64(size)):
            scratch.paths[j] = uint64(first) + j
        _start(x, model, size, scratch, source, steps)
        for i in range(len(sums)):
            passes.fill(tile[i], 0.0, size)
        for done in range(len(rows) + 1):
            if done:
                _step(x, x, u, done - 1, model, size, scratch, source, table, steps)
            for column in range(bounds[done], bounds[done + 1]):
                price = scratch.z if len(sums) else tile[column % TILE]
                passes.weigh(
                    price, 0.0 if is_exponential else level[model, column], weights[model, column], x, len(x), size
                )
                if is_exponential:
                    passes.exponentiate(price, level[model, column], size)
                for i in range(len(sums)):
                    passes.add(tile[i], sums[i, column], price, size)
                if not len(sums) and column % TILE == TILE - 1:
                    write(out[model], first, column + 1 - TILE, tile, column % TILE + 1, size)
        left = len(sums) if len(sums) else width % TILE
        write(out[model], first, width - left, tile, left, size)


@inner()
def copy(out: np.ndarray, row: np.ndarray, first: int, size: int) -> None:
    for j in range(uint64(size)):
        out[j] = row[uint64(first) + j]


@inner()
def write(out: np.ndarray, first_path: int, first_column: int, tile: np.ndarray, n_columns: int, size: int) -> None:
    """``tile[:n_columns, :size]``, transposed, into ``out`` from that corner."""
    whole_columns = n_columns & -LANES
    whole_size = size & -LANES
    passes.turn(out, first_path * out.shape[1] + first_column, out.shape[1], tile, whole_columns, whole_size)
    for column in range(uint64(n_columns)):
        for j in range(uint64(whole_size if column < whole_columns else 0), uint64(size)):
            out[uint64(first_path) + j, uint64(first_column) + column] = tile[column, j]


@inner()
def _start(x: np.ndarray, model: int, size: int, scratch: Scratch, source: Arrays, steps: Arrays) -> None:
    keys, first_path, antithetic, _ = source
    starts = steps[4]
    for factor in range(len(keys)):
        passes.seed(scratch.states[factor], keys[factor], scratch.paths, first_path, antithetic, size)
        passes.fill(x[factor], starts[factor, model, 0], size)
        for j in range(uint64(size if starts.shape[2] > 1 else 0)):
            x[factor, j] = starts[factor, model, scratch.paths[j]]


@inner(_EXACT, is_inlined=True)
def _step(
    after: np.ndarray,
    before: np.ndarray,
    uniforms: np.ndarray,
    step: int,
    model: int,
    size: int,
    scratch: Scratch,
    source: Arrays,
    table: Arrays,
    steps: Arrays,
) -> None:
    """Moves each factor on by a step, and leaves its ``uniforms`` behind."""
    paths, regimes, _, _, states, z = scratch
    _, first_path, antithetic, given = source
    rows, decay, shift, offsets, _ = steps
    for j in range(uint64(size if len(offsets) else 0)):
        regimes[j] = offsets[uint64(step), paths[j]]
    for factor in range(len(after)):
        u = uniforms[factor]
        if len(given):
            for j in range(uint64(size)):
                u[j] = given[factor, step, paths[j]]
        else:
            passes.count(u, states[factor], step, size)
            passes.mirror(u, paths, first_path, size if antithetic else 0)
        row = rows[step, factor, model]
        _innovations(scratch, u, factor, row, len(offsets) > 0, table, size)
        for j in range(uint64(size if len(offsets) else 0)):
            z[j] += shift[uint64(row) + regimes[j]]
        passes.recur(after[factor], before[factor], decay[row], z, 0.0 if len(offsets) else shift[row], size)


@compiled({"contract", "reassoc"}, allocates=False)
def backward(
    found: Arrays,
    gradient: np.ndarray,
    model: int,
    chosen: np.ndarray,
    room: Arrays,
    scratch: Scratch,
    source: Arrays,
    table: Arrays,
    steps: Arrays,
    readout: Arrays,
) -> None:
    """Adds to ``found`` for the ``chosen`` paths of one model. A block is drawn again, and swept while in the cache.

    ``room`` has rows for the states and the uniforms of every step, the adjoints, the gradient's columns, and one more.
    """
    moments, of_decay, of_weights, of_level, of_starts = found
    x, uniforms, adjoint, given, pull = room
    rows, decay, _, offsets, starts = steps
    bounds, weights, level, is_exponential, sums = readout
    paths, regimes, _, _, _, z = scratch
    n_steps, n_factors, _ = rows.shape
    for first in range(0, len(chosen), BLOCK):
        size = BLOCK if first + BLOCK < len(chosen) else len(chosen) - first
        for j in range(uint64(size)):
            paths[j] = chosen[uint64(first) + j]
            for i in range(len(given)):
                given[i, j] = gradient[paths[j], i]
        _start(x[0], model, size, scratch, source, steps)
        for step in range(n_steps):
            _step(x[step + 1], x[step], uniforms[step], step, model, size, scratch, source, table, steps)
        for factor in range(n_factors):
            passes.fill(adjoint[factor], 0.0, size)
        for done in range(n_steps, -1, -1):
            for column in range(bounds[done], bounds[done + 1]):
                passes.fill(pull, 0.0, size)
                for i in range(len(sums)):
                    passes.add(pull, sums[i, column], given[i], size)
                if not len(sums):
                    passes.add(pull, 1.0, given[column], size)
                if is_exponential:
                    passes.weigh(z, 0.0, weights[model, column], x[done], n_factors, size)
                    passes.exponentiate(z, 1.0, size)
                    passes.multiply(pull, z, size)
                passes.fill(z, 1.0, size)
                of_level[model, column] += _dot(pull, z, size)
                scale = level[model, column] if is_exponential else 1.0
                for factor in range(n_factors):
                    of_weights[model, column, factor] += scale * _dot(pull, x[done, factor], size)
                    passes.add(adjoint[factor], scale * weights[model, column, factor], pull, size)
            for j in range(uint64(size if done and len(offsets) else 0)):
                regimes[j] = offsets[done - 1, paths[j]]
            for factor in range(n_factors if done else 0):
                row = rows[done - 1, factor, model]
                of_decay[row] += _dot(adjoint[factor], x[done - 1, factor], size)
                _add_moments(moments, adjoint[factor], uniforms[done - 1, factor], row, scratch, table, size)
                passes.scale(adjoint[factor], decay[row], size)
        for factor in range(n_factors):
            for j in range(uint64(size)):
                of_starts[factor, model, paths[j] if starts.shape[2] > 1 else uint64(0)] += adjoint[factor, j]


@inner(_EXACT)
def _add_moments(
    moments: np.ndarray, adjoint: np.ndarray, u: np.ndarray, first_row: int, scratch: Scratch, table: Arrays, size: int
) -> None:
    knots, cubics, guide, _, _, _ = table
    for j in range(uint64(size)):
        row = uint64(first_row) + scratch.regimes[j]
        piece = _piece(u[j], row, knots, guide)
        scratch.places[j] = (row * uint64(knots.shape[1]) + piece) * uint64(4)
        scratch.z[j] = u[j] - knots[row, piece]
    _add_powers(moments, scratch.places, scratch.z, adjoint, cubics, size)


@vectorised
def _add_powers(moments: Memory, places: Memory, t: Memory, adjoint: Memory, cubics: Memory, size: Lanes) -> None:
    """Adds the adjoint times the powers 0, 1 and 2 of the quantile's rise, which is ``t`` into its piece."""
    for j in groups(size):
        _, linear, square, cube = cubics.fours(places, j)
        t[j] = t[j] * (linear + t[j] * (square + t[j] * cube))
    for j in groups(size, 1):
        once = adjoint.entry(j) * t.entry(j)
        moments.add_four(places.entry(j), [adjoint.entry(j), once, once * t.entry(j)])


@inner(fastmath=True)
def _dot(one: np.ndarray, other: np.ndarray, size: int) -> float:
    total = 0.0
    for j in range(uint64(size)):
        total += one[j] * other[j]
    return total


@compiled(allocates=False)
def walk(
    out: np.ndarray, first_block: int, end_block: int, scratch: Scratch, source: Arrays, thresholds: np.ndarray
) -> None:
    """A Markov chain's states, ``[steps, paths]``. The rows of ``thresholds`` are padded to whole fours."""
    paths, now, places, _, states, u = scratch
    keys, first_path, antithetic, given = source
    for first in range(first_block * BLOCK, end_block * BLOCK, BLOCK):
        size = BLOCK if first + BLOCK < out.shape[1] else out.shape[1] - first
        for j in range(uint64(size)):
            paths[j] = uint64(first) + j
            now[j] = len(thresholds) - 1
        passes.seed(states, keys[0], paths, first_path, antithetic, size)
        for step in range(len(out)):
            if len(given):
                for j in range(uint64(size)):
                    u[j] = given[0, step, paths[j]]
            else:
                passes.count(u, states, step, size)
                passes.mirror(u, paths, first_path, size if antithetic else 0)
            _switch(now, places, u, thresholds, thresholds.shape[1], size)
            for j in range(uint64(size)):
                out[step, uint64(first) + j] = now[j]


@vectorised
def _switch(now: Memory, places: Memory, u: Memory, thresholds: Memory, n_edges: Lanes, size: Lanes) -> None:
    """The next state is the number of thresholds, in the row of this one, that u has reached."""
    for j in groups(size):
        places[j] = now[j] * n_edges
        now[j] = size.like(0)
    for _ in groups(n_edges, 4):
        for j in groups(size):
            reached = now[j]
            for threshold in thresholds.fours(places, j):
                reached = reached.only_if(u[j] < threshold, reached + 1)
            now[j] = reached
            places[j] = places[j] + 4


@compiled(_EXACT, allocates=False)
def exponential_sums(
    out: np.ndarray,
    time: int,
    x: np.ndarray,
    room: np.ndarray,
    scales: np.ndarray,
    exposures: np.ndarray,
    states: np.ndarray,
) -> None:
    """out[t, p] is the sum over d of scales[t, d] exp(exposures[t, d] . states[t, :, p]), at one ``time`` t."""
    z = room[0]
    total = room[1]
    for first in range(0, out.shape[1], BLOCK):
        size = BLOCK if first + BLOCK < out.shape[1] else out.shape[1] - first
        for factor in range(len(x)):
            copy(x[factor], states[time, factor], first, size)
        passes.fill(total, 0.0, size)
        for delivery in range(scales.shape[1]):
            if scales[time, delivery]:
                passes.weigh(z, 0.0, exposures[time, delivery], x, len(x), size)
                passes.exponentiate(z, 1.0, size)
                passes.add(total, scales[time, delivery], z, size)
        for j in range(uint64(size)):
            out[time, uint64(first) + j] = total[j]
