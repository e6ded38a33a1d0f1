"""A Gaussian copula on factors' uniforms. It makes them move together, and leaves the law of each as it is."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc.sampling.uniforms import BITS, Uniforms


def normals_of(uniforms: Uniforms, factor: int, paths: range, n_steps: int, device: torch.device) -> Tensor:
    """``[steps, models or 1, paths]``."""
    return torch.special.ndtri(uniforms(factor, paths, range(n_steps), device)).reshape(n_steps, -1, len(paths))


def as_uniforms(normals: Tensor) -> Tensor:
    return torch.special.ndtr(normals).clamp(2.0**-BITS, 1 - 2.0**-BITS)


def correlated(normals: Sequence[Tensor], correlation: Tensor, batch_shape: torch.Size) -> list[Tensor]:
    """From independent ``[steps, models or 1, paths]``, of which the first stays as it is."""
    size = len(normals)
    mixing = torch.linalg.cholesky(correlation)
    mixing = mixing.expand(*batch_shape, size, size) if mixing.numel() > size**2 else mixing
    weights = mixing.reshape(-1, size, size, 1).to(normals[0].device)
    mixed = [normals[0]]
    for i in range(1, size):
        terms = [weights[:, i, j] * normals[j] for j in range(i + 1)]
        mixed.append(sum(terms[1:], terms[0]))
    return mixed
