"""OU processes given by their stationary law."""

import torch
from torch import Tensor

from torchfgmc.processes.base import OUProcess


class LevyOU(OUProcess):
    """The OU process with speed ``b`` (a year) whose stationary law is ``law``, which must be self-decomposable.

    >>> import torchfgmc as fg
    >>> fg.LevyOU(fg.Gaussian(sigma=2.0), b=2.0).cumulant(2, 100.0).item()
    4.0
    """

    def validate(self) -> None:
        super().validate()
        self.law.in_float64()._check_self_decomposable()

    def _cumulant_weight(self, k: int, t: Tensor) -> Tensor:
        return -torch.expm1(-k * self.b * t)

    def _jump_rate(self) -> Tensor:
        rate = self.law._stationary_jump_rate()
        finite = rate.isfinite()
        return torch.where(finite, self.b * torch.where(finite, rate, 0.0), rate.detach())

    def _driftless_log_cf(self, u: Tensor, t: Tensor) -> Tensor:
        span = self.b * t
        return self.law._shrinkage(u, torch.exp(-span), -torch.expm1(-span))
