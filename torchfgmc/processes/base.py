"""What every OU process offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite, broadcast_shapes
from torchfgmc._common.parameters import Device, Parameterized, Value, float64_device
from torchfgmc.calendars.grids import as_grid
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.laws import Law, TailRates
from torchfgmc.processes.grid import check_paths_fit, chunks, path_range, starting_values
from torchfgmc.processes.innovation import Innovation
from torchfgmc.processes.stepper import Stepper
from torchfgmc.sampling.recursion import Backend
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed


class OUProcess(Parameterized, ABC):
    """dX = -b X dt + dL, so that X[t + dt] = exp(-b dt) X[t] + Z, with Z the innovation over dt. Time is in years.

    Parameters are numbers or tensors, and broadcast to ``batch_shape``. The law's are attributes of the process too.

    >>> import torchfgmc as fg
    >>> process = fg.OUNTS(b=2.0, alpha=0.5, kappa=0.1, sigma=0.4)
    >>> process.simulate([0.0, 0.5, 1.0], n_paths=1000, seed=0).shape
    torch.Size([1000, 3])
    >>> process.activity, process.variation
    ('infinite', 'infinite')
    """

    arg_constraints: ClassVar = {"b": constraints.positive}
    b: Tensor

    def __init__(self, law: Law, b: Value) -> None:
        if not isinstance(law, Law):
            raise ValueError(f"law must be an instance of torchfgmc.Law, but got {law!r}.")
        if "b" in law.arg_constraints:
            raise ValueError("The law has a parameter named b, which is the speed of mean reversion. Rename it.")
        self.law = law
        super().__init__(b=b)
        law.in_float64()._check_definition()

    def __getattr__(self, name: str) -> Any:
        law = self.__dict__.get("law")
        if law is not None and name in law.arg_constraints:
            return getattr(law, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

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

    @abstractmethod
    def _driftless_log_cf(self, u: Tensor, t: Tensor) -> Tensor:
        """Like the other private formulas, it expects a float64 copy of the process and checks nothing."""

    @abstractmethod
    def _cumulant_weight(self, k: int, t: Tensor) -> Tensor:
        """The innovation's cumulant of order k over the law's."""

    @abstractmethod
    def _jump_rate(self) -> Tensor:
        """Jumps a year; inf for infinite activity."""

    def _drift(self, t: Tensor) -> Tensor:
        return self._cumulant_weight(1, t) * self.law.drift()

    def _cumulant(self, k: int, t: Tensor) -> Tensor:
        return self._cumulant_weight(k, t) * self.law._cumulant(k)

    def _log_cf(self, u: Tensor, t: Tensor) -> Tensor:
        return self._driftless_log_cf(u, t) + 1j * u * self._drift(t)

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
        p_minus, p_plus = self.strip
        outside = ~((u.imag < p_minus) & (u.imag > -p_plus) & u.isfinite())
        if outside.any():
            raise ValueError(
                f"u must be finite and inside the strip -p_plus < Im u < p_minus, but got "
                f"{u.expand(outside.shape)[outside][0].item():g} with p_plus = {p_plus.min():g} and "
                f"p_minus = {p_minus.min():g}."
            )
        return self.in_float64()._log_cf(u.expand(shape), t)

    def cumulant(self, k: int, t: Value) -> Tensor:
        """The cumulant of order ``k`` of the innovation over ``t`` years; ``t`` and the parameters broadcast."""
        t = self._as_time("t", t)
        value = self.in_float64()._cumulant(as_count("k", k), t)
        return value.expand(broadcast_shapes({"t": t.shape, "the parameters": self.batch_shape}))

    @property
    def strip(self) -> TailRates:
        """The tail rates ``(p_minus, p_plus)`` of every innovation."""
        return self.law.in_float64()._strip()

    @property
    def activity(self) -> str:
        """'finite' or 'infinite' jumps in a finite time, or 'mixed' for a batch with both. A Gaussian is 'infinite'."""
        return _classify(self.in_float64()._jump_rate().isfinite())

    @property
    def variation(self) -> str:
        """'finite' or 'infinite' variation of the paths, or 'mixed' for a batch with both."""
        return _classify(self.law.in_float64()._has_finite_variation())

    def innovation(self, dt: Value, tolerance: float = DEFAULT_TOLERANCE, method: Method | None = None) -> Innovation:
        """The law of Z over ``dt`` years, which broadcasts with the parameters, with a CDF good to ``tolerance``."""
        self.validate()
        return Innovation(self, self._as_time("dt", dt, constraints.positive), tolerance, method)

    def simulate(
        self,
        times: Value,
        n_paths: float,
        seed: int | None = None,
        *,
        x0: Value = 0.0,
        dtype: torch.dtype = torch.float64,
        device: Device | None = None,
        backend: Backend = "auto",
        stream: int = 0,
        first_path: int = 0,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> Tensor:
        """Paths of shape ``[*batch, n_paths, len(times)]``, differentiable in the parameters and ``x0``.

        Args:
            times: Years, strictly increasing from 0 or above. A 0 gives the starting value.
            n_paths: How many paths. The models of a batch share their uniforms.
            seed: From 0 to 2^64 - 1; None draws one from torch's generator.
            x0: The value at time 0, broadcast to ``[*batch, n_paths]``.
            dtype: float64 or float32. The arithmetic is float64 either way.
            device: Where to simulate; by default, where the parameters are.
            backend: 'torch' runs anywhere and carries gradients, 'fused' is faster on the CPU. The paths are the same.
            stream: Selects one of 2^32 independent sets of paths under the same seed.
            first_path: The number of the first path, to make a later part of a longer run.
            tolerance: The error allowed in the probability of each draw.
            method: None for the banded inversion, or a ``SingleFFT``.
        """
        (paths,) = self.simulate_chunks(
            times, n_paths, seed, chunk_size=n_paths, x0=x0, dtype=dtype, device=device, backend=backend,
            stream=stream, first_path=first_path, tolerance=tolerance, method=method,
        )  # fmt: skip
        return paths

    def simulate_chunks(
        self,
        times: Value,
        n_paths: float,
        seed: int | None = None,
        *,
        chunk_size: float | None = None,
        x0: Value = 0.0,
        dtype: torch.dtype = torch.float64,
        device: Device | None = None,
        backend: Backend = "auto",
        stream: int = 0,
        first_path: int = 0,
        tolerance: float = DEFAULT_TOLERANCE,
        method: Method | None = None,
    ) -> Iterator[Tensor]:
        """The paths of ``simulate``, ``chunk_size`` at a time (by default, about 32 MB)."""
        process = self if device is None else self.to(device)
        grid, paths, batch_shape = as_grid(times), path_range(n_paths, first_path), process.batch_shape
        uniforms = Uniforms(resolve_seed(seed), stream)
        start = starting_values(x0, batch_shape, len(paths), float64_device(process.device))
        size, parts = chunks(paths, chunk_size, batch_shape.numel() * len(grid))
        check_paths_fit((*batch_shape, size, len(grid)), dtype, process.device)
        stepper = Stepper(process, grid, tolerance, method)

        def simulate(part: range) -> Tensor:
            own_start = start.narrow(-1, part.start - paths.start, len(part))
            return stepper.sample(uniforms, 0, part, own_start, dtype, backend).to(process.device)

        return map(simulate, parts)


def _classify(finite: Tensor) -> str:
    return "finite" if finite.all() else "mixed" if finite.any() else "infinite"
