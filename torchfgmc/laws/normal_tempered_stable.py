"""The normal tempered stable law."""

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.parameters import Value
from torchfgmc._common.powers import box_cox, power_difference
from torchfgmc.laws.base import ClosedFormLaw, TailRates


class NormalTemperedStable(ClosedFormLaw):
    """The law of theta S + sigma sqrt(S) N: N standard normal, S tempered stable with mean 1 and variance ``kappa``.

    ``alpha`` is below 1: negative for finite activity, 0 for variance gamma, 1/2 for normal inverse Gaussian.

    Args:
        alpha: Below 1. The lower it is, the more the moves come as few separate jumps.
        kappa: Above 0: the variance of the random clock, and so the weight of the tails. Near 0 the law is normal.
        sigma: Above 0: the standard deviation, if theta is 0.
        theta: The mean, and the skew: above 0, large moves are mostly upwards.

    >>> NormalTemperedStable(alpha=0.5, kappa=0.25, sigma=0.5, theta=0.0).cumulant(2).item()
    0.25
    """

    arg_constraints: ClassVar = {
        "alpha": constraints.less_than(1.0),
        "kappa": constraints.positive,
        "sigma": constraints.positive,
        "theta": constraints.real,
    }
    alpha: Tensor
    kappa: Tensor
    sigma: Tensor
    theta: Tensor

    def __init__(self, alpha: Value, kappa: Value, sigma: Value, theta: Value = 0.0) -> None:
        super().__init__(alpha=alpha, kappa=kappa, sigma=sigma, theta=theta)

    def _tempering(self) -> Tensor:
        return (1 - self.alpha) / self.kappa

    def driftless_exponent(self, u: Tensor) -> Tensor:
        tempering = self._tempering()
        square = self.sigma**2 / (2 * tempering)
        linear = self.theta / tempering
        slope = square * u.imag
        real = square * u.real * u.real - u.imag * (slope - linear)
        return -tempering * box_cox(self.alpha, real, u.real * (2 * slope - linear))

    def exponent_change(self, u: Tensor, kept: Tensor, lost: Tensor) -> Tensor:
        tempering = self._tempering()
        square = self.sigma**2 / (2 * tempering) * u * u
        linear = -1j * self.theta / tempering * u
        start = kept * (kept * square + linear)
        change = lost * ((1 + kept) * square + linear)
        return -tempering * power_difference(self.alpha, start, change)

    def drift(self) -> Tensor:
        return torch.zeros_like(self.theta)

    def strip(self) -> TailRates:
        twice = 2 * self._tempering()
        spread = torch.sqrt(self.theta**2 + twice * self.sigma**2) + self.theta.abs()
        light = spread / self.sigma**2
        heavy = twice / spread
        return TailRates(torch.where(self.theta > 0, light, heavy), torch.where(self.theta > 0, heavy, light))

    def tail_advice(self, is_upper: bool) -> str:
        return "Lower kappa, sigma or theta" if is_upper else "Lower kappa or sigma, or raise theta"

    def cumulant_formula(self, k: int) -> Tensor:
        clock = [torch.ones_like(self.alpha)]  # the subordinator's cumulants
        for order in range(1, k):
            clock.append(clock[-1] * (order - self.alpha) / self._tempering())
        terms = [
            float(math.perm(k, 2 * n) // math.factorial(n))
            * self.theta ** (k - 2 * n)
            * (self.sigma**2 / 2) ** n
            * clock[k - n - 1]
            for n in range(k // 2 + 1)
        ]
        return sum(terms[1:], terms[0])

    def count_jumps(self) -> Tensor:
        finite = self.alpha < 0
        return torch.where(finite, self._tempering() / torch.where(finite, -self.alpha, 1.0), math.inf)

    def count_stationary_jumps(self) -> Tensor:
        return torch.where(self.alpha == 0, 2 / self.kappa, math.inf)

    def has_finite_variation(self) -> Tensor:
        return self.alpha < 0.5

    def is_smooth(self) -> bool:
        # Strong skew makes the exponent turn quickly where its linear term gives way to its square.
        return bool(((self.alpha >= -2) & (self.theta**2 <= 20 * self._tempering() * self.sigma**2)).all())

    def check_self_decomposable(self) -> None:
        self._require_nonnegative("alpha", self.alpha)
