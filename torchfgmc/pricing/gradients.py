"""Gradients of sampled payoffs: in bounded memory, through jumps, and refused where they would be wrong."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchfgmc._common.autograd import is_tracked
from torchfgmc.contracts.base import unit_step


def recomputed(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Keep nothing for the backward pass, which runs ``function`` again."""
    if not torch.is_grad_enabled():
        return function
    return lambda *arguments: checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


class SmoothedStep:
    """The exact unit step, with the gradient of a narrow ramp: a kernel estimate of the density at the jump.

    The first call, on pilot paths, fixes the ramp's width. It shrinks as n^(-1/4), which leaves the bias far below
    the standard error, and further where the paths crowd at the jump, as they do over short times.
    """

    def __init__(self, n_paths: int) -> None:
        self._share = n_paths**-0.25
        self._width: Tensor | None = None

    def __call__(self, margin: Tensor) -> Tensor:
        """``margin`` is ``[*batch, paths, payments, strikes]``."""
        if self._width is None:
            pilot = margin.detach()
            crowded = pilot.abs().kthvalue(max(int(self._share * pilot.shape[-3]), 1), -3, keepdim=True).values
            self._width = torch.minimum(crowded, 2 * self._share * pilot.std(-3, keepdim=True))
        if not is_tracked(margin):
            return unit_step(margin)
        slope = torch.where(margin.detach().abs() < self._width, 0.5 / self._width, 0.0)
        return unit_step(margin) + (margin - margin.detach()) * slope


class WithoutGradient(torch.autograd.Function):
    """Stays in the graph of ``source``, so that asking for a gradient is an error and not a zero."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, source: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise RuntimeError(
            "The pathwise gradient of a payoff of your own is wrong if it jumps. If it has no jumps, pass "
            "continuous=True to a CustomPayoff, or set is_continuous = True in a subclass. Else use torchfgmc.greeks."
        )
