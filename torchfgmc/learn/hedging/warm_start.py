"""The first step of training, in closed form."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

_RIDGE = 16.0  # in paths' worth of the mean curvature


@torch.no_grad()
def solve_last_layer(network: nn.Sequential, batches: Iterable[tuple[Tensor, Tensor, Tensor]]) -> None:
    """Without costs the P&L is linear in the last layer, so the least variance over it is a regression.

    Each batch has the features, the gain on each unit of output, and the loss with an output of 0.
    """
    rows, targets = [], []
    for features, moves, losses in batches:
        rows.append(
            torch.cat(
                [
                    moves.mT @ network[:-1](features.flatten(0, 1)).unflatten(0, moves.shape[:2]),
                    moves.sum(1)[..., None],
                ],
                -1,
            ).flatten(1)
        )
        targets.append(losses)
    x = torch.cat(rows).cpu().double()
    y = torch.cat(targets).cpu().double()
    x = x - x.mean(0)
    gram, last = x.T @ x, network[-1]
    # Each instrument has its own scale.
    sizes = gram.diagonal().reshape(len(last.bias), -1)  # type: ignore[arg-type]
    ridge = _RIDGE / len(x) * sizes.mean(1, keepdim=True).expand_as(sizes).flatten() + 1e-30
    weights = torch.linalg.solve(gram + torch.diag(ridge), x.T @ y).reshape(sizes.shape).float()
    if weights.isfinite().all():
        last.load_state_dict({"weight": weights[:, :-1], "bias": weights[:, -1]})
