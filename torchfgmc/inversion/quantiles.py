"""Building a monotone cubic quantile table, with knots added until it agrees with the CDF between them."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfgmc.inversion.interface import InversionError
from torchfgmc.sampling.quantile_table import QuantileTable

_MOST_ROUNDS = 16
_MOST_PIECES = 16  # that one interval is cut into in a round
_MOST_KNOTS = 100_000  # a row
_SHARE = 0.25  # of the tolerance: the rest is left for the CDF, and for error peaks away from the midpoints
_TAIL_FACTOR = 300  # relative error allowed in a tail probability, over the tolerance


class CentredCDF(Protocol):
    tolerance: float
    sd: Tensor
    centre: Tensor
    ends: Tensor
    tail_rates: Tensor
    smallest_tail: Tensor

    def evaluate(self, y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]: ...

    def landmarks(self, per_level: int) -> Tensor: ...


class _Knots(NamedTuple):
    """All rows' knots in one sorted list. An interval goes by the knot that it starts at."""

    row: Tensor
    y: Tensor
    u: Tensor
    density: Tensor


def build_table(cdf: CentredCDF) -> QuantileTable:
    with torch.no_grad():
        knots = _first_knots(cdf)
        unchecked = torch.cat([knots.row[1:] == knots.row[:-1], knots.row.new_zeros(1, dtype=torch.bool)])
        for _ in range(_MOST_ROUNDS):
            pieces = torch.ones_like(knots.row)
            index = unchecked.nonzero()[:, 0]
            pieces[index] = _pieces_needed(cdf, knots, index)
            if (pieces == 1).all() or pieces.sum() > _MOST_KNOTS * len(cdf.sd):
                break
            knots, unchecked = _subdivide(cdf, knots, pieces)
        if (pieces > 1).any():
            raise InversionError(f"The quantile table does not reach tolerance={cdf.tolerance:g}. Raise tolerance.")
    return _assemble(cdf, knots)


def _probability(cdf: CentredCDF, y: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
    value, density = cdf.evaluate(y, row)
    return value + ~y.signbit(), density


def _first_knots(cdf: CentredCDF) -> _Knots:
    lower, upper = cdf.ends[:, :1], cdf.ends[:, 1:]
    marks = cdf.landmarks(2)
    marks = torch.where(marks < lower, lower, torch.where(marks > upper, upper, marks))
    # Twelve more e-folds take each tail past the smallest uniform.
    folds = torch.arange(0, 13, dtype=marks.dtype, device=marks.device)
    y = torch.cat([lower - folds.flip(0) / cdf.tail_rates[:, :1], marks, upper + folds / cdf.tail_rates[:, 1:]], 1)
    distinct = torch.ones_like(y, dtype=torch.bool)
    distinct[:, 1:] = (y[:, 1:] > y[:, :-1]) | (y[:, :-1].signbit() & ~y[:, 1:].signbit())
    row, y = distinct.nonzero()[:, 0], y[distinct]
    return _Knots(row, y, *_probability(cdf, y, row))


def _slope(density: Tensor, secant: Tensor) -> Tensor:
    """dy/du, limited as Fritsch and Carlson do, which keeps the cubic monotone."""
    return torch.minimum(1 / density.clamp(min=1e-300), 3 * secant)


def _pieces_needed(cdf: CentredCDF, knots: _Knots, index: Tensor) -> Tensor:
    row = knots.row[index]
    y = knots.y[index]
    u = knots.u[index]
    width = knots.y[index + 1] - y
    mass = knots.u[index + 1] - u
    if (mass < -cdf.tolerance).any():
        raise InversionError(
            "The characteristic function gives a negative density. A stationary law must be self-decomposable, and a "
            "driver infinitely divisible: check the law's exponent."
        )
    middle_u, middle_density = _probability(cdf, y + width / 2, row)

    # The cubic on the unit square, and its miss at the midpoint. The miss in slope exposes an error that changes sign.
    secant = width / mass
    start = _slope(knots.density[index], secant) / secant
    end = _slope(knots.density[index + 1], secant) / secant
    square, cube = 3 - 2 * start - end, start + end - 2
    t = (middle_u - u) / mass
    true_slope = 1 / (middle_density * secant)
    miss = (t * (start + t * (square + t * cube)) - 0.5).abs()
    miss = miss + 0.15 * (start + t * (2 * square + 3 * t * cube) - true_slope).abs()
    miss = (miss / (4 * t * (1 - t)) ** 2).nan_to_num(1.0).clamp(max=1)
    steepest = torch.maximum(torch.maximum(knots.density[index], knots.density[index + 1]), middle_density)
    in_probability = torch.minimum(miss * (steepest * width).maximum(mass), mass)

    tail = torch.minimum(middle_u, 1 - middle_u).clamp(min=0)
    allowed = cdf.tolerance * (_TAIL_FACTOR * tail).clamp(max=_SHARE) + 0.1 * cdf.smallest_tail[row]
    excess = torch.minimum(in_probability / allowed, miss * width / (0.1 * _SHARE * cdf.tolerance * cdf.sd[row]))
    return torch.where(excess > 1, (1.15 * excess**0.25).ceil().clamp(max=_MOST_PIECES), 1).long()


def _subdivide(cdf: CentredCDF, knots: _Knots, pieces: Tensor) -> tuple[_Knots, Tensor]:
    parent = torch.repeat_interleave(pieces)
    rank = torch.arange(len(parent), device=parent.device) - (pieces.cumsum(0) - pieces)[parent]
    finer = _Knots(*(part[parent] for part in knots))
    new = rank.nonzero()[:, 0]
    start = parent[new]
    y = torch.lerp(knots.y[start], knots.y[start + 1], rank[new].to(knots.y.dtype) / pieces[start])
    finer.y[new] = y
    finer.u[new], finer.density[new] = _probability(cdf, y, finer.row[new])
    return finer, pieces[parent] > 1


def _assemble(cdf: CentredCDF, knots: _Knots) -> QuantileTable:
    counts = torch.bincount(knots.row)
    columns = torch.arange(int(counts.max()) + 1, device=counts.device)
    padded = (counts.cumsum(0) - counts)[:, None] + torch.minimum(columns, counts[:, None] - 1)
    y = knots.y[padded]
    u = knots.u[padded].masked_fill(columns >= counts[:, None] - 1, 1.0)
    table, start, end, secant = monotone_table(u, y, knots.density[padded], cdf.centre[:, None])
    table.motion = _motion(cdf, y, start, end, secant)
    return table


def monotone_table(
    u: Tensor, y: Tensor, density: Tensor, centre: Tensor | float = 0.0
) -> tuple[QuantileTable, Tensor, Tensor, Tensor]:
    """The table through ``[rows, knots]`` whose last two ``u`` are 1; and its pieces' end slopes and secants."""
    u = u.clamp(0, 1).cummax(1).values
    u[:, 0] = 0
    width, mass = y.diff(dim=1), u.diff(dim=1)
    empty = mass < 1e-100
    mass = mass.masked_fill(empty, 1.0)
    secant = (width / mass).masked_fill(empty, 0.0)
    start = _slope(density[:, :-1], secant)
    end = _slope(density[:, 1:], secant)
    square = (3 * secant - 2 * start - end) / mass
    cube = (start + end - 2 * secant) / mass**2
    cubics = torch.stack([y[:, :-1] + centre, start, square, cube], 2)
    return QuantileTable(u[:, :-1].contiguous(), cubics), start, end, secant


def _motion(cdf: CentredCDF, y: Tensor, start: Tensor, end: Tensor, secant: Tensor) -> Tensor | None:
    """Zeros whose gradient is that of the quantile, -dCDF / density, at each interval's start, middle and end."""
    if not cdf.tail_rates.requires_grad or not torch.is_grad_enabled():
        return None
    points = torch.cat([y, (y[:, 1:] + y[:, :-1]) / 2], 1)
    rows = torch.arange(len(y), device=y.device).repeat_interleave(points.shape[1])
    value, density = (part.reshape(points.shape) for part in cdf.evaluate(points.flatten(), rows))
    at_knots, at_middles = (value.detach() - value).split(y.shape[1], 1)
    middle = _slope(density.detach()[:, y.shape[1] :], secant)
    return torch.stack([at_knots[:, :-1] * start, at_middles * middle, at_knots[:, 1:] * end], 2)
