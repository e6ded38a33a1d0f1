"""The first step of training, in closed form."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchfgmc.learn.data import NumberedDataModule, PriceDataModule
from torchfgmc.learn.hedging.policies import cached_parts
from torchfgmc.market import MarketPaths

_RIDGE = 16.0  # in paths' worth of the mean curvature
_WARM_VALUES = 2**19  # of paths times dates
_WARM_BATCHES = 2**24  # their numbers start here, far from those of training


def warm_batches(data: NumberedDataModule, n_dates: int) -> Iterator[MarketPaths]:
    n_paths = max(_WARM_VALUES // n_dates, 2**12)
    n_paths = min(n_paths, len(data.paths["train"].spot) if isinstance(data, PriceDataModule) else 2**14)
    for number in range(min(math.ceil(n_paths / data.batch_size), 256)):
        yield data.batch("train", _WARM_BATCHES + number)


@torch.no_grad()
def solve_last_layer(network: nn.Sequential, batches: Iterable[tuple[Tensor, Tensor, Tensor]]) -> None:
    """Without costs the P&L is linear in the last layer, so the least variance over it is a regression.

    Each batch has the features, the gain on each unit of output, and the loss with an output of 0.
    """
    hidden = network[:-1]
    last: Any = network[-1]
    rows = []
    targets = []
    for features, moves, losses in batches:
        size = moves.shape[1] * last.in_features
        for seen, gains in zip(cached_parts(features, size), cached_parts(moves, size), strict=True):
            basis = hidden(seen.flatten(0, 1)).unflatten(0, gains.shape[:2])
            rows.append(torch.cat([gains.mT @ basis, gains.sum(1)[..., None]], -1).flatten(1))
        targets.append(losses)
    x = torch.cat(rows).cpu().double()
    y = torch.cat(targets).cpu().double()
    x -= x.mean(0)
    gram = x.T @ x
    # Each instrument has its own scale.
    sizes = gram.diagonal().reshape(len(last.bias), -1)
    ridge = _RIDGE / len(x) * sizes.mean(1, keepdim=True).expand_as(sizes).flatten() + 1e-30
    weights = torch.linalg.solve(gram + torch.diag(ridge), x.T @ y).reshape(sizes.shape).to(last.bias.dtype)
    if weights.isfinite().all():
        last.load_state_dict({"weight": weights[:, :-1], "bias": weights[:, -1]})
