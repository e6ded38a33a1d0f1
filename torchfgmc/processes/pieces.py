"""Intervals of time, cut where a factor's activity changes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.autograd import as_array
from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.grids import SAME_TIME

MOST_PIECES = 1000
_FORGOTTEN = 40.0  # mean-reversion times, after which less than rounding is left of a shock


class Pieces(NamedTuple):
    """Each field is ``[pieces, *intervals]`` on the CPU, the latest piece first. Spare pieces have length 0."""

    lengths: Tensor
    lags: Tensor  # from the end of the piece to the end of its interval
    middles: Tensor  # a time inside the piece


def whole(start: Tensor, end: Tensor) -> Pieces:
    lengths = (end - start)[None]
    return Pieces(lengths, torch.zeros_like(lengths), ((start + end) / 2)[None])


def cut(start: Tensor, end: Tensor, edges: Tensor, speed: Tensor) -> Pieces:
    """Cut at ``edges``, and leave out the pieces that mean reversion at the least ``speed`` has erased."""
    if not len(edges):
        return whole(start, end)
    memory = _FORGOTTEN / max(speed.min().item(), 1e-300)
    remembered = torch.maximum(start, end - memory)
    first = torch.searchsorted(edges, remembered.contiguous() + SAME_TIME)
    count = (torch.searchsorted(edges, end.contiguous() - SAME_TIME) - first).clamp(min=0)
    n_pieces = int(count.max()) + 1
    if n_pieces > MOST_PIECES:
        raise ValueError(
            f"The activity changes {n_pieces - 1:,} times within the factor's memory, and the limit is "
            f"{MOST_PIECES:,}. Let it change by the month or the week, and put finer patterns in the loadings."
        )
    check_memory(f"{end.numel():,} steps in {n_pieces} pieces", 100.0 * n_pieces * end.numel(), CPU, "Use fewer times.")
    rank = torch.arange(n_pieces, device=CPU).reshape(-1, *[1] * end.ndim)
    edge = first + count - 1 - torch.minimum(rank, count)
    starts = torch.where(edge >= 0, edges[edge.clamp(min=0)], 0.0).maximum(start)
    starts = torch.where((rank >= count) & (starts - start < 2 * SAME_TIME), start, starts)
    ends = torch.cat([end[None], starts[:-1]])
    is_used = rank <= count
    return Pieces((ends - starts) * is_used, (end - ends) * is_used, torch.where(is_used, (starts + ends) / 2, end))


def length_labels(lengths: Tensor, horizon: float) -> np.ndarray:
    """Whole numbers like ``lengths``, equal for those that differ only by the rounding of times up to ``horizon``."""
    distinct, which = np.unique(as_array(lengths).ravel(), return_inverse=True)
    rounding = np.minimum(8 * np.finfo(float).eps * horizon, 1e-8 * distinct[1:])
    labels = np.concatenate([[0], np.cumsum(np.diff(distinct) > rounding)])
    return labels[which].reshape(lengths.shape)


def joint_labels(rows: list[np.ndarray]) -> np.ndarray:
    """Whole numbers from 0, equal in the columns that are equal in every row."""
    labels, count = np.zeros(len(rows[0]), np.int64), 1
    for row in rows:
        is_code = row.dtype.kind in "iu" and 0 <= row.min(initial=0) <= row.max(initial=0) < 2**24
        codes = row if is_code else np.unique(row, return_inverse=True)[1]
        size = int(codes.max(initial=0)) + 1
        if count * size >= 2**62:  # sorting is the cost, so it waits until the digits run out
            labels = np.unique(labels, return_inverse=True)[1]
            count = len(labels)
        labels, count = labels * size + codes, count * size
    return np.unique(labels, return_inverse=True)[1]
