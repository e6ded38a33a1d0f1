"""SplitMix64 (Steele, Lea and Flood, "Fast Splittable Pseudorandom Number Generators"), used by counter.

Output n of the generator in a given state is mix(state + (n + 1) GAMMA), so any output can be had directly, and each
can be the state of a generator of its own.
"""

from torch import Tensor

GAMMA = 0x9E3779B97F4A7C15
MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
SHIFTS = (30, 27, 31)


def output(state: int, n: int) -> int:
    z = (state + (n + 1) * GAMMA) % 2**64
    for shift, multiplier in zip(SHIFTS, (*MULTIPLIERS, 1), strict=True):
        z = (z ^ z >> shift) * multiplier % 2**64
    return z


def outputs(state: Tensor | int, n: Tensor) -> Tensor:
    """``output`` for int64 tensors that broadcast, whose arithmetic wraps as unsigned numbers' would."""
    z = (n + 1) * signed(GAMMA) + (signed(state) if isinstance(state, int) else state)
    for shift, multiplier in zip(SHIFTS, MULTIPLIERS, strict=False):
        z.bitwise_xor_(top_bits(z, 64 - shift)).mul_(signed(multiplier))
    return z.bitwise_xor_(top_bits(z, 64 - SHIFTS[-1]))


def top_bits(z: Tensor, count: int) -> Tensor:
    return (z >> (64 - count)).bitwise_and_(2**count - 1)


def signed(word: int) -> int:
    """As the int64 with the same bits."""
    return word - 2**64 * (word >= 2**63)
