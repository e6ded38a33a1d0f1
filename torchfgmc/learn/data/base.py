"""DataModules whose batches are pure functions of seed, split and number."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Sampler, SequentialSampler

from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import delivered
from torchfgmc.market import MarketPaths
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import resolve_seed

STREAMS = {"train": Stream.TRAIN, "val": Stream.VAL, "test": Stream.TEST}


class NumberedDataModule(LightningDataModule, ABC):
    """Training batches are numbered on from epoch to epoch and across ranks; the other splits always start at 0."""

    batch_size: int

    def __init__(
        self,
        steps_per_epoch: float,
        val_steps: float,
        test_steps: float,
        seed: int | None,
        num_workers: int,
        persistent_workers: bool = False,
        pin_memory: bool = False,
    ) -> None:
        super().__init__()
        self.steps_per_epoch = as_count("steps_per_epoch", steps_per_epoch)
        self.val_steps = as_count("val_steps", val_steps)
        self.test_steps = as_count("test_steps", test_steps)
        self.seed = resolve_seed(seed)
        self.num_workers = as_count("num_workers", num_workers, 0, most=256)
        if persistent_workers and not self.num_workers:
            raise ValueError("persistent_workers=True needs num_workers above 0.")
        self.persistent_workers, self.pin_memory = persistent_workers, pin_memory
        self._trained = 0  # batches, over all ranks

    @abstractmethod
    def batch(self, split: str, number: int) -> Any:
        """Batch ``number`` of the split 'train', 'val' or 'test'."""

    def steps(self, split: str) -> int:
        """Batches an epoch."""
        return {"train": self.steps_per_epoch, "val": self.val_steps, "test": self.test_steps}[split]

    @property
    def overlap(self) -> float:
        """How many of the test's rows count as one independent draw, because they share prices."""
        return 1

    @property
    def batch_device(self) -> torch.device | None:
        """Where to make batches: on the trainer's device, unless they are asked to pass through the host."""
        if self.trainer is None or self.num_workers or self.pin_memory:
            return None
        return self.trainer.strategy.root_device

    def setup(self, stage: str) -> None:
        callbacks: list[Callback] = getattr(self.trainer, "callbacks", [])
        if not any(isinstance(callback, _CountPaths) for callback in callbacks):
            callbacks.insert(0, _CountPaths())

    def train_dataloader(self) -> DataLoader:
        return self._loader("train", self._start_epoch)

    def val_dataloader(self) -> DataLoader:
        return self._loader("val", lambda _: 0)

    def test_dataloader(self) -> DataLoader:
        return self._loader("test", lambda _: 0)

    def predict_dataloader(self) -> DataLoader:
        """The test batches."""
        return self.test_dataloader()

    def _loader(self, split: str, first: Callable[[int], int]) -> DataLoader:
        sampler: Sampler = _Numbers(self.steps(split), first)
        if getattr(self.trainer, "overfit_batches", 0):
            sampler = SequentialSampler(range(self.steps(split)))
        return DataLoader(
            _Batches(self, split),
            None,
            sampler=sampler,
            num_workers=self.num_workers,
            pin_memory=self.pin_memory,
            persistent_workers=self.persistent_workers,
            generator=torch.Generator("cpu"),  # or the loader draws from the global one
        )

    def _start_epoch(self, size: int) -> int:
        first = self._trained
        if self.trainer is None or not self.trainer.training:
            self._trained += size  # no Trainer will count these
        return first

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return type(batch)(*(delivered(part, device) for part in batch))

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        # Counting what is trained on, not what workers prefetch, lets a run resume in the middle of an epoch.
        if self.trainer is not None and self.trainer.training:
            self._trained += self.trainer.world_size
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"trained": self._trained, "seed": self.seed, "batch_size": self.batch_size}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        is_tuning = self.trainer is not None and not state_dict["trained"]
        if state_dict.get("batch_size", self.batch_size) > self.batch_size and not is_tuning:
            raise ValueError(
                f"batch_size is {self.batch_size}, but the checkpoint's was {state_dict['batch_size']}, so paths would "
                "repeat. Resume with the same size."
            )
        self._trained = state_dict["trained"]
        self.seed = state_dict["seed"]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}


class _CountPaths(Callback):
    """For ``self.log``, Lightning takes the length of a batch's first tensor as its size, which here is ``times``."""

    def _count(self, trainer: Trainer, module: Any, batch: Any, *_: Any, **__: Any) -> None:
        results = getattr(trainer, "_results", None)  # there is no public way to say it
        if results is not None and isinstance(batch, MarketPaths):
            results.batch_size = len(batch.spot)

    on_train_batch_start = on_validation_batch_start = on_test_batch_start = _count  # type: ignore[assignment]


class _Batches(Dataset):
    def __init__(self, source: NumberedDataModule, split: str) -> None:
        self._source, self._split = source, split

    def __getitem__(self, number: int) -> Any:
        with torch.no_grad():
            return self._source.batch(self._split, number)


class _Numbers(DistributedSampler):
    """This rank's batch numbers. Lightning leaves a DistributedSampler as it is."""

    def __init__(self, steps: int, first: Callable[[int], int]) -> None:
        alone = not (torch.distributed.is_available() and torch.distributed.is_initialized())
        size, rank = (1, 0) if alone else (None, None)
        super().__init__(range(steps), size, rank, shuffle=False)  # type: ignore[arg-type]
        self.num_samples, self._first = steps, first

    def __iter__(self) -> Iterator[int]:
        size = self.num_samples * self.num_replicas
        first = self._first(size)
        yield from range(first + self.rank, first + size, self.num_replicas)


def open_at_once(starts: np.ndarray, ends: np.ndarray) -> int:
    """The most windows that hold any one moment. Each ends just before its ``end``."""
    started = np.searchsorted(np.sort(starts), starts, "right")
    ended = np.searchsorted(np.sort(ends), starts, "right")
    return int((started - ended).max(initial=1))
