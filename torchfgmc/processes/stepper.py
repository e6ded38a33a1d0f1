"""A factor made ready to sample on one grid."""

import torch
from torch import Tensor

from torchfgmc.inversion.interface import Method, check_tolerance
from torchfgmc.processes.tables import table_of
from torchfgmc.processes.transition import Transition
from torchfgmc.sampling.backends import Backend, sample
from torchfgmc.sampling.recursion import Recursion
from torchfgmc.sampling.uniforms import Uniforms


class Stepper:
    """Holds the tables for some steps in a row, so that any number of chunks can be drawn from them.

    Args:
        keeps_start: Whether the starting value is the first column of the paths.
        batch_shape: That of the paths, which may be wider than the factor's own.
    """

    def __init__(
        self, steps: Transition, keeps_start: bool, batch_shape: torch.Size, tolerance: float, method: Method | None
    ) -> None:
        check_tolerance(tolerance)
        self._batch_shape = batch_shape
        self.recursion: Recursion | None = None
        if not steps.shape.numel():
            return
        distinct, own_batch = steps.distinct(), steps.batch_shape
        increment = distinct.increment()
        device = increment.dt.device
        models = torch.arange(own_batch.numel(), device=device).reshape(own_batch).expand(batch_shape).flatten()
        self.recursion = Recursion(
            table=table_of(increment, tolerance, method),
            decay=distinct.decay.expand((*distinct.shape, *own_batch)).flatten(),
            shift=increment.drift(),
            rows=steps.key.to(device)[:, None] * own_batch.numel() + models,
            keeps_start=keeps_start,
        )

    def has_gap(self) -> bool:
        return self.recursion is not None and self.recursion.table.has_gap()

    def sample(
        self, uniforms: Uniforms, factor: int, paths: range, start: Tensor, dtype: torch.dtype, backend: Backend
    ) -> Tensor:
        """``[*batch, paths, times]`` from ``start`` of shape ``[*batch, paths]``."""
        if self.recursion is None:
            return start[..., None].to(dtype, copy=True)
        x = sample(self.recursion, uniforms, factor, paths, start.reshape(-1, len(paths)), dtype, backend)
        return x.reshape(*self._batch_shape, *x.shape[1:])
