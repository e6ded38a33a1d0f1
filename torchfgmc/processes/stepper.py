"""A process made ready to sample on one grid, and the cache of its tables."""

import threading
import warnings
from collections import OrderedDict
from collections.abc import Hashable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU, float64_device
from torchfgmc.inversion.cdf import BandedCDF
from torchfgmc.inversion.interface import Method, check_tolerance
from torchfgmc.processes.grid import distinct_steps
from torchfgmc.processes.increments import Term, characteristic_function, drift_of, single_step
from torchfgmc.sampling.quantile_table import QuantileTable
from torchfgmc.sampling.recursion import Backend, Recursion, sample
from torchfgmc.sampling.uniforms import Uniforms

if TYPE_CHECKING:
    from torchfgmc.processes.base import OUProcess

_ROWS_AT_ONCE = 64
_BYTES_A_ROW = 400_000
_BYTES_A_ROW_WITH_GRADIENT = 6_000_000


class Stepper:
    """Holds the tables for a grid's steps, so that any number of chunks can be drawn from them."""

    def __init__(
        self,
        process: "OUProcess",
        grid: Tensor,
        tolerance: float,
        method: Method | None = None,
        batch_shape: torch.Size | None = None,
    ) -> None:
        """``batch_shape`` is that of the paths, if it is wider than the process's own."""
        process.validate()
        check_tolerance(tolerance)
        batch = process.batch_shape
        self._batch_shape = batch if batch_shape is None else batch_shape
        self._recursion = None
        if grid[-1] == 0:
            return
        device, n_models = float64_device(process.device), batch.numel()
        steps, which = (part.to(device) for part in distinct_steps(grid))
        term = single_step(process, steps.reshape(-1, *[1] * len(batch)).expand(-1, *batch))
        table = _table(process, term, tolerance, method)
        models = torch.arange(n_models, device=device).reshape(batch).expand(self._batch_shape).flatten()
        rows = which[:, None] * n_models + models
        decay = torch.exp(-term.process.b * term.dt[0])
        self._recursion = Recursion(table, decay, drift_of([term]), rows, bool(grid[0] == 0))

    def has_gap(self) -> bool:
        return self._recursion is not None and self._recursion.table.has_gap()

    def sample(
        self, uniforms: Uniforms, factor: int, paths: range, start: Tensor, dtype: torch.dtype, backend: Backend
    ) -> Tensor:
        """``[*batch, paths, times]`` from ``start`` of shape ``[*batch, paths]``."""
        if self._recursion is None:
            return start[..., None].to(dtype, copy=True)
        x = sample(self._recursion, uniforms, factor, paths, start.reshape(-1, len(paths)), dtype, backend)
        return x.reshape(*self._batch_shape, *x.shape[1:])


def _table(process: "OUProcess", term: Term, tolerance: float, method: Method | None) -> QuantileTable:
    # The key holds values, never identities, so a table cannot outlive a change of a parameter. The exponent at a few
    # points stands for whatever else a user's law depends on.
    law = term.process.law
    probe = law.driftless_exponent(law._column([0.013, 0.71, 37.0, 1900.0]) + 0j)
    n_rows = term.dt.shape[1]
    has_gradient = torch.is_grad_enabled() and (probe.requires_grad or term.process.b.requires_grad)
    size = n_rows * (_BYTES_A_ROW_WITH_GRADIENT if has_gradient else _BYTES_A_ROW)
    check_memory(f"Tables for {n_rows:,} steps and models", size, probe.device, "Use fewer distinct steps or models.")

    def build() -> QuantileTable:
        invert = method or BandedCDF
        parts = (term.select(slice(first, first + _ROWS_AT_ONCE)) for first in range(0, n_rows, _ROWS_AT_ONCE))
        return QuantileTable.concatenate(
            [invert(characteristic_function([part]), tolerance).quantile_table() for part in parts]
        )

    if has_gradient:
        table = build()
        warn_of_gaps(table)
        return table
    if method is not None or n_rows > _TableCache.MOST_ROWS:
        return build()
    values = (probe, term.dt, *term.process.named_parameters().values())
    key = type(process), type(law), tolerance, probe.device, *(v.detach().to(CPU).numpy().tobytes() for v in values)
    with torch.inference_mode():  # it trims the cost of the many small operations
        return _CACHE.get(key) or _CACHE.put(key, build())


def warn_of_gaps(table: QuantileTable) -> None:
    if table.has_gap():
        warnings.warn(
            "Small jumps are so rare in this law that pathwise gradients have infinite variance, and a sample mean of "
            "them can be far off. Use torchfgmc.greeks, which switches to differences, or the Fourier engine.",
            RuntimeWarning,
            stacklevel=2,
        )


class _TableCache:
    """The most recently used tables."""

    MOST_ROWS = 256

    def __init__(self) -> None:
        self._tables: OrderedDict[Hashable, QuantileTable] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> QuantileTable | None:
        with self._lock:
            if key in self._tables:
                self._tables.move_to_end(key)
            return self._tables.get(key)

    def put(self, key: Hashable, table: QuantileTable) -> QuantileTable:
        with self._lock:
            self._tables[key] = table
            while sum(len(kept.knots) for kept in self._tables.values()) > self.MOST_ROWS:
                self._tables.popitem(last=False)
        return table

    def clear(self) -> None:
        with self._lock:
            self._tables.clear()


_CACHE = _TableCache()
clear_tables = _CACHE.clear
