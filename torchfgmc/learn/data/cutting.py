"""Windows, and how they are cut from long paths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU, delivered
from torchfgmc.calendars import Calendar
from torchfgmc.learn.data.slots import Slots, whole_runs


class WindowBatch(NamedTuple):
    """A batch of a ``WindowDataModule``. Prices are in their own units.

    Attributes:
        context: ``[windows, context]``, the prices so far, with a last dimension of series if they are named.
        target: ``[windows, horizon]``, likewise, the prices that follow.
        calendar: ``[windows, context + horizon, 11]``, in the order of ``WindowDataModule.calendar_features``.
        known: ``[windows, context + horizon, series]``, of the series that are known ahead.
        features: What your ``features`` function gave, or else ``[windows, 0]``.
        start: ``[windows]``, when the target begins by the local clock, for ``pd.to_datetime(start, unit="s")``.
        is_real: ``[windows]``, whether each is from the history.

    >>> import torchfgmc as fg
    >>> batch = fg.WindowDataModule(history=fg.sample_prices(), context=20, horizon=5).batch("train", 0)
    >>> batch.context.shape, batch.target.shape, batch.calendar.shape
    (torch.Size([256, 20]), torch.Size([256, 5]), torch.Size([256, 25, 11]))
    """

    context: Tensor
    target: Tensor
    calendar: Tensor
    known: Tensor
    features: Tensor
    start: Tensor
    is_real: Tensor


class WindowShape(NamedTuple):
    context: int
    horizon: int
    is_aligned: bool
    calendar: Calendar
    columns: Sequence[str]  # those that are known ahead come last
    n_known: int
    has_names: bool

    @property
    def length(self) -> int:
        return self.context + self.horizon

    @property
    def n_series(self) -> int:
        return len(self.columns) - self.n_known


class Cutter:
    """Cuts windows from ``[paths, slots, columns]`` on some slots. A window is named by its path and its first slot."""

    def __init__(self, slots: Slots, shape: WindowShape, is_real: bool) -> None:
        self.slots = slots
        self._shape = shape
        self._is_real = is_real
        self._calendar = torch.from_numpy(slots.features(shape.calendar))
        self._seconds = torch.tensor(slots.clock.to_numpy("datetime64[s]").astype(np.int64), device=CPU)
        self._placed: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def firsts(self, is_whole: np.ndarray) -> Tensor:
        """Of every window that has only whole slots."""
        firsts = whole_runs(is_whole, self._shape.length)
        if self._shape.is_aligned:
            starts = self.slots.clock[firsts + self._shape.context]
            firsts = firsts[starts == starts.normalize()]
        return torch.from_numpy(firsts)

    def __call__(self, values: Tensor, paths: Tensor | int, firsts: Tensor) -> WindowBatch:
        shape = self._shape
        device = values.device
        key = device, values.dtype
        if key not in self._placed:
            self._placed[key] = delivered(self._calendar.to(values.dtype), device)
        rows = _runs(values.flatten(0, 1), (paths * len(self.slots) + firsts).to(device), shape.length)
        prices = rows[..., : shape.n_series] if shape.has_names else rows[..., 0]
        return WindowBatch(
            context=prices[:, : shape.context].contiguous(),
            target=prices[:, shape.context :].contiguous(),
            calendar=_runs(self._placed[key], firsts.to(device), shape.length),
            known=rows[..., shape.n_series :].contiguous(),
            features=rows.new_empty(len(rows), 0),
            start=self._seconds[firsts + shape.context].to(device),
            is_real=torch.full((len(rows),), self._is_real, device=device),
        )


def _runs(table: Tensor, firsts: Tensor, length: int) -> Tensor:
    """``[firsts, length, columns]``. Each run is one stretch of memory, and is copied as one."""
    width = table.shape[1]
    return table.flatten().unfold(0, length * width, width).index_select(0, firsts).unflatten(1, (length, width))
