"""The formulas of an OU process whose law does not depend on the date."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchfgmc._common.parameters import Parameterized
from torchfgmc.laws import Law


class StepFormulas(Parameterized, ABC):
    """Of the innovation over ``t`` years. They expect a float64 copy of the process, and check nothing."""

    law: Law
    b: Tensor

    @abstractmethod
    def driftless_log_cf(self, u: Tensor, t: Tensor) -> Tensor:
        """The log characteristic function, less ``i u step_drift(t)``."""

    @abstractmethod
    def cumulant_weight(self, k: int, t: Tensor) -> Tensor:
        """The innovation's cumulant of order k over the law's."""

    @abstractmethod
    def count_jumps(self) -> Tensor:
        """Jumps a year; inf for infinite activity."""

    def step_decay(self, t: Tensor) -> Tensor:
        """The share of a value that is left after ``t`` years."""
        return torch.exp(-self.b * t)

    def step_drift(self, t: Tensor) -> Tensor:
        """Where the innovation is if nothing jumps."""
        return self.cumulant_weight(1, t) * self.law.drift()

    def step_cumulant(self, k: int, t: Tensor) -> Tensor:
        return self.cumulant_weight(k, t) * self.law.cumulant_formula(k)

    def check_in_strip(self, u: Tensor) -> None:
        p_minus, p_plus = self.law.tail_rates()
        outside = ~((u.imag < p_minus) & (u.imag > -p_plus) & u.isfinite())
        if outside.any():
            raise ValueError(
                f"u must be finite and inside the strip -p_plus < Im u < p_minus, but got "
                f"{u.expand(outside.shape)[outside][0].item():g} with p_plus = {p_plus.min():g} and "
                f"p_minus = {p_minus.min():g}."
            )


def mean_decay(span: Tensor) -> Tensor:
    """The mean of exp(-s) for s from 0 to ``span``, with the right derivatives at 0."""
    is_small = span.abs() < 1e-4
    safe = torch.where(is_small, 1.0, span)
    series = 1 - span * (1 / 2 - span * (1 / 6 - span / 24))
    return torch.where(is_small, series, -torch.expm1(-safe) / safe)
