"""Prices and their derivatives at random points of a box, by batched simulation."""

from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor
from tqdm import tqdm

from torchfgmc._common.checks import as_count, check_memory
from torchfgmc._common.parameters import CPU, float64_device
from torchfgmc.learn.data import STREAMS, NumberedDataModule
from torchfgmc.sampling.uniforms import SobolUniforms, Uniforms

_MODELS_AT_ONCE = 16


class Labels(NamedTuple):
    """Prices, ``[models, contracts]`` of them. Derivatives that are not known have a last dimension of 0."""

    points: Tensor  # [models, contracts, box.names]
    prices: Tensor
    slopes: Tensor  # in log-moneyness
    gradients: Tensor  # [models, parameters], of the mean price over a model's contracts


class Labelled(Protocol):
    """A box of points, and a way to price them."""

    names: list[str]
    bounds: Tensor  # [2, names]

    def points(self, count: int, seed: int, stream: int) -> Tensor:
        """``[models, contracts, names]``."""

    def label(self, points: Tensor, uniforms: SobolUniforms, n_paths: int, with_gradients: bool) -> Labels:
        """On the device of ``points``."""


class SurrogateDataModule(NumberedDataModule):
    """Labels a pool of models for each split, once, and serves ``batch_size`` models at a time.

    Args:
        box: A surrogate's ``box``. ``surrogate.datamodule(...)`` passes it for you.
        n_models, n_paths: The training pool, and the Sobol paths of each model.
        val_models, test_models, test_paths: The other pools, which share no model and no path with it.
        batch_size: Models in a batch.
        steps_per_epoch, seed, num_workers, persistent_workers, pin_memory: As for ``PathDataModule``.

    >>> import torchfgmc as fg
    >>> box = {"b": [1, 4], "sigma": [0.2, 0.4], "log_moneyness": [-0.1, 0.1], "fixings": [2, 3]}
    >>> data = fg.Surrogate("GaussianOU", box).datamodule(n_models=4, n_paths=256)
    >>> len(data.pool("train").prices)
    4
    """

    def __init__(
        self,
        box: Labelled,
        n_models: float = 2048,
        n_paths: float = 8192,
        batch_size: float = 32,
        steps_per_epoch: float = 500,
        val_models: float = 64,
        test_models: float = 256,
        test_paths: float = 2**17,
        seed: int | None = 0,
        num_workers: int = 0,
        *,
        persistent_workers: bool = False,
        pin_memory: bool = False,
    ) -> None:
        super().__init__(steps_per_epoch, 1, 1, seed, num_workers, persistent_workers, pin_memory)
        self.box = box
        self.batch_size = as_count("batch_size", batch_size)
        n_paths = as_count("n_paths", n_paths)
        self._sizes = {
            "train": (as_count("n_models", n_models), n_paths),
            "val": (as_count("val_models", val_models), n_paths),
            "test": (as_count("test_models", test_models), as_count("test_paths", test_paths)),
        }
        check_memory("The labels", 4e3 * sum(size for size, _ in self._sizes.values()), CPU, "Lower n_models.")
        self._pools: dict[tuple[str, int], Labels] = {}

    def train_dataloader(self) -> torch.utils.data.DataLoader:
        for split in "train", "val":  # before any worker forks
            self.pool(split)
        return super().train_dataloader()

    def pool(self, split: str) -> Labels:
        """Every label of a split. Test labels have no parameter gradients."""
        if (split, self.seed) not in self._pools:
            n_models, n_paths = self._sizes[split]
            device = self.batch_device or CPU
            parts: list[Any] = []
            groups = (
                self.box.points(n_models, self.seed, STREAMS[split]).to(float64_device(device)).split(_MODELS_AT_ONCE)
            )
            for i, points in enumerate(tqdm(groups, f"{split} labels", delay=1, leave=False, disable=None), 1):
                labels = self.box.label(
                    points, SobolUniforms(self.seed, 4 * i + STREAMS[split]), n_paths, split != "test"
                )
                parts.append(labels if labels.prices.device == device else [x.float().to(device) for x in labels])
            self._pools[split, self.seed] = Labels(*map(torch.cat, zip(*parts, strict=True)))
        return self._pools[split, self.seed]

    def batch(self, split: str, number: int) -> Labels:
        pool = self.pool(split)
        if split != "train":
            return pool
        draws = Uniforms(self.seed, STREAMS[split])(2, range(number, number + 1), range(self.batch_size), CPU)
        chosen = (draws[:, 0] * len(pool.prices)).long().to(pool.prices.device)
        return Labels(*(part[chosen] for part in pool))
