"""The two-sided tempered stable law."""

import math
import warnings
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.parameters import Value
from torchfgmc._common.powers import box_cox, power_difference
from torchfgmc.laws.base import ClosedFormLaw, TailRates

# Up to this alpha a side's compensator is moved into the drift. Beyond, it stays in, since it diverges at alpha = 1.
_COMPENSATED_ABOVE = 0.9


class _Sides(NamedTuple):
    sign: Tensor
    alpha: Tensor
    beta: Tensor
    c: Tensor

    def moment(self, k: int | Tensor) -> Tensor:
        """The integral of |x|^k against the Lévy density, for k above alpha."""
        return self.c * torch.exp(torch.lgamma(k - self.alpha) + (self.alpha - k) * torch.log(self.beta))

    def argument(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The real and imaginary parts of z = -+ i u / beta."""
        step, off = self.sign / self.beta, self.c == 0
        real = u.imag * step
        if off.any():  # such a side does not limit the strip, and 0 times its pole must not give NaN
            real = torch.where(off & (real < -0.999), 0.0, real)
        return real, u.real * -step

    def form(self) -> tuple[Tensor, Tensor, Tensor]:
        """(compensated, power, scale), where each side's exponent is
        scale ((1 + compensated z) box_cox(power, z) - compensated z), and compensated is 0 or 1."""
        keep = self.alpha > _COMPENSATED_ABOVE
        compensated = keep.to(self.alpha.dtype)
        order = 1 + compensated
        scale = self.moment(order) * self.beta**order / torch.where(keep, self.alpha, -1.0)
        return compensated, self.alpha - compensated, scale


class TemperedStable(ClosedFormLaw):
    """The law with mean ``gamma_c`` and Lévy density c exp(-beta |x|) / |x|^(1 + alpha) on each side.

    ``_p`` marks the positive jumps and ``_n`` the negative. Each alpha is below 2: negative for finite activity, 0 for
    gamma, at least 1 for infinite variation. A ``c`` of 0 switches a side off.

    Args:
        alpha_p, alpha_n: Below 2: how strongly small jumps outnumber large ones, up and down. At -1 their sizes are
            exponential.
        beta_p, beta_n: Above 0: the tails fall as exp(-beta |x|), so 1 / beta is the size of a large jump.
        c_p, c_n: At least 0: how often jumps come. At alpha = -1 there are c / beta a year.
        gamma_c: The mean.

    >>> TemperedStable(alpha_p=0, alpha_n=0, beta_p=2, beta_n=2, c_p=4, c_n=0).cumulant(2).item()
    1.0
    """

    arg_constraints: ClassVar = {
        "alpha_p": constraints.less_than(2.0),
        "alpha_n": constraints.less_than(2.0),
        "beta_p": constraints.positive,
        "beta_n": constraints.positive,
        "c_p": constraints.nonnegative,
        "c_n": constraints.nonnegative,
        "gamma_c": constraints.real,
    }
    alpha_p: Tensor
    alpha_n: Tensor
    beta_p: Tensor
    beta_n: Tensor
    c_p: Tensor
    c_n: Tensor
    gamma_c: Tensor

    def __init__(
        self, alpha_p: Value, alpha_n: Value, beta_p: Value, beta_n: Value, c_p: Value, c_n: Value, gamma_c: Value = 0.0
    ) -> None:
        super().__init__(
            alpha_p=alpha_p, alpha_n=alpha_n, beta_p=beta_p, beta_n=beta_n, c_p=c_p, c_n=c_n, gamma_c=gamma_c
        )

    def validate(self) -> None:
        super().validate()
        if ((self.c_p == 0) & (self.c_n == 0)).any():
            raise ValueError("c_p and c_n are both 0, so nothing is random. Make one of them positive.")
        for name in self.switched_off():
            if getattr(self, name).requires_grad and torch.is_grad_enabled():
                warnings.warn(
                    f"{name} is 0, which switches its side off, so its own gradient is not the one-sided derivative. "
                    f"Detach {name}, or make it positive. The other gradients are right.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def switched_off(self) -> list[str]:
        return [name for name in ("c_p", "c_n") if not getattr(self, name).all()]

    def _sides(self, *others: Tensor) -> _Sides:
        """Those that are switched on, along a first dimension that stands before any of the parameters' or others'."""
        up = torch.ones_like(self.c_p)
        both = (up, self.alpha_p, self.beta_p, self.c_p), (-up, self.alpha_n, self.beta_n, self.c_n)
        values = torch.stack(torch.broadcast_tensors(*(value for side in both if side[3].any() for value in side)))
        padding = max((other.ndim for other in others), default=0) - values.ndim + 1
        return _Sides(*values.reshape(-1, 4, *[1] * padding, *values.shape[1:]).unbind(1))

    def driftless_exponent(self, u: Tensor) -> Tensor:
        sides = self._sides(u)
        (compensated, power, scale), (real, imag) = sides.form(), sides.argument(u)
        term = box_cox(power, real, imag)
        if compensated.any():
            term = term + torch.complex(compensated * real, compensated * imag) * (term - 1)
        return (scale * term).sum(0)

    def exponent_change(self, u: Tensor, kept: Tensor, lost: Tensor) -> Tensor:
        sides = self._sides(u, kept)
        (compensated, power, scale), (real, imag) = sides.form(), sides.argument(u)
        z = torch.complex(real, imag)
        start, change = kept * z, lost * z
        term = power_difference(power, start, change)
        if compensated.any():
            term = term + compensated * (start * term + change * (box_cox(power, real, imag) - 1))
        return (scale * term).sum(0)

    def drift(self) -> Tensor:
        sides = self._sides()
        compensated, _, scale = sides.form()
        return self.gamma_c + (sides.sign * (1 - compensated) * scale / sides.beta).sum(0)

    def strip(self) -> TailRates:
        return TailRates(
            torch.where(self.c_n > 0, self.beta_n, math.inf), torch.where(self.c_p > 0, self.beta_p, math.inf)
        )

    def cumulant_formula(self, k: int) -> Tensor:
        if k == 1:
            return self.gamma_c
        sides = self._sides()
        return (sides.sign**k * sides.moment(k)).sum(0)

    def tail_advice(self, is_upper: bool) -> str:
        return "Raise beta_p" if is_upper else "Raise beta_n"

    def _largest_alpha(self) -> Tensor:
        positive = torch.where(self.c_p > 0, self.alpha_p, -math.inf)
        return torch.maximum(positive, torch.where(self.c_n > 0, self.alpha_n, -math.inf))

    def count_jumps(self) -> Tensor:
        sides = self._sides()
        rates = sides._replace(alpha=torch.where(sides.alpha < 0, sides.alpha, -1.0)).moment(0)
        return torch.where(self._largest_alpha() < 0, rates.sum(0), math.inf)

    def count_stationary_jumps(self) -> Tensor:
        return torch.where(self._largest_alpha() == 0, self.c_p + self.c_n, math.inf)

    def has_finite_variation(self) -> Tensor:
        return self._largest_alpha() < 1

    def is_smooth(self) -> bool:
        return bool((self._sides().alpha >= -2).all())

    def check_self_decomposable(self) -> None:
        self._require_nonnegative("alpha_p", torch.where(self.c_p > 0, self.alpha_p, 0.0))
        self._require_nonnegative("alpha_n", torch.where(self.c_n > 0, self.alpha_n, 0.0))
