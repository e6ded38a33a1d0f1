"""Uniforms as pure functions of seed, stream, factor, path and step."""

import numbers
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchfgmc._checks import as_count
from torchfgmc._parameters import CPU
from torchfgmc.sampling.philox import LOW, philox

BITS = 53
MOST_PATHS = 2**49  # the counter gives 48 bits to pairs of paths, and 16 to the factor


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or one drawn from torch's generator for None."""
    if seed is None:
        return int(torch.randint(2**63 - 1, (), device=CPU))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must be None or a whole number from 0 to 2^64 - 1, but got {seed!r}.")
    return int(seed)


@dataclass(frozen=True)
class Uniforms:
    """Pseudo-random uniforms in (0, 1). With ``antithetic``, each odd path mirrors the one before it."""

    seed: int
    stream: int = 0
    antithetic: bool = False

    def __post_init__(self) -> None:
        if as_count("stream", self.stream, 0) > LOW:
            raise ValueError(f"stream must be below 2^32, but got {self.stream}.")

    def __call__(self, factor: int, paths: range, steps: range, device: torch.device) -> Tensor:
        """float64 of shape ``[steps, paths]``."""
        if not self.antithetic:
            return _to_unit(self._bits(factor, paths, steps, device))
        u = _to_unit(self._bits(factor, _halved(paths), steps, device))
        return _interleave(u, 1 - u, paths)

    def _bits(self, factor: int, paths: range, steps: range, device: torch.device) -> Tensor:
        """One block of Philox serves two neighbouring paths."""
        pairs = _halved(paths)
        pair = torch.arange(pairs.start, pairs.stop, device=device)
        step = torch.arange(steps.start, steps.stop, device=device)[:, None]
        counter = pair & LOW, (pair >> 32) | (factor << 16), step, torch.full_like(step, self.stream)
        a, b, c, d = philox([word.expand(len(steps), len(pairs)).clone() for word in counter], self.seed)
        return _interleave((a << 21).bitwise_or_(b >> 11), (c << 21).bitwise_or_(d >> 11), paths)


@dataclass(frozen=True)
class SobolUniforms(Uniforms):
    """Sobol points under a random linear scramble and digital shift. Each stream is an independent replicate."""

    n_factors: int = 1

    def _bits(self, factor: int, paths: range, steps: range, device: torch.device) -> Tensor:
        directions, shift = (part.to(device) for part in _scrambled(self, factor, steps))
        low_bits = min((len(paths) - 1).bit_length(), SobolEngine.MAXBIT)
        block = shift
        for bit in range(low_bits):
            block = torch.cat([block, block ^ directions[:, bit, None]], 1)
        parts = []
        for first in range(paths.start >> low_bits << low_bits, paths.stop, 1 << low_bits):
            corner = torch.zeros_like(shift)
            for bit in range(low_bits, first.bit_length()):
                corner ^= directions[:, bit, None] * (first >> bit & 1)
            parts.append(block[:, max(paths.start - first, 0) : paths.stop - first] ^ corner)
        return torch.cat(parts, 1)


@lru_cache(maxsize=64)
def _scrambled(uniforms: SobolUniforms, factor: int, steps: range) -> tuple[Tensor, Tensor]:
    n_bits, dimension = SobolEngine.MAXBIT, steps.stop * uniforms.n_factors
    if dimension > SobolEngine.MAXDIM:
        raise ValueError(f"Sobol points allow at most {SobolEngine.MAXDIM} steps times factors. Set sobol=False.")
    with CPU:
        plain = SobolEngine(dimension).sobolstate[factor :: uniforms.n_factors][steps.start :]
    noise = Uniforms._bits(uniforms, factor, range(n_bits + 1), steps, CPU)
    directions = torch.zeros_like(plain)
    for digit in range(n_bits):
        column = (noise[:, digit, None] >> (digit + 1)) | (1 << (BITS - 1 - digit))
        directions ^= column * (plain >> (n_bits - 1 - digit) & 1)
    return directions, noise[:, n_bits:]


def _halved(paths: range) -> range:
    return range(paths.start // 2, (paths.stop + 1) // 2)


def _interleave(even: Tensor, odd: Tensor, paths: range) -> Tensor:
    return torch.stack([even, odd], 2).flatten(1).narrow(1, paths.start % 2, len(paths))


def _to_unit(bits: Tensor) -> Tensor:
    return bits.to(torch.float64).clamp_(min=1).mul_(2.0**-BITS)
