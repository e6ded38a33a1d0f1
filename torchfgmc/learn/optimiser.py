"""Adam in the eigenbasis of Kronecker-factored gradient moments (Vyas and others, "SOAP: Improving and Stabilizing
Shampoo using Adam")."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_WIDEST = 512  # a larger side of a matrix is left as it is
_BETAS = 0.9, 0.99


class Soap(torch.optim.Optimizer):
    """For the small networks here, a step costs little more than Adam's, and goes several times as far.

    Args:
        refresh: The steps between updates of the bases. They are updated at each of that many first steps too.
    """

    def __init__(self, parameters: Iterable[Tensor], lr: float, refresh: int = 10) -> None:
        super().__init__(parameters, {"lr": lr, "refresh": refresh})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    weight.sub_(self._direction(weight.grad, self.state[weight], group["refresh"]), alpha=group["lr"])
        return loss

    @staticmethod
    def _direction(gradient: Tensor, state: dict[str, Any], refresh: int) -> Tensor:
        is_turned = gradient.ndim == 2 and max(gradient.shape) <= _WIDEST
        if not state:
            state.update(count=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
            for side, size in zip(("left", "right"), gradient.shape, strict=True) if is_turned else ():
                state[side] = gradient.new_zeros(size, size)
                state[f"{side}_basis"] = torch.eye(size).to(gradient)
        state["count"] = count = state["count"] + 1
        mean = state["mean"].lerp_(gradient, 1 - _BETAS[0])
        square = state["square"]
        if is_turned:
            state["left"].addmm_(gradient, gradient.T, beta=_BETAS[1])
            state["right"].addmm_(gradient.T, gradient, beta=_BETAS[1])
            if count <= refresh or count % refresh == 0:
                _refresh(state)
            left = state["left_basis"]
            right = state["right_basis"]
            gradient = left.T @ gradient @ right
            mean = left.T @ mean @ right
        square.lerp_(gradient.square(), 1 - _BETAS[1])
        direction = mean / (square.sqrt() + 1e-6 * square.max().sqrt() + 1e-30)
        direction *= (1 - _BETAS[1] ** count) ** 0.5 / (1 - _BETAS[0] ** count)
        return left @ direction @ right.T if is_turned else direction


def _refresh(state: dict[str, Any]) -> None:
    """New bases, into which the squares are carried as if their entries were independent."""
    turns = []
    for side in "left", "right":
        moments = state[side].cpu().double()  # not every device has eigh, and these matrices are tiny
        basis = torch.linalg.eigh(moments / (moments.trace() + 1e-300)).eigenvectors.float().to(state[side])
        turns.append((state[f"{side}_basis"].T @ basis).square())
        state[f"{side}_basis"] = basis
    state["square"].copy_(turns[0].T @ state["square"] @ turns[1])
