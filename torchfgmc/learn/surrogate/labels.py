"""Prices and their derivatives at random points of a box, by batched simulation."""

from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from torchfgmc._common.checks import as_count, check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.learn.data import STREAMS, NumberedDataModule
from torchfgmc.learn.surrogate.box import Box
from torchfgmc.market import SpotModel
from torchfgmc.market.paths import PathMaker
from torchfgmc.sampling.uniforms import SobolUniforms, Uniforms

_CONTRACTS = 16  # priced on each model's paths
_MODELS_AT_ONCE = 16
_CHUNK_VALUES = 2**20
_TOLERANCE = 1e-6  # far below the sampling error, and its tables are cheaper


class Labels(NamedTuple):
    """Undiscounted calls on a forward of 1, ``[models, contracts]`` of them."""

    points: Tensor  # [models, contracts, box.names]
    prices: Tensor
    slopes: Tensor  # in log-moneyness
    gradients: Tensor  # [models, parameters], of the mean price over a model's contracts


class SurrogateDataModule(NumberedDataModule):
    """Labels a pool of models for each split, once, and serves ``batch_size`` models at a time.

    Args:
        box: A surrogate's ``box``. ``surrogate.datamodule(...)`` passes it for you.
        n_models, n_paths: The training pool, and the Sobol paths of each model. Every model prices 16 contracts.
        val_models, test_models, test_paths: The other pools, which share no model and no path with it.
    """

    def __init__(
        self,
        box: Box,
        n_models: float = 2048,
        n_paths: float = 8192,
        batch_size: float = 32,
        steps_per_epoch: float = 500,
        val_models: float = 64,
        test_models: float = 256,
        test_paths: float = 2**17,
        seed: int | None = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(steps_per_epoch, 1, 1, seed, num_workers)
        self.box, self.batch_size, n_paths = box, as_count("batch_size", batch_size), as_count("n_paths", n_paths)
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
            groups = self._points(split, n_models).split(_MODELS_AT_ONCE)
            parts = [
                _label(
                    self.box, points, SobolUniforms(self.seed, 4 * (i + 1) + STREAMS[split]), n_paths, split != "test"
                )
                for i, points in enumerate(tqdm(groups, f"{split} labels", delay=1, leave=False))
            ]
            self._pools[split, self.seed] = Labels(*map(torch.cat, zip(*parts, strict=True)))
        return self._pools[split, self.seed]

    def batch(self, split: str, number: int) -> Labels:
        pool = self.pool(split)
        if split != "train":
            return pool
        draws = Uniforms(self.seed, STREAMS[split])(2, range(number, number + 1), range(self.batch_size), CPU)
        chosen = (draws[:, 0] * len(pool.prices)).long()
        return Labels(*(part[chosen] for part in pool))

    def _points(self, split: str, n_models: int) -> Tensor:
        box, uniforms = self.box, SobolUniforms(self.seed, STREAMS[split], n_factors=2)
        draws = uniforms(0, range(8 * n_models), range(len(box.names)), CPU).T[:, :-2]
        models = box.spread(draws, slice(-2))
        models = models[box.has_forward(models)][:n_models]
        if len(models) < n_models:
            raise ValueError("The forward is infinite in most of the box, where p_plus is not above 1. Narrow the box.")
        terms = box.spread(uniforms(1, range(n_models * _CONTRACTS), range(2), CPU).T, slice(-2, None))
        return torch.cat([models[:, None].expand(-1, _CONTRACTS, -1), terms.reshape(n_models, _CONTRACTS, 2)], -1)


def _label(box: Box, points: Tensor, uniforms: Uniforms, n_paths: int, with_gradients: bool) -> Labels:
    """Samples the puts, whose payoffs are bounded however heavy the tail, and adds parity."""
    with torch.inference_mode(False), torch.set_grad_enabled(with_gradients):
        points = points.clone()
        values = points[:, 0, :-2].clone().requires_grad_(with_gradients)
        strikes, counts = points[:, None, :, -2].exp(), points[:, None, :, -1]
        dates = torch.arange(1, int(box.bounds[1, -1]) + 1, dtype=torch.float64, device=CPU)
        weights = (dates[:, None] <= counts) / counts if box.style == "asian" else (dates[:, None] == counts).double()
        make = PathMaker(SpotModel(box.process(values)).prepare(), dates * box.dt, tolerance=_TOLERANCE)

        puts, below, size = [], [], max(_CHUNK_VALUES // (len(points) * len(dates)), 1)
        gradients = torch.zeros_like(values)
        for paths in (range(n_paths)[first : first + size] for first in range(0, n_paths, size)):
            payoffs = torch.relu(strikes - make(uniforms, paths).spot @ weights)
            put = payoffs.sum(1) / n_paths
            if put.requires_grad:
                gradients += torch.autograd.grad(put.mean(1).sum(), values, retain_graph=True)[0]
            puts.append(put.detach())
            below.append((payoffs > 0).sum(1).double() / n_paths)
    strikes = strikes[:, 0]
    return Labels(points, torch.stack(puts).sum(0) + 1 - strikes, strikes * (torch.stack(below).sum(0) - 1), gradients)
