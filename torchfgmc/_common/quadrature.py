"""Gauss-Legendre rules."""

from functools import cache

import numpy as np
import torch
from torch import Tensor


@cache
def _rule(n: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def gauss_legendre(n: int, start: Tensor, end: Tensor, ndim: int | None = None) -> tuple[Tensor, Tensor]:
    """Nodes and weights on [start, end], along a new first dimension that stands before ``ndim`` others."""
    width = end - start
    shape = (n, *[1] * (width.ndim if ndim is None else ndim))
    nodes, weights = (torch.from_numpy(part).to(width.device).reshape(shape) for part in _rule(n))
    return start + width * nodes, width * weights
