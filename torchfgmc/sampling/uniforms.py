"""Uniforms as pure functions of seed, stream, factor, path and step."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from torchfgmc._common.autograd import is_tracked, refuse_transforms
from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import CPU
from torchfgmc._common.transforms import next_seed
from torchfgmc.sampling.splitmix import output, outputs, top_bits

BITS = 53
MOST_PATHS = 2**49  # a sliver of the generator's period, so that streams do not meet


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or one drawn from torch's generator for None."""
    if seed is None:
        return next_seed()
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
        refuse_transforms()
        if as_count("stream", self.stream, 0) >= 2**32:
            raise ValueError(f"stream must be below 2^32, but got {self.stream}.")

    def __call__(self, factor: int, paths: range, steps: range, device: torch.device) -> Tensor:
        """float64 of shape ``[steps, paths]``."""
        if not self.antithetic:
            return _to_unit(self._bits(factor, paths, steps, device))
        u = _to_unit(self._bits(factor, range(paths.start // 2, (paths.stop + 1) // 2), steps, device))
        return torch.stack([u, 1 - u], 2).flatten(1).narrow(1, paths.start % 2, len(paths))

    def state(self, factor: int) -> int:
        """Of the generator whose outputs are the states of the paths' own generators."""
        return output(output(output(self.seed, 0), int(self.stream)), factor)

    def is_counted(self, factor: int) -> bool:
        """Whether a kernel can make them from ``state`` itself."""
        return type(self) is Uniforms

    def suits_kernels(self, factor: int) -> bool:
        """Kernels take uniforms that carry no gradient, and that all the models of a batch share."""
        return True

    def _bits(self, factor: int, paths: range, steps: range, device: torch.device) -> Tensor:
        return _splitmix_bits(self.state(factor), paths, steps, device)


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


@dataclass(frozen=True, kw_only=True, eq=False)
class PartUniforms(Uniforms):
    """Those of some of a model's factors, which have ``numbers`` in the ``whole``.

    A copula replaces some factors' by ``given`` ones, ``[steps, models or 1, paths]`` for the ``paths``. If they differ
    by model, a call keeps that dimension.
    """

    whole: Uniforms
    numbers: Sequence[int]
    given: Mapping[int, Tensor]
    paths: range

    @staticmethod
    def of(whole: Uniforms, numbers: Sequence[int], given: Mapping[int, Tensor], paths: range) -> "PartUniforms":
        return PartUniforms(
            whole.seed, whole.stream, whole.antithetic, whole=whole, numbers=numbers, given=given, paths=paths
        )

    def __call__(self, factor: int, paths: range, steps: range, device: torch.device) -> Tensor:
        if factor not in self.given:
            return self.whole(self.numbers[factor], paths, steps, device)
        some = self.given[factor].narrow(0, steps.start, len(steps))
        return some.narrow(2, paths.start - self.paths.start, len(paths)).squeeze(1).to(device)

    def state(self, factor: int) -> int:
        return self.whole.state(self.numbers[factor])

    def is_counted(self, factor: int) -> bool:
        return factor not in self.given and self.whole.is_counted(self.numbers[factor])

    def suits_kernels(self, factor: int) -> bool:
        if factor not in self.given:
            return self.whole.suits_kernels(self.numbers[factor])
        return self.given[factor].shape[1] == 1 and not is_tracked(self.given[factor])


@lru_cache(maxsize=64)
def _scrambled(uniforms: SobolUniforms, factor: int, steps: range) -> tuple[Tensor, Tensor]:
    n_bits = SobolEngine.MAXBIT
    dimension = steps.stop * uniforms.n_factors
    if dimension > SobolEngine.MAXDIM:
        raise ValueError(f"Sobol points allow at most {SobolEngine.MAXDIM} steps times factors. Set sobol=False.")
    with CPU:
        plain = SobolEngine(dimension).sobolstate[factor :: uniforms.n_factors][steps.start :]
    noise = _splitmix_bits(uniforms.state(factor), range(n_bits + 1), steps, CPU)
    directions = torch.zeros_like(plain)
    for digit in range(n_bits):
        column = (noise[:, digit, None] >> (digit + 1)) | (1 << (BITS - 1 - digit))
        directions ^= column * (plain >> (n_bits - 1 - digit) & 1)
    return directions, noise[:, n_bits:]


def _splitmix_bits(state: int, paths: range, steps: range, device: torch.device) -> Tensor:
    states = outputs(state, torch.arange(paths.start, paths.stop, device=device))
    return top_bits(outputs(states, torch.arange(steps.start, steps.stop, device=device)[:, None]), BITS)


def _to_unit(bits: Tensor) -> Tensor:
    return bits.to(torch.float64).clamp_(min=1).mul_(2.0**-BITS)
