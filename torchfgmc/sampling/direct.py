"""A quantile table laid out by equal slices of probability, so that a draw needs no search.

Each slice gets the cubic of the piece at its middle. Where that misses the table by more than a sliver of its
tolerance, as in the far tails, the slice is marked with NaN, and those few draws are searched for.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchfgmc._common.compiled import compiled
from torchfgmc.sampling.quantile_table import GUIDE_SIZE

LANES = 4


@compiled()
def lay_out(knots: np.ndarray, cubics: np.ndarray, slack: float) -> np.ndarray:
    """``[rows, slices, 4]``, coefficients in the share of the slice. ``slack`` is the miss allowed, in probability."""
    out = np.empty((len(knots), GUIDE_SIZE, 4))
    width = 1 / GUIDE_SIZE
    for row in range(len(knots)):
        edges, terms, first = knots[row], cubics[row], 0
        for cell in range(GUIDE_SIZE):
            left = cell * width
            while edges[first + 1] <= left:
                first += 1
            other = piece = first
            if edges[first + 1] < left + width:
                piece, other = (first + 1, first) if edges[first + 1] < left + width / 2 else (first, first + 1)
            c, t = terms[piece], left - edges[piece]
            slope = c[1] + t * (2 * c[2] + 3 * t * c[3])
            out[row, cell] = _cubic(c, t), slope * width, (c[2] + 3 * t * c[3]) * width**2, c[3] * width**3
            if other != piece:
                end = left if other < piece else left + width
                half = (end + edges[first + 1]) / 2
                miss = max(
                    [abs(_cubic(c, u - edges[piece]) - _cubic(terms[other], u - edges[other])) for u in (end, half)]
                )
                if edges[first + 2] < left + width or not miss < slack * slope:
                    out[row, cell, 0] = np.nan
    return out


@compiled()
def _cubic(c: np.ndarray, t: float) -> float:
    return c[0] + t * (c[1] + t * (c[2] + t * c[3]))


@intrinsic
def four_quantiles(_context: Any, z: Any, u: Any, slices: Any, j: Any) -> Any:
    """z[j : j + 4] from u[j : j + 4] and one row's flat ``slices``; true if one of them is NaN.

    Each draw's cubic is one 32-byte load, and a transposition puts them side by side. No compiler finds that by itself.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        reals = ir.VectorType(ir.DoubleType(), LANES)
        integers = ir.VectorType(ir.IntType(32), LANES)

        def address(position: int, index: Any) -> Any:
            data = context.make_array(signature.args[position])(context, builder, arguments[position]).data
            return builder.bitcast(builder.gep(data, [index]), reals.as_pointer())

        def mixed(one: Any, other: Any, lanes: list[int]) -> Any:
            return builder.shuffle_vector(one, other, ir.Constant(integers, lanes))

        place = builder.fmul(builder.load(address(1, arguments[3]), align=8), ir.Constant(reals, [GUIDE_SIZE] * LANES))
        cells = builder.fptosi(place, integers)
        share = builder.fsub(place, builder.sitofp(cells, reals))
        starts = builder.shl(cells, ir.Constant(integers, [2] * LANES))
        offsets = (
            builder.zext(builder.extract_element(starts, ir.IntType(32)(i)), ir.IntType(64)) for i in range(LANES)
        )
        a, b, c, d = (builder.load(address(2, offset), align=8) for offset in offsets)
        even, odd = ((mixed(a, b, lanes), mixed(c, d, lanes)) for lanes in ([0, 4, 2, 6], [1, 5, 3, 7]))
        value, *lower = (mixed(*halves, lanes) for lanes in ([2, 3, 6, 7], [0, 1, 4, 5]) for halves in (odd, even))
        for coefficient in lower:
            value = builder.fadd(builder.fmul(value, share, flags=["contract"]), coefficient, flags=["contract"])
        builder.store(value, address(0, arguments[3]), align=8)
        is_marked = builder.bitcast(builder.fcmp_unordered("uno", value, value), ir.IntType(LANES))
        return builder.icmp_unsigned("!=", is_marked, ir.IntType(LANES)(0))

    return types.boolean(z, u, slices, types.uint64), generate
