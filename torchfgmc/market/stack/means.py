"""G(x) = E[g(x + Z)], for many weighted sums Z of the factors' innovations.

The slope of g is 0 beyond a few units, so over a long period P, g is a line plus a Fourier series. The mean of its wave
of frequency w is that wave times the characteristic function of Z at w.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.timeline import DAY
from torchfgmc.market.stack.stack import REACH, Stack
from torchfgmc.processes import GaussianOU, Transition
from torchfgmc.processes.factor_set import FactorSet
from torchfgmc.processes.pieces import joint_labels

_FEWEST_WAVES, _MOST_WAVES = 32, 512
_LAST_WAVE = 2e-7  # of the range of g: waves are added until they are smaller
_NODES = 129  # at which a factor's characteristic function is worked out
_MEMORY = 12.0  # times 1 / b: what happened longer ago has faded
_SEARCH_STEPS = 3


class Sums:
    """Z = weights . innovations from ``start`` to ``end``, which are ``[n]``. Each weight is ``[*batch, n]``.

    Attributes:
        mean, variance: ``[*batch, n]``.
    """

    def __init__(self, factors: FactorSet, weights: Sequence[Tensor], start: Tensor, end: Tensor) -> None:
        first, self._span = _distinct(start, end)
        self._start = start[first]
        self._end = end[first]
        self._factors = factors
        self._weights = weights
        means, variances = (factors.cumulants(k, self._start, self._end) for k in (1, 2))
        self.mean: Any = sum(weight * mean[..., self._span] for weight, mean in zip(weights, means, strict=True))
        self.variance: Any = sum(weights[i].square() * variances[i][..., self._span] for i in factors.independent)
        if factors.correlated:
            joint = torch.stack([weights[i] for i in factors.correlated.positions], -1)
            covariance = factors.correlated.covariance(self._start, self._end).movedim(0, -3)[..., self._span, :, :]
            self.variance = self.variance + (joint[..., None] * covariance * joint[..., None, :]).sum((-2, -1))

    def centred_cf(self, frequencies: Tensor) -> Tensor:
        """``[*batch, n, frequencies]``, of Z less its mean."""
        log_cf = (-0.5 * self.variance[..., None] * frequencies**2).to(torch.complex128)
        for steps, key, weight, rows in self._heavy:
            log_cf += _beyond_gaussian(steps, key, weight[..., None] * frequencies)[..., rows, :]
        return log_cf.exp()

    @cached_property
    def _heavy(self) -> list[tuple[Transition, Tensor, Tensor, Tensor]]:
        """For each factor with jumps: its distinct steps, the step and weight of each case, and each sum's case."""
        found = []
        for factor, weight in zip(self._factors.factors, self._weights, strict=True):
            if isinstance(factor.steady, GaussianOU) or not weight.any():
                continue
            memory = DAY * math.ceil(min(_MEMORY / max(factor.steady.b.min().item(), 1e-9), 1e3) / DAY)
            steps = factor.steps(self._start.maximum(self._end - memory), self._end, self._factors.batch_shape)
            key = steps.key[self._span]
            first = rows = torch.arange(len(key), device=CPU)
            if weight.ndim == 1 and not weight.requires_grad:
                first, rows = _distinct(key, weight)
            found.append((steps.distinct(), key[first], weight[..., first], rows))
        return found


def _distinct(*columns: Tensor) -> tuple[Tensor, Tensor]:
    """The first of each set of equal rows, and each row's set."""
    labels = joint_labels([column.numpy() for column in columns])
    return torch.from_numpy(np.unique(labels, return_index=True)[1]), torch.from_numpy(labels)


def _beyond_gaussian(steps: Transition, key: Tensor, u: Tensor) -> Tensor:
    """The log characteristic function less its first two terms. Over u^2 it is so smooth that lines join it."""
    reach = u.detach().abs().max().item()
    nodes = torch.linspace(-reach, reach, 2 * _NODES - 1, dtype=torch.float64, device=CPU)[_NODES:]
    nodes = nodes.reshape(-1, 1, *[1] * len(steps.batch_shape))
    left = (steps.log_cf(nodes) - 1j * nodes * steps.cumulant(1)) / nodes**2 + steps.cumulant(2) / 2
    table = torch.cat([left.flip(0).conj(), torch.zeros_like(left[:1]), left])
    table = table.movedim((0, 1), (-1, -2)).flatten(-2)  # [*batch, steps x nodes]
    place = (u / reach + 1) * (_NODES - 1)
    below = place.detach().long().clamp(max=2 * _NODES - 3)
    index = (below + (2 * _NODES - 1) * key[:, None]).flatten(-2)
    start, rise = (part.gather(-1, index).view(u.shape) for part in (table, table.diff()))
    return (start + rise * (place - below)) * u.square()


class MeanMaps:
    """G for each of some sums: offset + slope x + the real part of the sum over j of waves[j] exp(i w_j x)."""

    def __init__(self, stack: Stack, sums: Sums) -> None:
        values = stack.values
        deviation = sums.variance.max().sqrt().item()
        self._period = period = max(20.0, 4.0 * math.ceil((10 + 7 * deviation) / 4))
        scores = torch.linspace(-REACH, REACH, len(values), dtype=torch.float64, device=CPU)
        area = torch.trapezoid(values, scores) + (period / 2 - REACH) * (values[0] + values[-1])
        self._slope = (values[-1] - values[0]) / period
        self._offset = area / period + self._slope * sums.mean
        self._least_slope = 1e-6 * self._slope
        found: list[Tensor] = []
        count = 0
        while count < _MOST_WAVES and (
            not found or found[-1][..., -4:].abs().max() > _LAST_WAVE * self._slope * period
        ):
            added = max(count // 2, 16) if found else _FEWEST_WAVES
            check_memory(
                f"Forwards for {sums.mean.numel():,} times and deliveries",
                160.0 * sums.mean.numel() * (count + added),
                CPU,
                "Use fewer times, or shorter deliveries.",
            )
            w = self._frequencies(count + added)[count:]
            middles = (scores[1:] + scores[:-1]) / 2
            of_slope = torch.exp(-1j * w[:, None] * middles) @ values.diff().to(torch.complex128)
            of_slope = of_slope * torch.sinc(w * (scores[1] - scores[0]) / math.tau)
            found.append(2 * of_slope / (1j * w * period) * sums.centred_cf(w))
            count += added
        self._waves = torch.cat(found, -1)
        self._mean = sums.mean

    def _frequencies(self, count: int) -> Tensor:
        return math.tau / self._period * torch.arange(1, count + 1, dtype=torch.float64, device=CPU)

    def _waves_at(self, x: Tensor) -> tuple[Tensor, Tensor]:
        w = self._frequencies(self._waves.shape[-1])
        angles = (x + self._mean)[..., None] * w
        return self._waves * torch.complex(angles.cos(), angles.sin()), w

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """G and its slope at ``[*batch, n]``."""
        waves, w = self._waves_at(x)
        return self._offset + self._slope * x + waves.real.sum(-1), self._slope - waves.imag @ w

    def around(self, x: Tensor) -> "MeanTables":
        waves, w = self._waves_at(x)
        size = 2 * len(w) + 2
        spacing = self._period / size
        shocks = spacing * (torch.arange(size, dtype=torch.float64, device=CPU) - size // 2)

        def on_grid(terms: Tensor) -> Tensor:
            return torch.fft.irfft(torch.nn.functional.pad(terms, (1, 1)), norm="forward").roll(size // 2, -1) / 2

        values = (self._offset + self._slope * x)[..., None] + self._slope * shocks + on_grid(waves)
        rises = spacing * (self._slope + on_grid(waves * (1j * w)))
        return MeanTables(torch.stack([values, rises], -1), spacing)

    def inverse(self, means: Tensor) -> Tensor:
        """The x at which G is each of ``[*batch, n]`` means. Where g is flat it is one that comes close."""
        with torch.no_grad():
            tables = self.around(-self._mean)
            values = tables.values.cummax(-1).values
            right = torch.searchsorted(values, means[..., None].contiguous()).clamp(1, values.shape[-1] - 1)
            low, high = (values.gather(-1, right + side)[..., 0] for side in (-1, 0))
            least = (right[..., 0] - 1 - values.shape[-1] // 2) * tables.spacing - self._mean
            x = least + tables.spacing * ((means - low) / (high - low).clamp(min=1e-300)).clamp(0, 1)
        for step in range(_SEARCH_STEPS, 0, -1):
            # Newton's last step carries the gradient, which is that of the implicit function.
            with torch.set_grad_enabled(step == 1 and torch.is_grad_enabled()):
                value, slope = self(x)
                move = (means - value) / slope.detach().clamp(min=self._least_slope)
                x = (x + move).clamp(least - tables.spacing, least + 2 * tables.spacing)
        return x


class MeanTables:
    """G(x + shock) as cubics between evenly spaced shocks. ``nodes`` are ``[*batch, n, nodes, value and rise]``."""

    def __init__(self, nodes: Tensor, spacing: float) -> None:
        self.nodes = nodes
        self.values, self.rises = nodes.unbind(-1)
        self.spacing = spacing

    def to(self, like: Tensor) -> "MeanTables":
        return MeanTables(self.nodes.to(like), self.spacing)

    def select(self, rows: Tensor) -> "MeanTables":
        return MeanTables(self.nodes[..., rows, :, :], self.spacing)

    def __call__(self, shocks: Tensor) -> Tensor:
        """At ``[*batch, n, paths]``."""
        size = self.values.shape[-1]
        place = (shocks / self.spacing + size // 2).clamp(0, size - 1.001)
        left = place.detach().long()
        share = place - left
        step = self.values.diff()
        first = self.rises[..., :-1]
        cube = first + self.rises[..., 1:] - 2 * step
        found = cube.gather(-1, left)
        for coefficient in step - first - cube, first, self.values:
            found = torch.addcmul(coefficient.gather(-1, left), found, share)
        return found
