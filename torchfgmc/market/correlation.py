"""Correlated Gaussian factors, stepped exactly."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc.processes import OUProcess
from torchfgmc.sampling.recursion import recur
from torchfgmc.sampling.uniforms import Uniforms


def as_matrix(correlation: Tensor) -> Tensor:
    """A number is the correlation of two factors."""
    if correlation.ndim >= 2:
        return (correlation + correlation.mT) / 2
    identity = torch.eye(2, dtype=correlation.dtype, device=correlation.device)
    return identity + correlation[..., None, None] * (1 - identity)


def check_correlation(correlation: Tensor, n_gaussian: int) -> None:
    correlation = correlation.detach()
    size = correlation.shape[-2:] if correlation.ndim >= 2 else (2, 2)
    if size != (n_gaussian, n_gaussian):
        raise ValueError(
            f"correlation has shape {list(correlation.shape)}, but the model has {n_gaussian} GaussianOU factors. "
            "Give a square matrix over those factors in their order, or one number for two."
        )
    matrix = as_matrix(correlation)
    is_symmetric = correlation.ndim < 2 or (correlation - matrix).abs().max() < 1e-9
    if not is_symmetric or (matrix.diagonal(dim1=-2, dim2=-1) - 1).abs().max() > 1e-9:
        raise ValueError(f"correlation must be symmetric with ones on its diagonal, but got {correlation.tolist()}.")
    if torch.linalg.eigvalsh(matrix).min() < 1e-10:
        raise ValueError(
            f"correlation must be positive definite, but got {correlation.tolist()}. "
            "For a correlation of 1, let the commodities share one factor."
        )


class CorrelatedGaussians:
    """Some of a model's factors, by their ``positions`` among them all, as float64 copies."""

    def __init__(self, factors: Sequence[OUProcess], positions: list[int], correlation: Tensor, batch: torch.Size):
        self.positions = positions
        self._b = torch.stack([factors[i].b.expand(batch) for i in positions], -1)
        sigma = torch.stack([factors[i].sigma.expand(batch) for i in positions], -1)
        self._rates = as_matrix(correlation) * sigma[..., None] * sigma[..., None, :]

    def covariance(self, dt: Tensor) -> Tensor:
        """Of the innovations over ``dt``, which broadcasts against the batch: ``[..., *batch, n, n]``."""
        speed = self._b[..., None] + self._b[..., None, :]
        return self._rates * -torch.expm1(-speed * dt[..., None, None]) / speed

    def sample(self, grid: Tensor, uniforms: Uniforms, paths: range, starts: Sequence[Tensor]) -> list[Tensor]:
        """One ``[*batch, paths, times]`` for each factor."""
        device, later = self._b.device, grid[grid > 0]
        dt = later.diff(prepend=later.new_zeros(1)).to(device).reshape(-1, *[1] * (self._b.ndim - 1))
        u = torch.stack([uniforms(i, paths, range(len(dt)), device) for i in self.positions], 1)
        mixing = torch.linalg.cholesky(self.covariance(dt))
        shocks = mixing @ torch.special.ndtri(u).reshape(*dt.shape, *u.shape[1:])
        decay = torch.exp(-self._b * dt[..., None])[..., None]
        x = recur(torch.stack(list(starts), -2), decay, shocks.unbind(), keeps_start=bool(grid[0] == 0))
        return [factor.contiguous() for factor in x.unbind(-3)]
