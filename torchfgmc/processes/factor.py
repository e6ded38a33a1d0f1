"""What a model may ask of a factor: its transitions, and paths."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from torchfgmc._common.checks import broadcast_shapes
from torchfgmc._common.parameters import Device, Parameterized, Value, delivered, float64_device
from torchfgmc._common.transforms import transformable, untraced
from torchfgmc.calendars.dates import Time, Times
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.laws import TailRates
from torchfgmc.processes.formulas import StepFormulas
from torchfgmc.processes.options import check_paths_fit, chunks, path_range, starting_values
from torchfgmc.processes.stepper import Stepper
from torchfgmc.processes.transition import Transition, steps_of
from torchfgmc.sampling.backends import Backend
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed


class Factor(Parameterized, ABC):
    """One source of randomness in a model: an ``OUProcess``, or a ``SeasonalOU``, whose law depends on the date.

    >>> import torchfgmc as fg
    >>> round(fg.GaussianOU(b=2.0, sigma=1.0).transition(0.25, 0.75).decay.item(), 4)
    0.3679

    Attributes:
        fitted_form: 'log' or 'additive' for a factor that came from a fit or a model file, and else None.
    """

    fitted_form: str | None = None

    @property
    @abstractmethod
    def steady(self) -> StepFormulas:
        """The process at an activity of 1."""

    @abstractmethod
    def steps(self, start: Tensor, end: Tensor, batch_shape: torch.Size) -> Transition:
        """``transition`` for a float64 copy and checked years of one shape, within a batch that may be wider."""

    @property
    def timeline(self) -> Timeline:
        """What its dates are counted from."""
        return Timeline()

    def on(self, timeline: Timeline) -> Self:
        """The factor with a model's valuation date and calendar."""
        return self

    def activity_edges(self, end: float) -> Tensor:
        """The years before ``end`` at which the activity may change."""
        return torch.zeros(0, dtype=torch.float64, device="cpu")

    def activity_at(self, years: Tensor, batch_shape: torch.Size) -> Tensor | None:
        """``[*years.shape, *batch]``, or None if it is always 1."""
        return None

    def activity_cells(self, years: Tensor) -> Tensor:
        """Whole numbers like ``years``, equal where the activity is one and the same parameter."""
        return torch.zeros_like(years, dtype=torch.long)

    @property
    def strip(self) -> TailRates:
        """The tail rates ``(p_minus, p_plus)`` of every innovation."""
        return self.steady.law.in_float64().tail_rates()

    def transition(self, start: Time | Times, end: Time | Times) -> Transition:
        """The step from ``start`` to ``end``: years, or dates if the factor has a valuation date. They broadcast."""
        self.validate()
        first = self.timeline.years(start, "start")
        last = self.timeline.years(end, "end")
        shape = broadcast_shapes({"start": first.shape, "end": last.shape})
        if (last < first).any():
            raise ValueError(f"end must not come before start, but got start={start!r:.60} and end={end!r:.60}.")
        return self.in_float64().steps(first.expand(shape), last.expand(shape), self.batch_shape)

    def stepper(self, grid: Tensor, batch_shape: torch.Size, tolerance: float, method: Method | None) -> Stepper:
        """The tables for paths of ``batch_shape`` on a checked grid."""
        factor = self.on_host()
        vars(factor)["placed_on"] = None
        factor.validate()
        steps = factor.steps(*steps_of(grid), self.batch_shape)
        return Stepper(steps, bool(grid[0] == 0), batch_shape, tolerance, method)

    @transformable
    def simulate(
        self,
        times: Times,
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
            times: Years or a ``Schedule``, strictly increasing from 0 or above. A 0 gives the starting value.
            n_paths: How many paths. The models of a batch share their uniforms.
            seed: From 0 to 2^64 - 1; None draws one from torch's generator.
            x0: The value at time 0, broadcast to ``[*batch, n_paths]``.
            dtype: float64 or float32. The arithmetic is float64 either way.
            device: Where to simulate; by default, where the parameters are.
            backend: 'torch' runs anywhere, 'fused' is faster on the CPU, and 'triton' is for CUDA. The paths are the
                same.
            stream: Selects one of 2^32 independent sets of paths under the same seed. The library's own
                training paths are streams 1 to 4.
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
        times: Times,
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
        factor = self if device is None else self.to(device)
        grid = self.timeline.grid(times)
        paths = path_range(n_paths, first_path)
        batch_shape = factor.batch_shape
        uniforms = Uniforms(resolve_seed(seed), stream)
        start = starting_values(x0, batch_shape, len(paths), float64_device(factor.device))
        size, parts = chunks(paths, chunk_size, batch_shape.numel() * len(grid))
        check_paths_fit((*batch_shape, size, len(grid)), dtype, factor.device)
        stepper = factor.stepper(grid, batch_shape, tolerance, method)

        @untraced
        def simulate(part: range) -> Tensor:
            own_start = start.narrow(-1, part.start - paths.start, len(part))
            return delivered(stepper.sample(uniforms, 0, part, own_start, dtype, backend), factor.device)

        return map(simulate, parts)
