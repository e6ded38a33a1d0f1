"""Whether a tensor carries a derivative, in either mode of autograd."""

import numpy as np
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


def refuse_transforms() -> None:
    """Under one of torch.func's, even a new tensor is a wrapper with no storage."""
    try:
        torch.zeros(1, device="cpu").data_ptr()
    except RuntimeError:
        raise ValueError(
            "Draws cannot run under torch.func's grad or jacrev. Use backward(), torch.autograd.grad or "
            "torchfgmc.greeks. The Fourier engine does run under them."
        ) from None


def as_array(tensor: Tensor) -> np.ndarray:
    """Its values on the CPU, also under a transform of torch.func's."""
    try:
        return tensor.detach().cpu().numpy()
    except RuntimeError:
        return np.array(tensor.tolist())
