"""DataModules whose batches are pure functions of seed, split and number."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from torchfgmc._common.checks import as_count
from torchfgmc.calendars.dates import Times
from torchfgmc.market import MarketModel, MarketPaths, Underlying
from torchfgmc.market.paths import PathMaker
from torchfgmc.processes.options import check_paths_fit
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

STREAMS = {"train": Stream.TRAIN, "val": Stream.VAL, "test": Stream.TEST}


class SimulatedDataModule(LightningDataModule, ABC):
    """Training batches are numbered on from epoch to epoch and across ranks; the other splits always start at 0."""

    batch_size: int

    def __init__(self, steps_per_epoch: float, val_steps: float, test_steps: float, seed: int | None, num_workers: int):
        super().__init__()
        self.steps_per_epoch = as_count("steps_per_epoch", steps_per_epoch)
        self.val_steps, self.test_steps = as_count("val_steps", val_steps), as_count("test_steps", test_steps)
        self.seed, self.num_workers = resolve_seed(seed), as_count("num_workers", num_workers, 0)
        self._trained = 0  # batches, over all ranks

    @abstractmethod
    def batch(self, split: str, number: int) -> Any:
        """Batch ``number`` of the split 'train', 'val' or 'test'."""

    def train_dataloader(self) -> DataLoader:
        return self._loader("train", self.steps_per_epoch, self._start_epoch)

    def val_dataloader(self) -> DataLoader:
        return self._loader("val", self.val_steps, lambda _: 0)

    def test_dataloader(self) -> DataLoader:
        return self._loader("test", self.test_steps, lambda _: 0)

    def _loader(self, split: str, steps: int, first: Callable[[int], int]) -> DataLoader:
        sampler, generator = _Numbers(steps, first), torch.Generator("cpu")  # or the loader draws from the global one
        return DataLoader(
            _Batches(self, split), None, sampler=sampler, num_workers=self.num_workers, generator=generator
        )

    def _start_epoch(self, size: int) -> int:
        first = self._trained
        if self.trainer is None or not self.trainer.training:
            self._trained += size  # no Trainer will count these
        return first

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        # Counting what is trained on, not what workers prefetch, lets a run resume in the middle of an epoch.
        if self.trainer is not None and self.trainer.training:
            self._trained += self.trainer.world_size
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"trained": self._trained, "seed": self.seed, "batch_size": self.batch_size}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if state_dict.get("batch_size", self.batch_size) > self.batch_size:
            raise ValueError(
                f"batch_size is {self.batch_size}, but the checkpoint's was {state_dict['batch_size']}, so paths would "
                "repeat. Resume with the same size."
            )
        self._trained, self.seed = state_dict["trained"], state_dict["seed"]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"trainer": None}


class _Batches(Dataset):
    def __init__(self, source: SimulatedDataModule, split: str) -> None:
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


class PathDataModule(SimulatedDataModule):
    """Batches of ``MarketPaths``: fresh each training epoch, fixed for validation and test, and never repeated.

    Args:
        model: A single market model.
        times: Years or dates.
        batch_size: Paths a batch, on each rank.
        steps_per_epoch, val_steps, test_steps: Batches an epoch in each split, on each rank.
        seed: With the split and the batch's number it fixes a batch, whatever ``num_workers`` is.
        instruments: Forwards and futures whose prices the batches carry.
        factors: Whether they carry the factors.
        dtype: float64 or float32, or its name.

    >>> import torchfgmc as fg
    >>> data = fg.PathDataModule(fg.SpotModel(fg.GaussianOU(4, 1), 30.0), [0.5, 1.0], batch_size=8)
    >>> next(iter(data.train_dataloader())).spot.shape
    torch.Size([8, 2])
    """

    def __init__(
        self,
        model: MarketModel,
        times: Times,
        batch_size: float = 4096,
        steps_per_epoch: float = 100,
        seed: int | None = 0,
        num_workers: int = 0,
        val_steps: float = 10,
        test_steps: float = 10,
        instruments: list[Underlying] | None = None,
        factors: bool = False,
        dtype: torch.dtype | str = torch.float64,
    ) -> None:
        super().__init__(steps_per_epoch, val_steps, test_steps, seed, num_workers)
        if not isinstance(model, MarketModel) or model.batch_shape:
            raise ValueError(f"model must be one market model, such as SpotModel(process), but got {model!r}.")
        self.model = model.detached()
        dynamics = self.model.prepare()
        self.times = dynamics.grid(times)
        self.batch_size, self.instruments, self.factors = as_count("batch_size", batch_size), instruments or [], factors
        self.dtype = getattr(torch, dtype, dtype) if isinstance(dtype, str) else dtype
        copies = 2 * (dynamics.n_states + len(self.instruments) + 1)
        check_paths_fit((self.batch_size, len(self.times)), self.dtype, model.device, copies)  # type: ignore[arg-type]
        self._make = PathMaker(dynamics, self.times, self.instruments, factors)

    def batch(self, split: str, number: int) -> MarketPaths:
        paths = range(number * self.batch_size, (number + 1) * self.batch_size)
        return self._make(Uniforms(self.seed, STREAMS[split]), paths, dtype=self.dtype)  # type: ignore[arg-type]
