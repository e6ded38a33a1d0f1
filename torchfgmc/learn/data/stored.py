"""Batches of a user's own paths, or of windows of a history."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchfgmc._common.checks import as_count, as_finite, check_keys
from torchfgmc._common.parameters import CPU
from torchfgmc.learn.data.base import STREAMS, NumberedDataModule, open_at_once
from torchfgmc.learn.data.sources import as_paths, rows_of
from torchfgmc.market import MarketPaths
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

_SPLIT = (0.7, 0.15, 0.15)


class PriceDataModule(NumberedDataModule):
    """Batches of given ``MarketPaths``. A training batch is a random draw of its split; the others run through theirs.

    Args:
        paths: Independent paths, which are split at random; or the paths under each of 'train', 'val' and 'test'.
            For windows of one history, use ``from_history``.
        split: The shares of the three.
        batch_size: At most this many paths a batch.
        steps_per_epoch, seed, num_workers, persistent_workers, pin_memory: As in ``PathDataModule``.

    Attributes:
        paths: By split.
        dates: After ``from_history``, the first and last date of each split.

    >>> import torchfgmc as fg
    >>> paths = fg.SpotModel(fg.GaussianOU(4, 1), 30.0).simulate_market([0.5, 1.0], 100, seed=0)
    >>> {split: len(own.spot) for split, own in fg.PriceDataModule(paths).paths.items()}
    {'train': 70, 'val': 15, 'test': 15}
    """

    def __init__(
        self,
        paths: MarketPaths | Mapping[str, MarketPaths],
        split: Sequence[float] = _SPLIT,
        batch_size: float = 256,
        steps_per_epoch: float = 100,
        seed: int | None = 0,
        num_workers: int = 0,
        *,
        persistent_workers: bool = False,
        pin_memory: bool = False,
    ) -> None:
        seed = resolve_seed(seed)
        self.batch_size = as_count("batch_size", batch_size)
        if not isinstance(paths, Mapping):
            whole = as_paths(paths)
            order = torch.randperm(len(whole.spot), generator=torch.Generator(CPU).manual_seed(seed), device=CPU)
            parts = order.tensor_split(np.round(_edges(split) * len(order)).astype(int).tolist())
            _check_counts(dict(zip(STREAMS, map(len, parts), strict=True)), "paths")
            paths = {name: rows_of(whole, rows) for name, rows in zip(STREAMS, parts, strict=True)}
        check_keys("paths", paths, STREAMS)
        _check_counts({name: len(as_paths(paths[name]).spot) if name in paths else 0 for name in STREAMS}, "paths")
        self.paths = {name: as_paths(paths[name]) for name in STREAMS}
        self.dates: dict[str, tuple[Any, Any]] = {}
        self._overlap = 1
        sizes = self.steps("val"), self.steps("test")
        super().__init__(steps_per_epoch, *sizes, seed, num_workers, persistent_workers, pin_memory)

    @classmethod
    def from_history(
        cls,
        history: Any,
        module: Any,
        split: Sequence[Any] = _SPLIT,
        *,
        every: int = 1,
        batch_size: float = 256,
        steps_per_epoch: float = 100,
        seed: int | None = 0,
    ) -> "PriceDataModule":
        """Windows of a history, as ``backtest`` cuts them, in three stretches of time that share no date.

        Args:
            history: A Series of spot prices, or a table of futures by contract, which may have a column 'spot'.
            module: The ``Hedger`` or ``ExercisePolicy`` whose times and instruments the windows are to have.
            split: The shares of the three stretches, or the first dates of the second and the third.
            every: The days from the start of one window to that of the next.
        """
        import pandas as pd

        windows = module.windows(history, every)
        first = windows.dates[:, 0]
        last = windows.dates[:, -1]
        if len(split) == 2:
            cuts = pd.DatetimeIndex(list(split)).to_numpy()
        else:
            cuts = first.min() + _edges(split) * (last.max() - first.min())
        at_start, at_end = (np.searchsorted(cuts, dates, "right") for dates in (first, last))
        chosen = {name: np.flatnonzero((at_start == i) & (at_end == i)) for i, name in enumerate(STREAMS)}
        _check_counts({name: len(rows) for name, rows in chosen.items()}, "whole windows")
        paths = {name: rows_of(windows.paths, torch.from_numpy(rows)) for name, rows in chosen.items()}
        data = cls(paths, batch_size=batch_size, steps_per_epoch=steps_per_epoch, seed=seed)
        data.dates = {
            name: (pd.Timestamp(first[rows].min()), pd.Timestamp(last[rows].max())) for name, rows in chosen.items()
        }
        data._overlap = open_at_once(first[chosen["test"]], last[chosen["test"]])
        return data

    @property
    def overlap(self) -> float:
        return self._overlap

    def steps(self, split: str) -> int:
        return self.steps_per_epoch if split == "train" else -(-len(self.paths[split].spot) // self.batch_size)

    def batch(self, split: str, number: int) -> MarketPaths:
        paths = self.paths[split]
        count = len(self.paths[split].spot)
        if split != "train":
            parts = self.steps(split)  # they are of even size, so that none has a single path
            return rows_of(paths, slice(number % parts * count // parts, (number % parts + 1) * count // parts))
        if count <= self.batch_size:
            return paths
        draws = Uniforms(self.seed, STREAMS[split])(0, range(number, number + 1), range(self.batch_size), CPU)
        return rows_of(paths, (draws[:, 0] * count).long())


def _edges(split: Sequence[float]) -> np.ndarray:
    shares = as_finite("split", split).numpy()
    if shares.shape != (3,) or (shares <= 0).any() or abs(shares.sum() - 1) > 1e-9:
        raise ValueError(f"split must be three shares that add up to 1, such as {_SPLIT}, but got {split!r}.")
    return shares.cumsum()[:2]


def _check_counts(counts: Mapping[str, int], what: str) -> None:
    if min(counts.values()) < 2:
        raise ValueError(f"Each split needs at least 2 {what}, but they have {counts}. Give more, or another split.")
