"""Whether a tensor carries a derivative, in either mode of autograd."""

from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

# A promise that the backward pass of what runs now is differentiated only in the gradient that it is given.
IS_TRANSPOSED = ContextVar("is_transposed", default=False)


def has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


def is_tracked(*tensors: Tensor | None) -> bool:
    """Whether work on any of them must stay in torch, and out of place."""
    given = [tensor for tensor in tensors if tensor is not None]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in given):
        return True
    return any(map(has_tangent, given))


def refuse_transforms() -> None:
    """Under one of torch.func's, even a new tensor is a wrapper with no storage."""
    try:
        torch.zeros(1, device="cpu").data_ptr()
    except RuntimeError:
        raise ValueError(
            "Under a transform of torch.func's, only simulate, simulate_market and torchfgmc.price can draw. Use one "
            "of those, or backward()."
        ) from None


def as_array(tensor: Tensor) -> np.ndarray:
    """Its values on the CPU, also under a transform of torch.func's."""
    try:
        return tensor.detach().cpu().numpy()
    except RuntimeError:
        return np.array(tensor.tolist())
