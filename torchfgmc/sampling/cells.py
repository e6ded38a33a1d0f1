"""A quantile table laid out so that a draw needs no search.

The distance min(u, 1 - u) is halved again and again, and each halving is cut into equal cells. So a draw's cell is the
exponent and the top bits of the mantissa of that distance, and the tails are resolved as well as the middle. (Giles and
Sheridan-Methven approximate the normal quantile on such intervals.) Each cell has a cubic. Where that misses the table
by more than its slack, as at an atom's edge, and beyond the last halving, it is NaN, and those draws are searched for.
"""

import numpy as np

from torchfgmc._common.compiled import compiled, inner
from torchfgmc.sampling.lanes import Lanes, Memory, groups, vectorised

ONE = 0x3FF << 52  # the bits of 1.0
_HALF = 0x3FE << 52
_HALVINGS = 12
_FEW_ROWS = 8  # more than these get 2^7 cells a halving in place of 2^8, since they share the cache
_CHECKS = 4  # intervals, at whose ends a cubic is checked in each piece that its cell meets


class Cells:
    """Of a table's ``knots`` and ``cubics``, to within its ``slack`` in probability.

    Attributes:
        bits: A halving has 2^bits cells.
        cubics: ``[rows, cells from the middle outwards, lower and upper side, 4]``, in the share of the way across.
    """

    def __init__(self, knots: np.ndarray, cubics: np.ndarray, slack: float) -> None:
        self.bits = 8 if len(knots) <= _FEW_ROWS else 7
        n_cells = (_HALVINGS << self.bits) + 1
        room = np.empty(len(knots) * n_cells * 8 + 8)
        first = -room.ctypes.data // 8 % 8  # so that no cubic straddles two lines of the cache
        self.cubics = room[first : first - 8].reshape(len(knots), n_cells, 2, 4)
        self.cubics[:, -1] = np.nan
        distances = (_HALF - (np.arange(n_cells, dtype=np.int64) << 52 - self.bits)).view(np.float64)
        _fill(self.cubics, np.stack([distances, 1 - distances], 1), knots, cubics, slack)


@compiled(allocates=False)
def _fill(cells: np.ndarray, edges: np.ndarray, knots: np.ndarray, cubics: np.ndarray, slack: float) -> None:
    n_cells = len(edges) - 1
    for row in range(len(knots)):
        own = knots[row]
        for side in range(2):
            first = 0
            for turn in range(n_cells):
                cell = turn if side else n_cells - 1 - turn  # in the order of u
                start = edges[cell, side]
                width = edges[cell + 1, side] - start
                while own[first + 1] <= edges[cell + 1 - side, side]:
                    first += 1
                out = cells[row, cell, side]
                if own[first + 1] <= edges[cell + side, side]:
                    _fit(out, own, cubics[row], first, start, width, slack)
                    continue
                c = cubics[row, first]
                t = start - own[first]
                out[0] = c[0] + t * (c[1] + t * (c[2] + t * c[3]))
                out[1] = (c[1] + t * (2 * c[2] + 3 * t * c[3])) * width
                out[2] = (c[2] + 3 * t * c[3]) * width * width
                out[3] = c[3] * width * width * width


@inner()
def _fit(
    out: np.ndarray, knots: np.ndarray, cubics: np.ndarray, piece: int, start: float, width: float, slack: float
) -> None:
    """For a cell that meets several pieces, from that one on: the cubic through the table at 0, 1/4, 3/4 and 1."""
    base = cubics[piece, 0]
    y0 = _above(base, knots, cubics, piece, start)
    y1 = _above(base, knots, cubics, piece, start + width * 0.25)
    y2 = _above(base, knots, cubics, piece, start + width * 0.75)
    y3 = _above(base, knots, cubics, piece, start + width)
    slope = (y1 - y0) * 4
    middle_slope = (y2 - y1) * 2
    bend = (middle_slope - slope) / 0.75
    out[3] = ((y3 - y2) * 4 - middle_slope) / 0.75 - bend
    out[2] = bend - out[3]
    out[1] = slope - bend * 0.25 + out[3] * 0.1875
    out[0] = base + y0

    left = start if width > 0 else start + width
    end = start + width if width > 0 else start
    while knots[piece] <= end:
        right = knots[piece + 1] if knots[piece + 1] < end else end
        for check in range(_CHECKS + 1):
            u = left + (right - left) * check / _CHECKS
            s = (u - start) / width
            t = u - knots[piece]
            miss = y0 + s * (out[1] + s * (out[2] + s * out[3])) - _above(base, knots, cubics, piece, u)
            allowed = slack * (cubics[piece, 1] + t * (2 * cubics[piece, 2] + 3 * t * cubics[piece, 3]))
            if not -allowed <= miss <= allowed:
                out[0] = np.nan
                return
        left = right
        piece += 1


@inner()
def _above(base: float, knots: np.ndarray, cubics: np.ndarray, piece: int, u: float) -> float:
    """The quantile less ``base``, where u is in that piece or a later one."""
    while knots[piece + 1] <= u:
        piece += 1
    t = u - knots[piece]
    return cubics[piece, 0] - base + t * (cubics[piece, 1] + t * (cubics[piece, 2] + t * cubics[piece, 3]))


@vectorised
def quantiles(
    z: Memory, marks: Memory, places: Memory, u: Memory, rows: Memory, row: Lanes, cells: Memory, size: Lanes
) -> None:
    """z from u, each in the row ``row + rows[j]``.

    ``cells`` has the address of the cubics, the bits, and the cells from one row to the next: 0 if they share one.
    A bit of ``marks`` is set for each z that is NaN, and the others are left as they are. ``places`` is for scratch.
    """
    cubics = cells.entry(size.like(0)).as_address()
    bits = cells.entry(size.like(1))
    stride = cells.entry(size.like(2))
    last = size.like(_HALVINGS) << bits
    for j in groups(size):
        drawn = u[j]
        from_the_middle = _HALF - drawn.at_most(1.0 - drawn).reinterpreted()
        lower = ((from_the_middle >> 52 - bits).at_most(last) + (rows[j] + row) * stride) * 8
        places[j] = lower.only_if(drawn < 0.5, lower + 4)
        z[j] = (from_the_middle << 12 + bits >> 12 | ONE).reinterpreted() - 1.0
    for j in groups(size):
        s = z[j]
        constant, linear, square, cube = cubics.fours(places, j)
        found = constant + s * (linear + s * (square + s * cube))
        z[j] = found
        marks.set_entry(j >> 6, marks.entry(j >> 6) | found.nans() << (j & 63))
