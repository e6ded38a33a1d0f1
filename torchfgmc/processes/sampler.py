"""Paths of several factors on one grid."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.sampling.backends import Backend
from torchfgmc.sampling.uniforms import Uniforms


class Sampler(Protocol):
    """Draws any range of paths of a model's state on ``grid``."""

    grid: Tensor

    def has_gap(self) -> bool:
        """Whether pathwise gradients of the draws are unsound."""

    def draw(
        self,
        uniforms: Uniforms,
        paths: range,
        starts: Sequence[Tensor] | None = None,
        dtype: torch.dtype = torch.float64,
        backend: Backend = "auto",
    ) -> list[Tensor]:
        """One ``[*batch, paths, len(grid)]`` for each part of the state. ``starts`` replace the factors' own."""


class FactorSampler:
    """The ``Sampler`` of a set of factors, each of which starts at its ``[*batch]`` entry of ``starts``."""

    def __init__(
        self,
        factors: FactorSet,
        starts: Sequence[Tensor],
        grid: Tensor,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> None:
        self.grid, self._batch_shape, self._starts = grid, factors.batch_shape, starts
        has_steps = bool(grid[-1] > 0)
        self._correlated = factors.correlated if has_steps else None
        stepped = factors.independent if has_steps else dict(enumerate(factors.factors))
        self._steppers = {i: one.stepper(grid, factors.batch_shape, tolerance, method) for i, one in stepped.items()}

    def has_gap(self) -> bool:
        return any(stepper.has_gap() for stepper in self._steppers.values())

    def draw(
        self,
        uniforms: Uniforms,
        paths: range,
        starts: Sequence[Tensor] | None = None,
        dtype: torch.dtype = torch.float64,
        backend: Backend = "auto",
    ) -> list[Tensor]:
        starts = starts or [start[..., None].expand(*self._batch_shape, len(paths)) for start in self._starts]
        found = {i: step.sample(uniforms, i, paths, starts[i], dtype, backend) for i, step in self._steppers.items()}
        if self._correlated:
            joint = self._correlated.positions
            sampled = self._correlated.sample(self.grid, uniforms, paths, [starts[i] for i in joint])
            found |= {i: x.to(dtype) for i, x in zip(joint, sampled, strict=True)}
        return [found[i] for i in range(len(found))]
