"""The law of one step, as a torch distribution."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from torchfgmc._common.checks import as_real, broadcast_shapes, check_constraint, check_memory
from torchfgmc._common.parameters import Value
from torchfgmc.inversion.cdf import BandedCDF
from torchfgmc.inversion.interface import Method, Probabilities, check_tolerance
from torchfgmc.processes.formulas import StepFormulas
from torchfgmc.processes.increments import Increment, characteristic_function, flatten
from torchfgmc.processes.tables import refuse_tangents, warn_of_gaps
from torchfgmc.sampling.backends import sample
from torchfgmc.sampling.quantile_table import QuantileTable
from torchfgmc.sampling.recursion import Recursion
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

_POINTS_AT_ONCE = 2**16


class Accuracy(NamedTuple):
    """Estimated errors, the largest over a batch.

    Attributes:
        cdf: The error of ``cdf`` and ``sf``, further than ``resolution`` from the law's needle.
        quantile: The error in probability of ``icdf`` and of draws, once they may move by ``resolution``.
        resolution: In the units of the process. Finer detail is not resolved.

    >>> import torchfgmc as fg
    >>> fg.GaussianOU(b=4, sigma=1).innovation(1 / 365).accuracy.quantile < 1e-8
    True
    """

    cdf: float
    quantile: float
    resolution: float


class Innovation(Distribution):
    """The law of Z = X[t + dt] - exp(-b dt) X[t], as ``process.innovation(dt)`` gives it.

    Arguments broadcast against ``batch_shape``, and results are float64 and differentiable. It describes the parameters
    as they were when it was made.

    >>> import torchfgmc as fg
    >>> z = fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4).innovation(1 / 8760)
    >>> round(z.cdf(z.icdf(0.99)).item(), 7)
    0.99
    >>> z.sample((5,), seed=0).shape, z.accuracy.cdf < 1e-8
    (torch.Size([5]), True)

    Attributes:
        atom: The probability of no jump, which is 0 for infinite activity.
        atom_location: Where that probability sits.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.real
    has_rsample = True

    def __init__(self, process: StepFormulas, dt: Tensor, tolerance: float, method: Method | None = None) -> None:
        shape = broadcast_shapes({"dt": dt.shape, "the parameters": process.batch_shape})
        steps = dt.expand(shape).reshape(1, -1)
        self._invert(Increment(flatten(process, shape), steps, torch.ones_like(steps)), shape, tolerance, method)

    @classmethod
    def of(cls, increment: Increment, shape: torch.Size, tolerance: float, method: Method | None) -> "Innovation":
        """The law of each row of an increment, as a batch of ``shape``."""
        new = cls.__new__(cls)
        cls._invert(new, increment, shape, tolerance, method)
        return new

    def _invert(self, increment: Increment, shape: torch.Size, tolerance: float, method: Method | None) -> None:
        check_tolerance(tolerance)
        super().__init__(shape, validate_args=False)
        cf = characteristic_function([increment])
        self._increment = increment
        self._inverted = (method or BandedCDF)(cf, tolerance)
        self._tolerance, self._sd = tolerance, cf.sd
        self._rows = torch.arange(shape.numel(), device=cf.sd.device).reshape(shape)
        self._mean, self._variance = (increment.cumulant(k).reshape(shape) for k in (1, 2))
        self.atom = cf.atom.reshape(shape)
        self.atom_location = increment.drift().reshape(shape)

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance

    @property
    def accuracy(self) -> Accuracy:
        error = self._inverted.error.max().item()
        resolution = torch.maximum(self._inverted.resolution, 0.05 * self._tolerance * self._sd)
        rounding = 4 * torch.finfo(torch.float64).eps * self.atom_location.detach().abs().flatten()
        return Accuracy(error, error + self._tolerance / 2, (resolution + rounding).max().item())

    def cdf(self, value: Value) -> Tensor:
        """P(Z <= value)."""
        return self._probabilities(value).cdf

    def sf(self, value: Value) -> Tensor:
        """P(Z > value), with relative accuracy in the right tail."""
        return self._probabilities(value).sf

    def probabilities(self, value: Tensor, members: Tensor) -> Probabilities:
        """CDF, its complement and density at each ``value[i]``, under member ``members[i]`` of the flat batch."""
        return self._inverted(value - self.atom_location.flatten()[members], self._rows.flatten()[members])

    def log_prob(self, value: Value) -> Tensor:
        """The log density; exactly at an atom, the log of its probability."""
        value = self._as_argument(value)
        on_atom = (value == self.atom_location) & (self.atom > 0)
        likelihood = torch.where(on_atom, self.atom, self._probabilities(value).density)
        possible = likelihood > 0
        return torch.where(possible, torch.log(torch.where(possible, likelihood, 1.0)), -math.inf)

    def icdf(self, value: Value) -> Tensor:
        """The quantile at probabilities in [0, 1]. Beyond about 1e-17 from either end, it is the table's end."""
        u = self._as_argument(value)
        check_constraint("value", u, constraints.unit_interval)
        x = self._table(u.detach().clamp(max=1 - 2.0**-53), self._rows) + self.atom_location
        if u.requires_grad:
            x = x + (u - u.detach()) * self._quantile_slope(x.detach())
        return x

    def rsample(self, sample_shape: Sequence[int] = (), seed: int | None = None) -> Tensor:
        """Differentiable draws of shape ``[*sample_shape, *batch_shape]``, independent across the batch."""
        shape = self._extended_shape(torch.Size(sample_shape))
        device, n = self._rows.device, shape.numel()
        check_memory(f"sample_shape={tuple(sample_shape)}", 16.0 * n, device, "Draw fewer at a time.")
        if n == 0:
            return self.atom_location.expand(shape)
        uniforms = Uniforms(resolve_seed(seed))
        shift = self.atom_location
        if self._rows.numel() > 1:
            return self._table(uniforms(0, range(n), range(1), device).reshape(shape), self._rows) + shift
        zero = shift.new_zeros(1)
        one_step = Recursion(self._table, zero, shift.flatten(), self._rows.reshape(1, 1), False)
        return sample(one_step, uniforms, 0, range(n), zero.expand(1, n), torch.float64).reshape(shape)

    def sample(self, sample_shape: Sequence[int] = (), seed: int | None = None) -> Tensor:
        """The draws of ``rsample``, without a gradient. A seed of None draws one from torch's generator."""
        with torch.no_grad():
            return self.rsample(sample_shape, seed)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "Innovation":
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, _batch_shape=torch.Size(batch_shape))
        for name in "_rows", "_mean", "_variance", "atom", "atom_location":
            setattr(new, name, getattr(self, name).expand(batch_shape))
        return new

    @cached_property
    def _table(self) -> QuantileTable:
        refuse_tangents(self._increment)
        # The first use may be under no_grad, and a later one may still want the gradient.
        with torch.inference_mode(self._sd.is_inference()), torch.enable_grad():
            table = self._inverted.quantile_table()
        if table.motion is not None:
            warn_of_gaps(table)
        return table

    def _quantile_slope(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            density = self._probabilities(x).density
            return torch.where((x == self.atom_location) & (self.atom > 0), 0.0, 1 / density.clamp(min=1e-300))

    def _as_argument(self, value: Value) -> Tensor:
        tensor = as_real("value", value).to(self._rows.device).to(torch.float64)
        if tensor.isnan().any():
            raise ValueError("value must not be NaN.")
        return tensor.expand(broadcast_shapes({"value": tensor.shape, "the batch": self.batch_shape}))

    def _probabilities(self, value: Value) -> Probabilities:
        x = self._as_argument(value) - self.atom_location
        points = x.flatten().split(_POINTS_AT_ONCE)
        rows = self._rows.expand(x.shape).flatten().split(_POINTS_AT_ONCE)
        parts = zip(*map(self._inverted, points, rows), strict=True)
        return Probabilities(*(torch.cat(part).reshape(x.shape) for part in parts))
