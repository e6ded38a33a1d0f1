"""Passes over the first ``size`` paths of a block, in vector instructions. Each row must have ``BLOCK`` entries."""

import math

from torchfgmc.sampling.cells import ONE
from torchfgmc.sampling.lanes import LANES, Lanes, Memory, Variable, groups, transposed, vectorised
from torchfgmc.sampling.splitmix import GAMMA, MULTIPLIERS, SHIFTS
from torchfgmc.sampling.uniforms import BITS

BLOCK = 256  # paths that advance together, so that their look-ups overlap and their rows stay in the cache

_UNIT = 2.0**-BITS
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_LN2_HIGH = 6.93147180369123816490e-01
_LN2_LOW = 1.90821492927058770002e-10
_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))


def _output(state: Lanes, n: Lanes) -> Lanes:
    """As in ``splitmix``."""
    z = state + (n + 1) * GAMMA
    z = (z ^ z >> SHIFTS[0]) * MULTIPLIERS[0]
    z = (z ^ z >> SHIFTS[1]) * MULTIPLIERS[1]
    return z ^ z >> SHIFTS[2]


def _exp(x: Lanes) -> Lanes:
    """To within rounding, in arithmetic alone."""
    clipped = x.at_least(-708.0).at_most(709.0)
    rounded = clipped * math.log2(math.e) + _ROUNDER
    k = rounded - _ROUNDER
    r = clipped - k * _LN2_HIGH - k * _LN2_LOW
    series = x.like(_TAYLOR[-1])
    for coefficient in _TAYLOR[-2::-1]:
        series = series * r + coefficient
    power = ((rounded.reinterpreted() + 1023) << 52).reinterpreted()
    return (series * power).only_if(x < 709.0, x * math.inf)


@vectorised
def seed(states: Memory, key: Lanes, paths: Memory, first_path: Lanes, antithetic: Lanes, size: Lanes) -> None:
    for j in groups(size):
        states[j] = _output(key, (paths[j] + first_path) >> antithetic)


@vectorised
def count(u: Memory, states: Memory, step: Lanes, size: Lanes) -> None:
    """The uniforms of a step."""
    for j in groups(size):
        z = _output(states[j], step)
        # The top 52 bits are a mantissa as they stand, and few processors can convert 53 in a vector instruction.
        top = (z >> 12 | ONE).reinterpreted() - 1.0
        u[j] = (top + _UNIT).only_if(z & 2**11 > 0, top).at_least(_UNIT)


@vectorised
def mirror(u: Memory, paths: Memory, first_path: Lanes, size: Lanes) -> None:
    for j in groups(size):
        u[j] = (1.0 - u[j]).only_if((paths[j] + first_path) & 1 > 0, u[j])


@vectorised
def recur(after: Memory, before: Memory, decay: Lanes, z: Memory, shift: Lanes, size: Lanes) -> None:
    for j in groups(size):
        after[j] = decay * before[j] + (z[j] + shift)


@vectorised
def fill(out: Memory, value: Lanes, size: Lanes) -> None:
    for j in groups(size):
        out[j] = value


@vectorised
def add(out: Memory, weight: Lanes, values: Memory, size: Lanes) -> None:
    for j in groups(size):
        out[j] = out[j] + weight * values[j]


@vectorised
def weigh(out: Memory, constant: Lanes, weights: Memory, x: Memory, n_factors: Lanes, size: Lanes) -> None:
    """out[j] = constant + weights . x[:, j]. Four groups of lanes share each weight, and their sums overlap."""
    for j in groups(size, 4 * LANES):
        totals = {first: Variable(constant.holding(constant.spread())) for first in range(0, 4 * LANES, LANES)}
        for factor in groups(n_factors, 1):
            for first, total in totals.items():
                total.set(total.get() + weights.entry(factor) * x[factor * BLOCK + j + first])
        for first, total in totals.items():
            out[j + first] = total.get()


@vectorised
def scale(out: Memory, factor: Lanes, size: Lanes) -> None:
    for j in groups(size):
        out[j] = out[j] * factor


@vectorised
def multiply(out: Memory, values: Memory, size: Lanes) -> None:
    for j in groups(size):
        out[j] = out[j] * values[j]


@vectorised
def exponentiate(values: Memory, level: Lanes, size: Lanes) -> None:
    for j in groups(size):
        values[j] = level * _exp(values[j])


@vectorised
def turn(out: Memory, corner: Lanes, stride: Lanes, tile: Memory, n_columns: Lanes, size: Lanes) -> None:
    """out[corner + j stride + c] = tile[c, j]. Both ``n_columns`` and ``size`` must be whole groups of lanes."""
    for j in groups(size):
        for column in groups(n_columns):
            rows = [tile[(column + i) * BLOCK + j] for i in range(LANES)]
            for i, of_a_path in enumerate(transposed(rows)):
                out[corner + (j + i) * stride + column] = of_a_path
