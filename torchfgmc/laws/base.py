"""What a law must give, and numerical defaults for the rest."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, as_real, refuse_dated_index
from torchfgmc._common.hooks import alias_hooks
from torchfgmc._common.parameters import Parameterized, Value, float64_device

# Frequencies at which any exponent has reached its asymptote. Powers of two, so that dividing by them is exact.
_FAR = (2.0**60, 2.0**80, 2.0**100)
_RELEASED_HOOKS = {
    "_cumulant": "cumulant_formula",
    "_jump_rate": "count_jumps",
    "_stationary_jump_rate": "count_stationary_jumps",
    "_has_finite_variation": "has_finite_variation",
    "_shrinkage": "exponent_change",
    "_is_smooth": "is_smooth",
    "_check_self_decomposable": "check_self_decomposable",
    "_validate": "validate",
}


class TailRates(NamedTuple):
    """The analyticity strip, as tail rates: E[exp(s X)] is finite for -p_minus < s < p_plus. Either may be inf.

    >>> import torchfgmc as fg
    >>> fg.OUTS(b=40, alpha_p=0.5, alpha_n=0.5, beta_p=4, beta_n=8, c_p=1, c_n=1).strip.p_plus.item()
    4.0
    """

    p_minus: Tensor
    p_plus: Tensor


class Law(Parameterized, ABC):
    """An infinitely divisible law with exponential tails.

    A subclass declares its parameters in ``arg_constraints`` and writes ``exponent`` and ``strip``. The rest is derived
    numerically unless it is overridden. Parameters reach those methods as float64 tensors that broadcast against ``u``.

    Where there are closed forms, ``cumulant_formula``, ``count_jumps``, ``count_stationary_jumps`` and
    ``has_finite_variation`` replace the numerical ones. A parameter that is named as one of a model's, such as
    ``rate``, is ``process.rate`` in ``named_parameters``.

    Args:
        **parameters: Numbers or tensors, by the names in ``arg_constraints``.

    >>> from torch.distributions import constraints
    >>> class ExponentialJumps(Law):
    ...     arg_constraints = {"rate": constraints.positive, "mean": constraints.positive}
    ...     def exponent(self, u):
    ...         return self.rate * (1 / (1 - 1j * u * self.mean) - 1)
    ...     def strip(self):
    ...         return TailRates(p_minus=math.inf, p_plus=1 / self.mean)
    >>> round(ExponentialJumps(rate=4.0, mean=0.5).cumulant(2).item(), 10)
    2.0
    """

    def __init__(self, **parameters: Value) -> None:
        for name, value in parameters.items():
            if callable(getattr(Law, name, None)):
                raise ValueError(
                    f"{type(self).__name__} has a parameter named {name}, which hides a method. Rename it."
                )
            refuse_dated_index(name, value, "Use a Profile, as a loading or as the activity of a SeasonalOU.")
        super().__init__(**parameters)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        alias_hooks(cls, _RELEASED_HOOKS)

    @abstractmethod
    def exponent(self, u: Tensor) -> Tensor:
        """log E[exp(i u X)] at complex128 ``u`` of shape ``[..., *batch]``, inside the strip."""

    @abstractmethod
    def strip(self) -> TailRates:
        """The two tail rates, each positive."""

    def drift(self) -> Tensor:
        """The coefficient of ``i u`` that ``driftless_exponent`` leaves out. Override the two together."""
        far = self._far_exponent()
        near = far[1].imag / _FAR[1]
        limit = far[2].imag / _FAR[2]
        settled = (limit - near).abs() <= 1e-3 * limit.abs()
        return torch.where(settled & self.has_finite_variation(), limit, 0.0)

    def driftless_exponent(self, u: Tensor) -> Tensor:
        """``exponent(u) - i u drift()``. Written out by hand, it keeps the digits that short steps need."""
        return self.exponent(u) - 1j * u * self.drift()

    def cumulant(self, k: int) -> Tensor:
        """The cumulant of order ``k``, of shape ``[*batch]``."""
        return self.in_float64().cumulant_formula(as_count("k", k))

    def cumulant_formula(self, k: int) -> Tensor:
        """What ``cumulant`` calls on a float64 copy of the law. By default it is a contour integral."""
        radius, n = self.series_radius(), 64 + 2 * k
        turn = torch.exp(self._column([2 * math.pi * j / n for j in range(n)]) * 1j)
        return (self.exponent(-1j * radius * turn) * turn**-k).mean(0).real * math.factorial(k) / radius**k

    def _column(self, values: list[float] | tuple[float, ...]) -> Tensor:
        column = torch.tensor(values, dtype=torch.float64, device=float64_device(self.device))
        return column.reshape(-1, *[1] * len(self.batch_shape))

    def fingerprint(self) -> Tensor:
        """The exponent at a few points, which stands for whatever the law depends on beside its parameters."""
        return self.driftless_exponent(self._column([0.013, 0.71, 37.0, 1900.0]) + 0j)

    def tail_advice(self, is_upper: bool) -> str:
        """How to make the upper or the lower tail lighter, for an error message."""
        return f"Make the {'upper' if is_upper else 'lower'} tail of {type(self).__name__} lighter"

    def tail_rates(self) -> TailRates:
        """``strip()`` as float64 tensors without a gradient."""
        device = float64_device(self.device)
        return TailRates(*(as_real("strip", rate).detach().to(device, torch.float64) for rate in self.strip()))

    @torch.no_grad()
    def series_radius(self) -> Tensor:
        """A distance from 0 within which the exponent is close to a low polynomial."""
        ladder = self._column([2.0**k for k in range(-30, 12)])
        even = (self.exponent(1j * ladder) + self.exponent(-1j * ladder)).real
        growth = even[1:] / even[:-1]  # 4 for a parabola
        gentle = (growth > 3.9) & (growth <= 6) & (ladder[1:] < torch.minimum(*self.tail_rates()))
        return torch.where(gentle, ladder[:-1], ladder[0]).amax(0)

    def _far_exponent(self) -> Tensor:
        return self.exponent(self._column(_FAR) + 0j)

    def count_jumps(self) -> Tensor:
        """Jumps a year as a driver; inf for infinite activity."""
        _, near, limit = -self._far_exponent().real
        return torch.where((limit - near).abs() <= 1e-9 * near, limit, math.inf)

    def count_stationary_jumps(self) -> Tensor:
        """Jumps per mean-reversion time of the driver that makes this law stationary; inf for infinite activity."""
        near, limit = -self._far_exponent().real.diff(dim=0) / math.log(_FAR[1] / _FAR[0])
        return torch.where((limit - near).abs() <= 1e-9 * near, limit, math.inf)

    def has_finite_variation(self) -> Tensor:
        """Whether the paths that the law drives have finite variation."""
        _, near, limit = -self._far_exponent().real
        return limit < 0.99 * near * _FAR[2] / _FAR[1]

    def exponent_change(self, u: Tensor, kept: Tensor, lost: Tensor) -> Tensor:
        """driftless_exponent(u) - driftless_exponent(kept u), where lost = 1 - kept to full precision."""
        return self.driftless_exponent(u) - self.driftless_exponent(kept * u)

    def is_smooth(self) -> bool:
        """Whether the exponent is known to vary so slowly in log u that a fixed quadrature rule integrates it."""
        return False

    def subtracts_drift(self) -> bool:
        """Whether the drift is taken out numerically, which costs digits."""
        return type(self).driftless_exponent is Law.driftless_exponent

    @torch.no_grad()
    def check_definition(self) -> None:
        """Catch a wrong exponent or strip, which would otherwise give wrong numbers silently."""
        name = type(self).__name__
        p_minus, p_plus = self.tail_rates()
        if not ((p_minus > 0) & (p_plus > 0)).all():
            raise ValueError(f"{name}.strip() must give two positive tail rates, but gave {p_minus} and {p_plus}.")
        radius = self.series_radius()
        for side, rate, sign in (("p_minus", p_minus, -1), ("p_plus", p_plus, 1)):
            end = torch.where(rate.isfinite(), 0.95 * rate, 10 * math.pi * radius)
            log_mgf = self.exponent(-1j * sign * end * self._column([j / 32 for j in range(33)]))
            slack = 1e-9 * log_mgf.abs().cummax(0).values + 1e-10
            if (log_mgf[0].abs() > 1e-9).any() or log_mgf[0].isnan().any():
                raise ValueError(f"{name}.exponent(0) must be 0, but is {log_mgf[0]}.")
            if (log_mgf.imag.abs() > slack).any() or (log_mgf.real.diff(n=2, dim=0) < -slack[2:]).any():
                raise ValueError(
                    f"{name}.exponent(-i s) is not real and convex as far as {side} = {rate}. "
                    "Check the exponent's signs, and that strip() is not too wide or in the wrong order."
                )

    @torch.no_grad()
    def check_self_decomposable(self) -> None:
        """Necessary conditions only; the inversion refuses any negative density that they let through."""
        decay = -self.exponent(self.series_radius() * self._column([1.2**k for k in range(80)]) + 0j).real
        if self.count_jumps().isfinite().any() or (decay.diff(dim=0) < -1e-9 * decay[1:]).any():
            raise ValueError(
                f"law {self!r} is not self-decomposable, so no OU process has it as its stationary law. "
                "Use it as the driver instead: OULevy(law, b)."
            )


class ClosedFormLaw(Law):
    """One of our own laws, whose drift is known and whose definition needs no checking."""

    def exponent(self, u: Tensor) -> Tensor:
        law = self.in_float64()
        u = torch.as_tensor(u, dtype=torch.complex128, device=float64_device(self.device))
        return law.driftless_exponent(u) + 1j * u * law.drift()

    def series_radius(self) -> Tensor:
        return torch.minimum(*self.tail_rates()) / 2

    def check_definition(self) -> None:
        pass

    def _require_nonnegative(self, name: str, alpha: Tensor) -> None:
        if (alpha < 0).any():
            raise ValueError(
                f"{name} must be at least 0 in a stationary law, but got {alpha.min().item():g}: below 0 the law is "
                "not self-decomposable. Use it as the driver instead (OUTS, OUNTS or OULevy)."
            )
