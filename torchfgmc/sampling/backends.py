"""The choice between the back ends, which give the same paths."""

from typing import Literal

import torch
from torch import Tensor

from torchfgmc._common.checks import check_choice
from torchfgmc.sampling.recursion import Recursion, sample_torch
from torchfgmc.sampling.uniforms import Uniforms

Backend = Literal["auto", "torch", "fused"]


def check_backend(backend: Backend) -> None:
    check_choice("backend", backend, ("auto", "torch", "fused"))


def sample(
    recursion: Recursion,
    uniforms: Uniforms,
    factor: int,
    paths: range,
    start: Tensor,
    dtype: torch.dtype,
    backend: Backend = "auto",
) -> Tensor:
    """``[models, paths, columns]`` from ``start``, which is float64 of shape ``[models, paths]``."""
    check_backend(backend)
    can_fuse = start.device.type == "cpu" and not recursion.is_tracked(start)
    if backend == "fused" and not can_fuse:
        raise ValueError("backend='fused' runs on the CPU and carries no gradient. Use 'auto', or torch.no_grad().")
    if backend == "torch" or not can_fuse:
        return sample_torch(recursion, uniforms, factor, paths, start, dtype)

    from torchfgmc.sampling.fused import sample_fused  # loads Numba

    return sample_fused(recursion, uniforms, factor, paths, start, dtype)
