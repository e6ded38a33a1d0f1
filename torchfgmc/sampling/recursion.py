"""Paths of x[k + 1] = decay x[k] + shift + quantile(u), and the torch back end that defines them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc.sampling.quantile_table import QuantileTable
from torchfgmc.sampling.uniforms import Uniforms

_TILE = 2**17  # draws worked on at once on the CPU: enough to share between threads, few enough for the cache
_ACCELERATOR_TILE = 2**24


class Recursion(NamedTuple):
    """``decay`` and ``shift`` have an entry for each row of the table."""

    table: QuantileTable
    decay: Tensor
    shift: Tensor
    rows: Tensor  # [steps, models]: the row that each model uses at each step
    keeps_start: bool  # whether the starting value is the first column
    offsets: Tensor | None = None  # [steps, paths] of uint8, added to the rows; the rows that they join decay alike

    def is_tracked(self, start: Tensor) -> bool:
        """Whether the paths from ``start`` carry a derivative."""
        return is_tracked(self.table.motion, self.decay, self.shift, start)


def sample_torch(
    recursion: Recursion, uniforms: Uniforms, factor: int, paths: range, start: Tensor, dtype: torch.dtype
) -> Tensor:
    n_steps, n_models = recursion.rows.shape
    tile = _TILE if start.device.type == "cpu" else _ACCELERATOR_TILE
    width = min(len(paths), max(tile // (4 * n_models), 256))
    depth = max(tile // (width * n_models), 1)

    def innovations(some_paths: range) -> Iterator[Tensor]:
        for first in range(0, n_steps, depth):
            rows = recursion.rows[first : first + depth, :, None]
            if recursion.offsets is not None:
                own = slice(some_paths.start - paths.start, some_paths.stop - paths.start)
                rows = rows + recursion.offsets[first : first + depth, None, own]
            u = uniforms(factor, some_paths, range(first, first + len(rows)), start.device)
            yield from (recursion.table(u[:, None], rows) + recursion.shift[rows]).unbind()

    decay = recursion.decay[recursion.rows][..., None]
    blocks = (
        recur(x, decay, innovations(paths[i * width : (i + 1) * width]), recursion.keeps_start)
        for i, x in enumerate(start.split(width, 1))
    )
    if recursion.is_tracked(start):
        return torch.cat([block.to(dtype) for block in blocks], 1).contiguous()
    out = torch.empty(n_models, len(paths), n_steps + recursion.keeps_start, dtype=dtype, device=start.device)
    for target, block in zip(out.split(width, 1), blocks, strict=True):
        target.copy_(block)
    return out


def recur(x: Tensor, decay: Tensor, innovations: Iterable[Tensor], keeps_start: bool) -> Tensor:
    """Run the recursion along the first dimension of ``decay``, and put that dimension last."""
    states = [x] if keeps_start else []
    for kept, innovation in zip(decay.unbind(), innovations, strict=True):
        x = torch.addcmul(innovation, kept, x)
        states.append(x)
    return torch.stack(states).movedim(0, -1)
