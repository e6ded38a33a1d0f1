"""Batches of paths that are simulated as they are needed."""

from collections.abc import Sequence
from typing import Any

import torch

from torchfgmc._common.checks import as_count
from torchfgmc._common.parameters import float64_device
from torchfgmc.calendars.dates import Times
from torchfgmc.learn.data.base import STREAMS, NumberedDataModule
from torchfgmc.learn.data.sources import PathsOfModels, rows_of
from torchfgmc.learn.instruments import Instrument
from torchfgmc.learn.ranges import Ranges
from torchfgmc.market import MarketModel, MarketPaths
from torchfgmc.processes.options import check_paths_fit
from torchfgmc.sampling.uniforms import Uniforms

_BLOCK = 2**20  # values that are simulated at once for several batches; many models need many more
_BLOCK_OF_MANY = 2**22


class PathDataModule(NumberedDataModule):
    """Batches of ``MarketPaths``: fresh each training epoch, fixed for validation and test, and never repeated.

    Args:
        model: A single market model.
        times: Years or dates.
        batch_size: Paths a batch, on each rank.
        steps_per_epoch, val_steps, test_steps: Batches an epoch in each split, on each rank.
        seed: With the split and the batch's number it fixes a batch, whatever ``num_workers`` is.
        instruments: Forwards, futures and European options whose prices the batches carry.
        factors: Whether they carry the factors.
        dtype: float64 or float32, or its name. A device without float64 gets float32.
        ranges: ``[low, high]`` for some of ``model.named_parameters()``, and under 'forward_curve' for the curve's mean
            price; or a fit, for its uncertainty. A batch's paths then come from ``n_models`` models in turn.
        parameters: Whether each path's values of those follow its factors, as further columns of ``factors``.
        num_workers, persistent_workers, pin_memory: As in a ``DataLoader``. Without them, batches are made on the
            trainer's device.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(4, 1), 30.0)
    >>> data = fg.PathDataModule(model, [0.5, 1.0], batch_size=8, ranges={"sigma": [0.5, 2]}, parameters=True)
    >>> batch = next(iter(data.train_dataloader()))
    >>> batch.spot.shape, batch.factors.shape
    (torch.Size([8, 2]), torch.Size([8, 2, 1]))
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
        instruments: Sequence[Instrument] | None = None,
        factors: bool = False,
        dtype: torch.dtype | str = torch.float64,
        *,
        ranges: Any = None,
        n_models: float = 64,
        parameters: bool = False,
        persistent_workers: bool = False,
        pin_memory: bool = False,
    ) -> None:
        super().__init__(steps_per_epoch, val_steps, test_steps, seed, num_workers, persistent_workers, pin_memory)
        if not isinstance(model, MarketModel) or model.batch_shape:
            raise ValueError(f"model must be one market model, such as SpotModel(process), but got {model!r}.")
        if parameters and ranges is None:
            raise ValueError("parameters=True hands on the values that vary, so it needs ranges.")
        self.model = model.detached()
        dynamics = self.model.prepare()
        self.times = dynamics.grid(times)
        self._written = times
        self._n_states = dynamics.n_states
        self._device = self.model.device
        self.instruments = list(instruments or [])
        self.factors = factors
        self.parameters = parameters
        self.dtype: Any = getattr(torch, dtype, dtype) if isinstance(dtype, str) else dtype
        self.ranges = None if ranges is None else Ranges(self.model.to("cpu"), ranges)
        self.n_models = as_count("n_models", n_models, most=4096)
        self.batch_size = as_count("batch_size", batch_size)
        self._sources: dict[tuple[Any, ...], PathsOfModels] = {}
        self._blocks: dict[str, tuple[Any, MarketPaths]] = {}
        self._check_fits()
        self._source("train", self._device)

    def _check_fits(self) -> None:
        copies = 2 * (self._n_states + len(self.instruments) + 1)
        check_paths_fit((self.batch_size, len(self.times)), self.dtype, self._device, copies)

    def carry(self, instruments: Sequence[Instrument]) -> None:
        """From now on, batches have the prices of these instruments."""
        self.instruments = list(instruments)
        self._sources = {}
        self._blocks = {}

    def _source(self, split: str, device: torch.device) -> PathsOfModels:
        key = (device,) if self.ranges is None else (device, split, self.seed)
        if key not in self._sources:
            models, values = [self.model], None
            if self.ranges is not None:
                values = self.ranges.draw(self.n_models, self.seed, STREAMS[split])
                models = [self.ranges.model_at(point) for point in values]
            placed = [model.to(device) for model in models]
            handed = values if self.parameters else None
            self._sources[key] = PathsOfModels(
                placed, self.times, self.instruments, self.factors, handed, self._written
            )
        return self._sources[key]

    def batch(self, split: str, number: int) -> MarketPaths:
        device = self.batch_device or self._device
        size = self.batch_size
        # Factors and instruments take long enough that a call's fixed cost matters less.
        values = _BLOCK // 4 if self.factors or self.instruments else _BLOCK
        count = (values if self.ranges is None else _BLOCK_OF_MANY) // (size * len(self.times))
        count = min(count, self.steps(split)) if split != "train" else count
        if count < 2 or (self.ranges is None and self.num_workers):
            self._check_fits()  # Lightning's tuner changes the size
            return self._paths(split, range(number * size, (number + 1) * size), device)
        block, place = divmod(number, count)
        key = block, size, self.seed, device
        if self._blocks.get(split, (None,))[0] != key:
            self._blocks[split] = (
                key,
                self._paths(split, range(block * count * size, (block + 1) * count * size), device),
            )
        rows = rows_of(self._blocks[split][1], slice(place * size, (place + 1) * size))
        return MarketPaths(*map(_copied, rows))

    def _paths(self, split: str, paths: range, device: torch.device) -> MarketPaths:
        dtype = self.dtype if float64_device(device) == device else torch.float32
        return self._source(split, device)(Uniforms(self.seed, STREAMS[split]), paths, dtype)


def _copied(values: torch.Tensor) -> torch.Tensor:
    """By NumPy if it can, since torch's threads would go on spinning while the kernel's need their cores."""
    is_plain = (
        values.device.type == "cpu" and values.dtype in (torch.float32, torch.float64) and not values.requires_grad
    )
    return torch.from_numpy(values.numpy().copy()) if is_plain else values.clone()
