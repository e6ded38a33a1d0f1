"""OU processes given by their stationary law."""

import torch
from torch import Tensor

from torchfgmc.processes.base import OUProcess


class LevyOU(OUProcess):
    """The OU process with speed ``b`` (a year) whose stationary law is ``law``, which must be self-decomposable.

    A step has the exponent psi(u) - psi(u exp(-b dt)), where psi is that of the law.

    Args:
        law: A ``Law``.
        b: The speed of mean reversion, a year. A shock halves in 0.69 / b years.

    >>> import torchfgmc as fg
    >>> fg.LevyOU(fg.Gaussian(sigma=2.0), b=2.0).cumulant(2, 100.0).item()
    4.0
    """

    def validate(self) -> None:
        super().validate()
        if (torch.as_tensor(self.b) == 0).any():
            raise ValueError(
                f"b must be above 0 in {type(self).__name__}, since a process with no mean reversion has no stationary "
                "law. Use the law as the driver instead (OUTS, OUNTS or OULevy)."
            )
        self.law.in_float64().check_self_decomposable()

    def cumulant_weight(self, k: int, t: Tensor) -> Tensor:
        return -torch.expm1(-k * self.b * t)

    def count_jumps(self) -> Tensor:
        rate = self.law.count_stationary_jumps()
        finite = rate.isfinite()
        return torch.where(finite, self.b * torch.where(finite, rate, 0.0), rate.detach())

    def driftless_log_cf(self, u: Tensor, t: Tensor) -> Tensor:
        span = self.b * t
        return self.law.exponent_change(u, torch.exp(-span), -torch.expm1(-span))
