"""A step of two lattices at once. BLAS is several times slower on so many small matrices."""

import numpy as np

from torchfgmc._common.compiled import compiled
from torchfgmc.sampling.fused import in_threads
from torchfgmc.sampling.lanes import LANES, Lanes, Memory, Variable, groups, vectorised

LEAST_NODES = LANES


def between(left: np.ndarray, grids: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left @ grids @ right``, for square matrices of at least ``LEAST_NODES`` rows."""
    left, grids, right = map(np.ascontiguousarray, (left, grids, right))
    out = np.empty_like(grids)
    in_threads(lambda first, end: _each(out[first:end], left, grids[first:end], right), len(grids), grids.size)
    return out


@compiled()
def _each(out: np.ndarray, left: np.ndarray, grids: np.ndarray, right: np.ndarray) -> None:
    half_way = np.empty(grids.shape[1:])
    for level in range(len(grids)):
        _product(half_way, grids[level], right)
        _product(out[level], left, half_way)


@compiled()
def _product(out: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """The last tile of each side overlaps the one before it, so none is cut short."""
    height, width = out.shape
    for column in range(0, width, LANES):
        for row in range(0, height, LANES):
            _tile(out, left, right, min(row, height - LANES), min(column, width - LANES), len(right), width)


@vectorised
def _tile(out: Memory, left: Memory, right: Memory, row: Lanes, column: Lanes, inner: Lanes, width: Lanes) -> None:
    sums = [Variable(right[column] * 0.0) for _ in range(LANES)]
    for k in groups(inner, 1):
        lanes = right[k * width + column]
        for i, total in enumerate(sums):
            total.set(total.get() + lanes * left.entry((row + i) * inner + k))
    for i, total in enumerate(sums):
        out[(row + i) * width + column] = total.get()
