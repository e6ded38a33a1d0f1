"""The centred Gaussian law."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.parameters import Value
from torchfgmc.laws.base import ClosedFormLaw, TailRates


class Gaussian(ClosedFormLaw):
    """The normal law with mean 0 and standard deviation ``sigma``; as a driver, ``sigma`` times a Brownian motion.

    Its exponent is -sigma^2 u^2 / 2.

    Args:
        sigma: Above 0.

    >>> Gaussian(sigma=3.0).cumulant(2).item()
    9.0
    """

    arg_constraints: ClassVar = {"sigma": constraints.positive}
    sigma: Tensor

    def __init__(self, sigma: Value) -> None:
        super().__init__(sigma=sigma)

    def driftless_exponent(self, u: Tensor) -> Tensor:
        return -0.5 * self.sigma**2 * u * u

    def drift(self) -> Tensor:
        return torch.zeros_like(self.sigma)

    def strip(self) -> TailRates:
        unbounded = torch.full_like(self.sigma, math.inf)
        return TailRates(unbounded, unbounded)

    def cumulant_formula(self, k: int) -> Tensor:
        return self.sigma**2 * (k == 2)

    def exponent_change(self, u: Tensor, kept: Tensor, lost: Tensor) -> Tensor:
        return self.driftless_exponent(u) * lost * (1 + kept)

    def is_smooth(self) -> bool:
        return True

    def check_self_decomposable(self) -> None:
        pass
