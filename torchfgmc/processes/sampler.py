"""Paths of several factors on one grid."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.sampling.backends import Backend, kernel_for, shared
from torchfgmc.sampling.program import Kernel, Program, Readout, Steps, run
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


class Draw(NamedTuple):
    """The arguments of ``read_prices``."""

    uniforms: Uniforms
    paths: range
    starts: Sequence[Tensor] | None
    dtype: torch.dtype
    backend: Backend
    first_order: bool

    def program(self, steps: Steps, readout: Readout, starts: Sequence[Tensor], batch_shape: torch.Size) -> Program:
        """From the sampler's own ``starts``, unless others were given."""
        own = [shared(start) for start in self.starts] if self.starts else [start[..., None] for start in starts]
        width = max(start.shape[-1] for start in own)
        stacked = torch.stack([start.expand(*batch_shape, width).reshape(-1, width) for start in own])
        return Program(steps, readout, self.uniforms, self.paths, stacked, None, self.dtype)

    def kernel_for(self, program: Program) -> Kernel | None:
        return kernel_for(self.backend, program.starts.device, program.inputs(), self.first_order)


class FactorSampler:
    """The ``Sampler`` of a set of factors, each of which starts at its ``[*batch]`` entry of ``starts``.

    Attributes:
        steps: What a kernel runs, once ``read`` has been called.
    """

    def __init__(
        self,
        factors: FactorSet,
        starts: Sequence[Tensor],
        grid: Tensor,
        device: torch.device,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> None:
        self.grid = grid
        self._batch_shape = factors.batch_shape
        self._starts = [start.to(device) for start in starts]
        self.steps: Steps | None = None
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

    def read(self, readout: Readout, draw: Draw) -> Tensor | None:
        recursions = [stepper.recursion for stepper in self._steppers.values() if stepper.recursion is not None]
        if self._correlated or not recursions:
            return None
        self.steps = self.steps or Steps(recursions, list(self._steppers))
        done = readout.done + (not recursions[0].keeps_start)
        program = draw.program(self.steps, readout._replace(done=done), self._starts, self._batch_shape)
        kernel = draw.kernel_for(program)
        return None if kernel is None else run(kernel, program).reshape(*self._batch_shape, len(draw.paths), -1)


def read_prices(
    sampler: Sampler,
    readout: Readout,
    uniforms: Uniforms,
    paths: range,
    starts: Sequence[Tensor] | None = None,
    dtype: torch.dtype = torch.float64,
    backend: Backend = "auto",
    first_order: bool = False,
) -> Tensor | None:
    """``[*batch, paths, columns or sums]`` straight from a kernel, with no state stored; None if no kernel can do that.

    The readout's ``done`` has columns of the sampler's grid. ``first_order`` promises that no second derivative is
    taken.
    """
    read = getattr(sampler, "read", None)  # a sampler need not have one
    return None if read is None else read(readout, Draw(uniforms, paths, starts, dtype, backend, first_order))
