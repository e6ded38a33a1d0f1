"""Moments over paths that come in parts, each small enough to stay in a processor's cache."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor


def pooled_means(parts: Iterable[tuple[int, Sequence[Tensor]]]) -> list[Tensor]:
    """Each part is its number of paths, and some sums over them."""
    counts, sums = zip(*parts, strict=True)
    return [torch.stack(column).sum(0) / sum(counts) for column in zip(*sums, strict=True)]


def pooled_moments(parts: Iterable[tuple[int, Sequence[Tensor]]], dim: int | None = None) -> tuple[Tensor, Tensor]:
    """The mean and the deviation of each of some tensors, over ``dim`` or else over all of it.

    Each part is the number of samples that it stands for, and its share of the tensors.
    """
    counts = []
    means = []
    variances = []
    for count, tensors in parts:
        centres = [tensor.mean(dim) for tensor in tensors]
        squares = [(tensor - centre).square_().mean(dim) for tensor, centre in zip(tensors, centres, strict=True)]
        counts.append(count)
        means.append(torch.stack(centres, -1))
        variances.append(torch.stack(squares, -1))
    total = sum(counts)
    shares = means[0].new_tensor(counts) / total
    within = torch.stack(variances, -1)
    offsets = torch.stack(means, -1) - means[0][..., None]  # so that a constant has no deviation from rounding
    offset = (offsets * shares).sum(-1)
    variance = ((within + (offsets - offset[..., None]).square()) * shares).sum(-1)
    return means[0] + offset, (variance * total / (total - 1)).sqrt()
