"""Paths of x[k + 1] = decay x[k] + shift + quantile(u), and the torch back end that defines them."""

from collections.abc import Iterable, Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.checks import check_choice
from torchfgmc.sampling.quantile_table import QuantileTable
from torchfgmc.sampling.uniforms import Uniforms

Backend = Literal["auto", "torch", "fused"]

_TILE = 2**17  # draws worked on at once on the CPU: enough to share between threads, few enough for the cache
_ACCELERATOR_TILE = 2**24


class Recursion(NamedTuple):
    """``decay`` and ``shift`` have an entry for each row of the table."""

    table: QuantileTable
    decay: Tensor
    shift: Tensor
    rows: Tensor  # [steps, models]: the row that each model uses at each step
    keeps_start: bool  # whether the starting value is the first column


def sample(
    recursion: Recursion,
    uniforms: Uniforms,
    factor: int,
    paths: range,
    start: Tensor,
    dtype: torch.dtype,
    backend: Backend = "auto",
) -> Tensor:
    """``[models, paths, columns]`` from ``start``, which is float64 of shape ``[models, paths]``."""
    check_choice("backend", backend, ("auto", "torch", "fused"))
    inputs = recursion.table.motion, recursion.decay, recursion.shift, start
    needs_gradient = torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in inputs)
    can_fuse = start.device.type == "cpu" and not needs_gradient
    if backend == "fused" and not can_fuse:
        raise ValueError("backend='fused' runs on the CPU and carries no gradient. Use 'auto', or torch.no_grad().")
    if can_fuse and backend != "torch":
        from torchfgmc.sampling.fused import sample_fused

        return sample_fused(recursion, uniforms, factor, paths, start, dtype)

    n_steps, n_models = recursion.rows.shape
    tile = _TILE if start.device.type == "cpu" else _ACCELERATOR_TILE
    width = min(len(paths), max(tile // (4 * n_models), 256))
    depth = max(tile // (width * n_models), 1)

    def innovations(some_paths: range) -> Iterator[Tensor]:
        for first in range(0, n_steps, depth):
            rows = recursion.rows[first : first + depth, :, None]
            u = uniforms(factor, some_paths, range(first, first + len(rows)), start.device)
            yield from (recursion.table(u[:, None], rows) + recursion.shift[rows]).unbind()

    decay = recursion.decay[recursion.rows][..., None]
    blocks = (
        recur(x, decay, innovations(paths[i * width : (i + 1) * width]), recursion.keeps_start)
        for i, x in enumerate(start.split(width, 1))
    )
    if needs_gradient:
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
