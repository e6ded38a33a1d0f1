"""A model's factors together: the laws of their weighted sums."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.autograd import as_array
from torchfgmc.processes.correlation import CorrelatedGaussians, as_matrix, gaussian_positions
from torchfgmc.processes.factor import Factor
from torchfgmc.processes.families import GaussianOU
from torchfgmc.processes.increments import Increment
from torchfgmc.processes.pieces import joint_labels
from torchfgmc.processes.transition import Transition

_STEPS_AT_ONCE = 2**14  # bounds the quadrature's temporaries


class FactorSet:
    """Float64 factors, independent but for a ``correlation`` between the Gaussian ones.

    Times are years on the CPU. Weights and results are ``[*batch, *times.shape]``, or broadcast to that.

    Attributes:
        correlated: The factors that are stepped together, if any are.
        independent: The others, by position.
    """

    def __init__(self, factors: Sequence[Factor], correlation: Tensor | None, batch_shape: torch.Size) -> None:
        self.factors, self.batch_shape = tuple(factors), batch_shape
        self.correlation = None if correlation is None else as_matrix(correlation)
        self.correlated = None if correlation is None else CorrelatedGaussians(factors, correlation, batch_shape)
        joint = self.correlated.positions if self.correlated else []
        self.independent = {i: factor for i, factor in enumerate(factors) if i not in joint}

    def __len__(self) -> int:
        return len(self.factors)

    def select(self, positions: Sequence[int]) -> "FactorSet":
        """Some of the factors, in that order."""
        gaussians = gaussian_positions(self.factors)
        kept = [gaussians.index(i) for i in positions if i in gaussians]
        correlation = None if self.correlation is None or len(kept) < 2 else self.correlation[..., kept, :][..., kept]
        return FactorSet([self.factors[i] for i in positions], correlation, self.batch_shape)

    def decays(self, start: Tensor, end: Tensor) -> list[Tensor]:
        """For each factor, the share of its value at ``start`` that is left at ``end``."""
        lengths = end - start
        column = lengths.reshape(-1, *[1] * len(self.batch_shape))
        decays = [factor.steady.step_decay(column.to(factor.steady.b.device)) for factor in self.factors]
        return [self._times_last(decay, lengths.shape) for decay in decays]

    def cumulants(self, k: int, start: Tensor, end: Tensor) -> list[Tensor]:
        """Of each factor's innovation."""
        start, end = torch.broadcast_tensors(start, end)
        steps = [factor.steps(start.flatten(), end.flatten(), self.batch_shape) for factor in self.factors]
        return [self._times_last(step.cumulant(k), end.shape) for step in steps]

    def mean(self, weights: Sequence[Tensor], start: Tensor, end: Tensor) -> Tensor:
        """E[weights . Z], for the innovations Z."""
        terms = [weight * mean for weight, mean in zip(weights, self.cumulants(1, start, end), strict=True)]
        return sum(terms[1:], terms[0])

    def log_mgf(self, weights: Sequence[Tensor], start: Tensor, end: Tensor) -> Tensor:
        """log E[exp(weights . Z)]."""
        start, end = torch.broadcast_tensors(start, end)
        shape = end.shape
        start = start.flatten()
        end = end.flatten()
        powers = [self._times_first(weight, shape) for weight in weights]
        terms = [
            _log_mgf(factor.steps(start, end, self.batch_shape), powers[i]) for i, factor in self.independent.items()
        ]
        if self.correlated:
            power = torch.stack(torch.broadcast_tensors(*(powers[i] for i in self.correlated.positions)), -1)
            covariance = self.correlated.covariance(start, end)
            terms.append(0.5 * (power[..., None] * covariance * power[..., None, :]).sum((-2, -1)))
        return self._times_last(sum(terms[1:], terms[0]), shape)

    def increments(
        self, start: Tensor, end: Tensor, weights: Sequence[Tensor], tilts: Sequence[Tensor] | None = None
    ) -> list[Increment]:
        """Independent increments whose sum is that of weights . Z over the first dimension, under exp(tilts . Z).

        The times are ``[parts, n]``, each weight and tilt is ``[*batch, parts, n]``, and rows run over ``[n, *batch]``.
        """

        def times_first(values: Sequence[Tensor]) -> list[Tensor]:
            return [value.expand((*self.batch_shape, *end.shape)).movedim((-2, -1), (0, 1)) for value in values]

        steps = {i: factor.steps(start, end, self.batch_shape) for i, factor in self.independent.items()}
        own_weights = times_first(weights)
        own_tilts = times_first(tilts or [])
        if self.correlated:
            # Restate the correlated factors as independent standard normals.
            positions = self.correlated.positions
            mixing = self.correlated.mixing(start, end)
            for values in filter(None, (own_weights, own_tilts)):
                mixed = (torch.stack([values[i] for i in positions], -1)[..., None] * mixing).sum(-2)
                for i, value in zip(positions, mixed.unbind(-1), strict=True):
                    values[i] = value
            brownian = GaussianOU(b=0.0, sigma=1.0).to(mixing.device)
            normal = brownian.steps(torch.zeros_like(end), torch.ones_like(end), self.batch_shape)
            steps |= dict.fromkeys(positions, normal)
        return [
            steps[i].increment(weight, own_tilts[i] if own_tilts else None, n_summed=1)
            for i, weight in enumerate(own_weights)
        ]

    def _times_first(self, weight: Tensor, shape: torch.Size) -> Tensor:
        """``[times, *batch]``, where times is 1 if the weight does not depend on them."""
        is_constant = weight.shape[weight.ndim - len(shape) :].numel() == 1
        own = [1] * len(shape) if is_constant else shape
        return weight.expand((*self.batch_shape, *own)).reshape(*self.batch_shape, -1).movedim(-1, 0)

    def _times_last(self, values: Tensor, shape: torch.Size) -> Tensor:
        return values.expand(-1, *self.batch_shape).movedim(0, -1).reshape((*self.batch_shape, *shape))


def _log_mgf(steps: Transition, power: Tensor) -> Tensor:
    """``[steps, *batch]``, evaluated once for each distinct step and power."""
    which = None
    if len(power) == 1:
        steps, which = steps.distinct(), steps.key
    elif power[0].numel() == 1 and not power.requires_grad:
        labels = joint_labels([as_array(steps.key), as_array(power.flatten())])
        first = torch.from_numpy(np.unique(labels, return_index=True)[1])
        which = torch.from_numpy(labels)
        steps = steps.select(first)
        power = power[first.to(power.device)]
    power = power.expand(len(steps.length), *power.shape[1:])
    size = max(_STEPS_AT_ONCE // (steps.batch_shape.numel() * steps.n_pieces), 1)
    parts = [slice(first, first + size) for first in range(0, len(power), size)]
    values = torch.cat([steps.select(part).log_mgf(power[part]) for part in parts])
    return values if which is None else values[which.to(values.device)]
