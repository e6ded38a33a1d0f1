"""Whether a tensor carries a derivative, in either mode of autograd."""

import torch
from torch import Tensor
from torch.autograd import forward_ad


def has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


def is_tracked(*tensors: Tensor | None) -> bool:
    """Whether work on any of them must stay in torch, and out of place."""
    given = [tensor for tensor in tensors if tensor is not None]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
        return True
    return any(map(has_tangent, given))
