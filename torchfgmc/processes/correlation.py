"""Correlated Gaussian factors, stepped exactly."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc.calendars.grids import merge_grids
from torchfgmc.processes.copula import normals_of
from torchfgmc.processes.factor import Factor
from torchfgmc.processes.families import GaussianOU
from torchfgmc.processes.formulas import mean_decay
from torchfgmc.processes.pieces import cut
from torchfgmc.processes.transition import steps_of
from torchfgmc.sampling.recursion import recur
from torchfgmc.sampling.uniforms import Uniforms


def gaussian_positions(factors: Sequence[Factor]) -> list[int]:
    return [i for i, factor in enumerate(factors) if isinstance(factor.steady, GaussianOU)]


def as_matrix(correlation: Tensor, size: int = 2) -> Tensor:
    """A number is the correlation of each pair."""
    if correlation.ndim >= 2:
        return (correlation + correlation.mT) / 2
    identity = torch.eye(size, dtype=correlation.dtype, device=correlation.device)
    return identity + correlation[..., None, None] * (1 - identity)


def check_correlation(correlation: Tensor, n_gaussian: int) -> None:
    correlation = correlation.detach()
    size = correlation.shape[-2:] if correlation.ndim >= 2 else (2, 2)
    if size != (n_gaussian, n_gaussian):
        raise ValueError(
            f"correlation has shape {list(correlation.shape)}, but the model has {n_gaussian} GaussianOU factors. "
            "Give a square matrix over those factors in their order, or one number for two."
        )
    check_matrix(correlation, n_gaussian)


def check_matrix(correlation: Tensor, size: int) -> None:
    matrix = as_matrix(correlation, size)
    is_symmetric = correlation.ndim < 2 or (correlation - matrix).abs().max() < 1e-9
    if not is_symmetric or (matrix.diagonal(dim1=-2, dim2=-1) - 1).abs().max() > 1e-9:
        raise ValueError(f"correlation must be symmetric with ones on its diagonal, but got {correlation.tolist()}.")
    if torch.linalg.eigvalsh(matrix).min() < 1e-10:
        raise ValueError(
            f"correlation must be positive definite, but got {correlation.tolist()}. "
            "For a correlation of 1, let the commodities share one factor."
        )


class CorrelatedGaussians:
    """The Gaussian ones of some float64 factors, which have ``positions`` among them all."""

    def __init__(self, factors: Sequence[Factor], correlation: Tensor, batch_shape: torch.Size) -> None:
        self.positions = gaussian_positions(factors)
        self._batch_shape = batch_shape
        self._factors = [factors[i] for i in self.positions]
        self._b = torch.stack([factor.steady.b.expand(batch_shape) for factor in self._factors], -1)
        variances = [factor.steady.law.cumulant_formula(2).expand(batch_shape) for factor in self._factors]
        sigma = torch.stack(variances, -1).sqrt()
        self._rates = as_matrix(correlation) * sigma[..., None] * sigma[..., None, :]

    def _before_batch(self, times: Tensor) -> Tensor:
        return times.to(self._b.device).reshape((*times.shape, *[1] * self._b.ndim))

    def covariance(self, start: Tensor, end: Tensor) -> Tensor:
        """``[*start.shape, *batch, n, n]``, of the innovations."""
        edges = torch.cat([factor.activity_edges(end.max().item()) for factor in self._factors])
        pieces = cut(start, end, merge_grids([edges]) if len(edges) else edges, self._b)
        lengths, lags = (self._before_batch(times)[..., None] for times in (pieces.lengths, pieces.lags))
        speed = self._b[..., None] + self._b[..., None, :]
        parts = self._rates * lengths * mean_decay(speed * lengths) * torch.exp(-speed * lags)
        levels = [factor.activity_at(pieces.middles, self._batch_shape) for factor in self._factors]
        if any(level is not None for level in levels):
            ones = self._b.new_ones((*pieces.middles.shape, *self._batch_shape))
            scale = torch.stack([ones if level is None else square_root(level) for level in levels], -1)
            parts = parts * scale[..., None] * scale[..., None, :]
        return parts.sum(0)

    def mixing(self, start: Tensor, end: Tensor) -> Tensor:
        """The lower triangular matrix that makes the innovations from independent standard normals."""
        covariance = self.covariance(start, end)
        is_random = covariance.diagonal(dim1=-2, dim2=-1) > 0
        # A factor that stands still gets a variance of 1 for the factorisation, and then a row of zeros.
        return torch.linalg.cholesky(covariance + torch.diag_embed(~is_random)) * is_random[..., None]

    def sample(self, grid: Tensor, uniforms: Uniforms, paths: range, starts: Sequence[Tensor]) -> list[Tensor]:
        """One ``[*batch, paths, times]`` for each factor."""
        start, end = steps_of(grid)
        each = [normals_of(uniforms, i, paths, len(end), starts[0].device) for i in self.positions]
        normals = torch.stack(torch.broadcast_tensors(*each), 2)
        batch = self._batch_shape if normals.shape[1] > 1 else [1] * len(self._batch_shape)
        normals = normals.reshape(len(end), *batch, *normals.shape[2:])
        shocks = self.mixing(start, end).to(normals.device) @ normals
        decay = torch.exp(-self._b * self._before_batch(end - start))[..., None]
        x = recur(torch.stack(list(starts), -2), decay, shocks, keeps_start=bool(grid[0] == 0))
        return [factor.contiguous() for factor in x.unbind(-3)]


def square_root(activity: Tensor) -> Tensor:
    """The square root, with a gradient of 0 rather than NaN at 0."""
    is_on = activity > 0
    return torch.where(is_on, activity, 1.0).sqrt() * is_on
