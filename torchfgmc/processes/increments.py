"""Sums of innovations, laid out as the flat batch of characteristic functions that the inversion takes."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchfgmc.inversion.interface import CharacteristicFunction

if TYPE_CHECKING:
    from torchfgmc.processes.base import OUProcess

_BLUR = 1e-4  # of a drift that is subtracted numerically: finer bands would be mostly its rounding error


class Term(NamedTuple):
    """The sum over the first dimension of ``weight`` times independent innovations of ``process`` over ``dt``.

    ``dt``, ``weight`` and ``tilt`` are ``[parts, rows]``, and the process is flat: see ``flatten``. With a ``tilt``,
    each innovation's law is reweighted by exp(tilt Z).
    """

    process: "OUProcess"
    dt: Tensor
    weight: Tensor
    tilt: Tensor | None = None

    def select(self, rows: Tensor | slice) -> "Term":
        process = self.process.map_parameters(lambda _, value: value[rows] if value.ndim else value)
        return Term(process, self.dt[:, rows], self.weight[:, rows], None if self.tilt is None else self.tilt[:, rows])

    def log_cf(self, u: Tensor) -> Tensor:
        if self.tilt is None:
            return self.process._driftless_log_cf(u[:, None] * self.weight, self.dt).sum(1)
        tilted = self.process._driftless_log_cf(u[:, None] * self.weight - 1j * self.tilt, self.dt)
        return (tilted - self.log_normaliser()).sum(1)

    def log_normaliser(self) -> Tensor:
        if self.tilt is None:
            return torch.zeros_like(self.dt)
        return self.process._driftless_log_cf(-1j * self.tilt, self.dt).real


def flatten(process: "OUProcess", shape: Sequence[int]) -> "OUProcess":
    """A float64 copy with each parameter either a single number, or broadcast to ``shape`` and flattened."""
    return process.in_float64().map_parameters(
        lambda _, value: value.reshape(()) if value.numel() == 1 else value.expand(*shape).flatten()
    )


def single_step(process: "OUProcess", dt: Tensor) -> Term:
    """A row for each entry of ``dt``, to whose shape the parameters broadcast."""
    flat = dt.reshape(1, -1)
    return Term(flatten(process, dt.shape), flat, torch.ones_like(flat))


def drift_of(terms: Sequence[Term]) -> Tensor:
    return torch.stack([(term.weight * term.process._drift(term.dt)).sum(0) for term in terms]).sum(0)


def characteristic_function(terms: Sequence[Term]) -> CharacteristicFunction:
    """Of the sum of the terms, less ``drift_of(terms)``."""

    def log_cf(u: Tensor, rows: Tensor) -> Tensor:
        # A single row broadcasts over the columns as it is.
        values = [(term if term.dt.shape[1] == 1 else term.select(rows)).log_cf(u) for term in terms]
        return sum(values[1:], values[0])

    variance, jumps, blur, p_minus, p_plus = [], [], [], [], []
    for term in terms:
        process, dt, weight, tilt = term
        rate, active = process._jump_rate(), (weight != 0) & (dt > 0)
        count = torch.where(rate.isfinite(), rate, 0.0) * dt + term.log_normaliser()
        jumps.append(active * torch.where(rate.isfinite(), count, 1e3))
        with torch.no_grad():
            variance.append(weight**2 * process._cumulant(2, dt))
            blur.append(_BLUR * process.law._subtracts_drift() * (weight * process._drift(dt)).abs())
            left, right = process.law._strip()
            if tilt is not None:
                left, right = left + tilt, right - tilt
            p_minus.append(torch.where(active, torch.where(weight > 0, left, right) / weight.abs(), math.inf))
            p_plus.append(torch.where(active, torch.where(weight > 0, right, left) / weight.abs(), math.inf))
    return CharacteristicFunction(
        log_cf,
        torch.cat(variance).sum(0).sqrt(),
        torch.cat(p_minus).amin(0),
        torch.cat(p_plus).amin(0),
        torch.exp(-torch.cat(jumps).sum(0)),
        torch.cat(blur).sum(0),
        all(term.process.law._is_smooth() for term in terms),
    )
