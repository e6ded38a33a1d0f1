"""What a sampling kernel runs: the recursions of some factors together, and how to read prices off them."""

import contextvars
import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.parameters import CPU
from torchfgmc.sampling.quantile_table import QuantileTable, motion_gradient
from torchfgmc.sampling.recursion import Recursion, sample_torch
from torchfgmc.sampling.uniforms import Uniforms


class Steps:
    """Recursions with equal numbers of steps and models, on one table. ``factors`` number their uniforms.

    Attributes:
        rows: ``[steps, factors, models]``.
    """

    def __init__(self, recursions: Sequence[Recursion], factors: Sequence[int]) -> None:
        self.factors = list(factors)
        self.tables = [one.table for one in recursions]
        firsts = [0, *torch.tensor([len(one.decay) for one in recursions], device=CPU).cumsum(0).tolist()]
        self.rows = torch.stack([one.rows + first for one, first in zip(recursions, firsts, strict=False)], 1)
        self.decay, self.shift = (torch.cat([getattr(one, name) for one in recursions]) for name in ("decay", "shift"))

    @cached_property
    def table(self) -> QuantileTable:
        return QuantileTable.concatenate(self.tables)


class Readout(NamedTuple):
    """Column c is ``level[c]``, times exp of or plus ``weights[c] . x`` after ``done[c]`` steps, which never fall."""

    done: Tensor  # [columns], on the CPU
    weights: Tensor  # [models, columns, factors]
    level: Tensor  # [models, columns]
    is_exponential: bool
    sums: Tensor | None = None  # [n, columns]: if given, the result is these weighted sums of the columns

    @staticmethod
    def of_the_state(recursion: Recursion) -> "Readout":
        n_steps, n_models = recursion.rows.shape
        done = torch.arange(1 - recursion.keeps_start, n_steps + 1, device=CPU)
        level = recursion.decay.new_zeros(n_models, len(done))
        return Readout(done, level[..., None] + 1, level, False)

    def with_sums_at(self, levels: Tensor) -> tuple["Readout", Tensor]:
        """A readout whose last sums, plus ``[n]`` numbers, are this one's only sum at ``[n, columns]`` other levels."""
        assert self.sums is not None
        own = self.level.detach()
        if self.is_exponential:
            return self._replace(sums=torch.cat([self.sums, self.sums * levels / own])), levels.new_zeros(len(levels))
        return self, (levels - own) @ self.sums[0]

    def bounds(self, n_steps: int) -> Tensor:
        """``[steps + 2]``: the columns from entry k up to entry k + 1 are read after k steps."""
        return torch.searchsorted(self.done, torch.arange(n_steps + 2, device=CPU))


class Program(NamedTuple):
    steps: Steps
    readout: Readout
    uniforms: Uniforms
    paths: range
    starts: Tensor  # [factors, models, paths or 1]
    offsets: Tensor | None = None  # as in a Recursion, for all the factors
    dtype: torch.dtype = torch.float64

    def inputs(self) -> tuple[Tensor | None, ...]:
        """What the result has derivatives in, in the order of ``Gradients``."""
        steps, readout = self.steps, self.readout
        return steps.table.motion, steps.decay, steps.shift, readout.weights, readout.level, self.starts

    @property
    def is_tracked(self) -> bool:
        return is_tracked(*self.inputs())

    def source(self) -> tuple[list[int], Tensor | None]:
        """Each factor's generator, and the uniforms themselves, ``[factors, steps, paths]``, if not SplitMix's."""
        uniforms = self.uniforms
        factors = self.steps.factors
        steps = range(len(self.steps.rows))
        if all(map(uniforms.is_counted, factors)):
            return [uniforms.state(factor) for factor in factors], None
        return [0] * len(factors), torch.stack(
            [uniforms(one, self.paths, steps, self.starts.device) for one in factors]
        )


class Gradients(NamedTuple):
    moments: Tensor  # [rows, pieces, 3]: sums of the gradient times the powers 0, 1 and 2 of the place in a piece
    decay: Tensor
    shift: Tensor
    weights: Tensor
    level: Tensor
    starts: Tensor


class Kernel(Protocol):
    def forward(self, program: Program) -> Tensor:
        """``[models, paths, columns or sums]``."""

    def backward(self, program: Program, gradient: Tensor) -> Gradients:
        """It draws the paths again, so nothing of their size is kept."""


def run(kernel: Kernel, program: Program) -> Tensor:
    return _Run.apply(kernel, program, *program.inputs()) if program.is_tracked else kernel.forward(program)


class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, program: Program, *_: Tensor | None) -> Tensor:
        ctx.kernel = kernel
        ctx.program = program
        ctx.was_deterministic = torch.are_deterministic_algorithms_enabled()  # so the kernel was chosen for that
        ctx.context = contextvars.copy_context()  # a device's backward pass runs on another thread
        return kernel.forward(program)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled() or (torch.are_deterministic_algorithms_enabled() and not ctx.was_deterministic):
            return None, None, *ctx.context.run(_backward_in_torch, ctx.program, gradient, ctx.needs_input_grad[2:])
        moments, *others = ctx.kernel.backward(ctx.program, gradient.double().contiguous())
        triples = zip(
            [motion_gradient(*moments.unbind(-1)), *others], ctx.program.inputs(), ctx.needs_input_grad[2:], strict=True
        )
        return None, None, *(found.to(given.device) if is_needed else None for found, given, is_needed in triples)


def _backward_in_torch(program: Program, gradient: Tensor, needs: Sequence[bool]) -> list[Tensor | None]:
    """Slower than a kernel's, but it can be differentiated, and adds in a fixed order if torch is asked to."""
    create_graph = torch.is_grad_enabled()
    steps = program.steps
    readout = program.readout
    with torch.enable_grad():
        # Views, so that an input that was made from another does not count twice.
        inputs: list[Any] = [None if given is None else given.view_as(given) for given in program.inputs()]
        table = copy.copy(steps.table)
        table.motion, decay, shift, weights, level, starts = inputs
        weights = weights.to(starts.device)[:, None]
        level = level.to(starts.device)[:, None]
        shock: Any = 0.0
        for i, factor in enumerate(steps.factors):
            recursion = Recursion(table, decay, shift, steps.rows[:, i], True, program.offsets)
            start = starts[i].expand(-1, len(program.paths))
            states = sample_torch(recursion, program.uniforms, factor, program.paths, start, torch.float64)
            shock = shock + weights[..., i] * states[..., readout.done]
        prices = level * shock.exp() if readout.is_exponential else level + shock
        if readout.sums is not None:
            prices = prices @ readout.sums.T
    wanted = [given for given, is_needed in zip(inputs, needs, strict=True) if is_needed]
    found = iter(torch.autograd.grad(prices, wanted, gradient.double(), create_graph=create_graph))
    return [next(found) if is_needed else None for is_needed in needs]
