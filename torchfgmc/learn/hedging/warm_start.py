"""The first step of training, in closed form."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torchfgmc.learn.hedging.policies import cached_parts

_RIDGE = 16.0  # in paths' worth of the mean curvature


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
