"""Jacobians of many outputs in a few inputs."""

import torch
from torch import Tensor


def tall_jacobian(outputs: Tensor, inputs: Tensor) -> Tensor:
    """``[outputs, inputs]`` in one pass an input: a backward pass is linear in its seed, so differentiate that."""
    seed = torch.zeros_like(outputs, requires_grad=True)
    (pulled,) = torch.autograd.grad(outputs, inputs, seed, create_graph=True)
    return torch.stack([torch.autograd.grad(entry, seed, retain_graph=True)[0] for entry in pulled], 1)
