"""Quantile tables of innovations, and their cache."""

import math
import threading
import warnings
from collections import OrderedDict
from collections.abc import Hashable
from functools import lru_cache

import torch

from torchfgmc._common.autograd import has_tangent, is_tracked
from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.inversion.cdf import BandedCDF
from torchfgmc.inversion.interface import CharacteristicFunction, Method
from torchfgmc.laws import Gaussian
from torchfgmc.processes.increments import Increment, characteristic_function
from torchfgmc.sampling.quantile_table import QuantileTable

_SLACK = 0.02  # of the tolerance
_ROWS_AT_ONCE = 64
_BYTES_A_ROW = 400_000
_BYTES_A_ROW_WITH_GRADIENT = 6_000_000


def table_of(increment: Increment, tolerance: float, method: Method | None) -> QuantileTable:
    """A row for each of the increment's, without its drift."""
    refuse_tangents(increment)
    process = increment.process
    n_rows = increment.dt.shape[1]
    if type(process.law) is Gaussian and method is None:
        return _scaled_normal(increment, tolerance)
    fingerprint = process.law.fingerprint()
    has_gradient = is_tracked(fingerprint, process.b, increment.activity)
    size = n_rows * (_BYTES_A_ROW_WITH_GRADIENT if has_gradient else _BYTES_A_ROW)
    check_memory(
        f"Tables for {n_rows:,} steps and models", size, fingerprint.device, "Use fewer distinct steps or models."
    )
    if has_gradient:
        table = _build(increment, tolerance, method)
        warn_of_gaps(table)
        return table
    if method is not None or n_rows > _TableCache.MOST_ROWS:
        return _build(increment, tolerance, method)

    # The key holds values, never identities, so a table cannot outlive a change of a parameter.
    values = [fingerprint, increment.scaled(increment.dt), increment.dt, *process.named_parameters().values()]
    contents = [value.detach().to(CPU).numpy().tobytes() for value in values]
    key = type(process), type(process.law), tolerance, fingerprint.device, n_rows, *contents
    with torch.inference_mode():  # it trims the cost of the many small operations
        return _CACHE.get(key) or _CACHE.put(key, _build(increment, tolerance, method))


def _scaled_normal(increment: Increment, tolerance: float) -> QuantileTable:
    """Every Gaussian step has the standard normal's table, at its own scale."""
    variance = increment.cumulant(2)
    check_memory(
        f"Tables for {len(variance):,} steps and models", len(variance) * 1e5, CPU, "Use fewer distinct steps."
    )
    deviation = (torch.where(variance > 0, variance, 1.0).sqrt() * (variance > 0))[:, None, None]
    unit = _standard_normal(tolerance)
    knots = unit.knots.to(variance.device)
    cubics = unit.cubics.to(variance.device)
    motion = None
    if is_tracked(deviation):
        starts = cubics[..., 0]
        ends = torch.cat([starts[:, 1:], starts[:, -1:]], 1)
        motion = torch.stack([starts, (starts + ends) / 2, ends], -1) * (deviation - deviation.detach())
    table = QuantileTable(knots.repeat(len(variance), 1), cubics * deviation.detach(), motion, unit.slack)
    table.unit = unit
    table.scales = deviation.detach().flatten()
    return table


@lru_cache(maxsize=8)
def _standard_normal(tolerance: float) -> QuantileTable:
    with torch.inference_mode(False), torch.no_grad():
        one = torch.ones(1, dtype=torch.float64, device=CPU)
        cf = CharacteristicFunction(
            lambda u, _: -u * u / 2, one, one * math.inf, one * math.inf, 0 * one, 0 * one, True
        )
        table = BandedCDF(cf, tolerance).quantile_table()
    table.slack = _SLACK * tolerance
    return table


def _build(increment: Increment, tolerance: float, method: Method | None) -> QuantileTable:
    is_random = increment.is_random().any(0)
    if increment.activity is not None:
        # A step with no activity has no law to invert, so it borrows one, whose table is then set to 0.
        increment = increment._replace(activity=torch.where(is_random, increment.activity, 1.0))
    invert = method or BandedCDF
    size = max(_ROWS_AT_ONCE // len(increment.dt), 1)
    parts = (increment.select(slice(first, first + size)) for first in range(0, len(is_random), size))
    tables = [invert(characteristic_function([part]), tolerance).quantile_table() for part in parts]
    table = QuantileTable.concatenate(tables)
    table.slack = _SLACK * tolerance
    if is_random.all():
        return table
    kept = is_random[:, None, None]
    return QuantileTable(
        table.knots, table.cubics * kept, None if table.motion is None else table.motion * kept, table.slack
    )


def refuse_tangents(increment: Increment) -> None:
    parameters = increment.process.named_parameters()
    if increment.activity is not None:
        parameters["activity"] = increment.activity
    for name, value in parameters.items():
        if has_tangent(value):
            raise ValueError(
                f"{name} has a forward-mode tangent, but draws have reverse-mode derivatives only. Use backward(), "
                "torch.func.jvp or torchfgmc.greeks."
            )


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

    MOST_ROWS = 1024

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
