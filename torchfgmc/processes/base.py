"""What every OU process offers."""

from abc import ABC
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite, broadcast_shapes, refuse_dated_index
from torchfgmc._common.parameters import Parameterized, Value, float64_device
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.laws import Law
from torchfgmc.processes.factor import Factor
from torchfgmc.processes.formulas import StepFormulas
from torchfgmc.processes.innovation import Innovation
from torchfgmc.processes.pieces import whole
from torchfgmc.processes.transition import Transition


class OUProcess(Factor, StepFormulas, ABC):
    """dX = -b X dt + dL, so that X[t + dt] = exp(-b dt) X[t] + Z, with Z the innovation over dt. Time is in years.

    Parameters are numbers or tensors, and broadcast to ``batch_shape``. The law's are attributes of the process too.

    Args:
        law: That of the driver, or the stationary one.
        b: The speed of mean reversion, a year. A shock halves in 0.69 / b years.

    >>> import torchfgmc as fg
    >>> process = fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4)
    >>> process.simulate([0.0, 0.5, 1.0], n_paths=1000, seed=0).shape
    torch.Size([1000, 3])
    >>> process.activity, process.variation
    ('infinite', 'infinite')
    """

    arg_constraints: ClassVar = {"b": constraints.nonnegative}

    def __init__(self, law: Law, b: Value) -> None:
        if not isinstance(law, Law):
            raise ValueError(f"law must be an instance of torchfgmc.Law, but got {law!r}.")
        if "b" in law.arg_constraints:
            raise ValueError("The law has a parameter named b, which is the speed of mean reversion. Rename it.")
        refuse_dated_index("b", b, "Give one number, or a tensor for a batch of models.")
        self.law = law
        super().__init__(b=b)
        law.in_float64().check_definition()

    def __getattr__(self, name: str) -> Any:
        law = self.__dict__.get("law")
        if law is not None and name in law.arg_constraints:
            return getattr(law, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        law = self.__dict__.get("law")
        if law is not None and name in law.arg_constraints:
            self.law = law.with_parameters({name: value})
        else:
            super().__setattr__(name, value)

    def named_parts(self) -> dict[str, Parameterized]:
        return {"": self.law}

    def set_parts(self, parts: list[Any]) -> None:
        (self.law,) = parts

    @property
    def steady(self) -> StepFormulas:
        return self

    def steps(self, start: Tensor, end: Tensor, batch_shape: torch.Size) -> Transition:
        return Transition(self, end - start, whole(start, end), batch_shape)

    def _as_time(self, name: str, t: Value, constraint: constraints.Constraint = constraints.nonnegative) -> Tensor:
        time = as_finite(name, t, constraint).to(float64_device(self.device))
        broadcast_shapes({name: time.shape, "the parameters": self.batch_shape})
        return time

    def log_cf(self, u: complex | Value, t: Value) -> Tensor:
        """log E[exp(i u Z)] for the innovation over ``t`` years, as complex128.

        ``u``, ``t`` and the parameters broadcast. ``u`` may be complex, with -p_plus < Im u < p_minus.
        """
        t = self._as_time("t", t)
        u = torch.as_tensor(u, dtype=torch.complex128, device=t.device)
        shape = broadcast_shapes({"u": u.shape, "t": t.shape, "the parameters": self.batch_shape})
        process = self.in_float64()
        process.check_in_strip(u)
        return process.driftless_log_cf(u.expand(shape), t) + 1j * u * process.step_drift(t)

    def cumulant(self, k: int, t: Value) -> Tensor:
        """The cumulant of order ``k`` of the innovation over ``t`` years; ``t`` and the parameters broadcast."""
        t = self._as_time("t", t)
        value = self.in_float64().step_cumulant(as_count("k", k), t)
        return value.expand(broadcast_shapes({"t": t.shape, "the parameters": self.batch_shape}))

    @property
    def activity(self) -> str:
        """'finite' or 'infinite' jumps in a finite time, or 'mixed' for a batch with both. A Gaussian is 'infinite'."""
        return _classify(self.in_float64().count_jumps().isfinite())

    @property
    def variation(self) -> str:
        """'finite' or 'infinite' variation of the paths, or 'mixed' for a batch with both."""
        return _classify(self.law.in_float64().has_finite_variation())

    def innovation(self, dt: Value, tolerance: float = DEFAULT_TOLERANCE, method: Method | None = None) -> Innovation:
        """The law of Z over ``dt`` years, which broadcasts with the parameters, with a CDF good to ``tolerance``."""
        self.validate()
        return Innovation(self, self._as_time("dt", dt, constraints.positive), tolerance, method)


def _classify(finite: Tensor) -> str:
    return "finite" if finite.all() else "mixed" if finite.any() else "infinite"
