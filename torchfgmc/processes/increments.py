"""Sums of innovations, laid out as the flat batch of characteristic functions that the inversion takes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc.inversion.interface import CharacteristicFunction
from torchfgmc.processes.formulas import StepFormulas

_BLUR = 1e-4  # of a drift that is subtracted numerically: finer bands would be mostly its rounding error
_CERTAIN_JUMPS = 1e3  # stands for infinite activity: exp(-this) is 0


class Increment(NamedTuple):
    """The sum over the first dimension of ``weight`` times independent innovations of ``process`` over ``dt``.

    The tensors are ``[parts, rows]``, and the process is flat: see ``flatten``. An ``activity`` scales each
    innovation's exponent. With a ``tilt``, its law is reweighted by exp(tilt Z).
    """

    process: StepFormulas
    dt: Tensor
    weight: Tensor
    activity: Tensor | None = None
    tilt: Tensor | None = None

    def select(self, rows: Tensor | slice) -> "Increment":
        process = self.process.map_parameters(lambda _, value: value[rows] if value.ndim else value)
        activity, tilt = (None if part is None else part[:, rows] for part in (self.activity, self.tilt))
        return Increment(process, self.dt[:, rows], self.weight[:, rows], activity, tilt)

    def scaled(self, values: Tensor) -> Tensor:
        """Anything that is linear in the exponent, at each part's activity."""
        return values if self.activity is None else self.activity * values

    def driftless_log_cf(self, u: Tensor) -> Tensor:
        """``[nodes, rows]`` from ``u`` of that shape."""
        argument = u[:, None] * self.weight
        if self.tilt is None:
            return self.scaled(self.process.driftless_log_cf(argument, self.dt)).sum(1)
        tilted = self.process.driftless_log_cf(argument - 1j * self.tilt, self.dt)
        return (self.scaled(tilted) - self.log_normaliser()).sum(1)

    def shared_log_cf(self, u: Tensor) -> Tensor:
        """``[nodes, rows]`` at the same ``u [nodes]`` for each row. Ever longer steps of one law add up the gaps."""
        dt = self.dt[0]
        weight = self.weight[0]
        process = self.process
        is_one_law = len(self.dt) == 1 and self.activity is None and self.tilt is None and not process.batch_shape
        if not is_one_law or is_tracked(weight) or (weight != weight[0]).any() or (dt.diff() < 0).any():
            return self.driftless_log_cf(u[:, None])
        argument = u[:, None] * weight[0]
        gaps = process.driftless_log_cf(argument * process.step_decay(dt[:-1]), dt.diff())
        return torch.cat([process.driftless_log_cf(argument, dt[:1]), gaps], 1).cumsum(1)

    def log_normaliser(self) -> Tensor:
        if self.tilt is None:
            return torch.zeros_like(self.dt)
        return self.scaled(self.process.driftless_log_cf(-1j * self.tilt, self.dt).real)

    def drift(self) -> Tensor:
        return (self.weight * self.scaled(self.process.step_drift(self.dt))).sum(0)

    def cumulant(self, k: int) -> Tensor:
        """``[rows]``, without the tilt."""
        return (self.weight**k * self.scaled(self.process.step_cumulant(k, self.dt))).sum(0)

    def is_random(self) -> Tensor:
        """``[parts, rows]``."""
        return (self.weight != 0) & (self.scaled(self.dt) > 0)


def flatten(process: StepFormulas, shape: Sequence[int]) -> StepFormulas:
    """A float64 copy with each parameter either a single number, or broadcast to ``shape`` and flattened."""
    return process.in_float64().map_parameters(
        lambda _, value: value.reshape(()) if value.numel() == 1 else value.expand(*shape).flatten()
    )


def drift_of(increments: Sequence[Increment]) -> Tensor:
    return torch.stack([increment.drift() for increment in increments]).sum(0)


def characteristic_function(increments: Sequence[Increment]) -> CharacteristicFunction:
    """Of the sum of the increments, less ``drift_of(increments)``."""

    def log_cf(u: Tensor, rows: Tensor) -> Tensor:
        # A single row broadcasts over the columns as it is.
        chosen = [one if one.dt.shape[1] == 1 else one.select(rows) for one in increments]
        values = [one.driftless_log_cf(u) for one in chosen]
        return sum(values[1:], values[0])

    jumps = torch.cat([_expected_jumps(one) for one in increments]).sum(0)
    with torch.no_grad():
        variance = torch.stack([one.cumulant(2) for one in increments]).sum(0)
        blur = torch.cat([_blur(one) for one in increments]).sum(0)
        p_minus, p_plus = torch.cat([_tail_rates(one) for one in increments], 1).amin(1)
    is_smooth = all(one.process.law.is_smooth() for one in increments)
    return CharacteristicFunction(log_cf, variance.sqrt(), p_minus, p_plus, torch.exp(-jumps), blur, is_smooth)


def _expected_jumps(increment: Increment) -> Tensor:
    rate = increment.process.count_jumps()
    count = increment.scaled(torch.where(rate.isfinite(), rate, 0.0) * increment.dt) + increment.log_normaliser()
    return increment.is_random() * torch.where(rate.isfinite(), count, _CERTAIN_JUMPS)


def _blur(increment: Increment) -> Tensor:
    if not increment.process.law.subtracts_drift():
        return torch.zeros_like(increment.dt)
    return _BLUR * (increment.weight * increment.scaled(increment.process.step_drift(increment.dt))).abs()


def _tail_rates(increment: Increment) -> Tensor:
    """``[2, parts, rows]``: of the lower and the upper tail."""
    left, right = increment.process.law.tail_rates()
    if increment.tilt is not None:
        left = left + increment.tilt
        right = right - increment.tilt
    is_positive = increment.weight > 0
    rates = torch.stack([torch.where(is_positive, left, right), torch.where(is_positive, right, left)])
    return torch.where(increment.is_random(), rates / increment.weight.abs(), math.inf)
