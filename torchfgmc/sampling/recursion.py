"""Paths of x[k + 1] = decay x[k] + shift + quantile(u), and the torch back end that defines them."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc.sampling.quantile_table import QuantileTable
from torchfgmc.sampling.uniforms import Uniforms

_TILE = 2**17  # draws worked on at once on the CPU: enough to share between threads, few enough for the cache
_DEVICE_TILE = 2**24
_RUN = 32  # steps that one matrix product takes at once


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
    if start.device.type != "cpu":
        return _sample_on_device(recursion, uniforms, factor, paths, start, dtype)
    n_steps, n_models = recursion.rows.shape
    width = min(len(paths), max(_TILE // (4 * n_models), 256))
    depth = max(_TILE // (width * n_models), 1)

    def innovations(some_paths: range) -> Iterator[Tensor]:
        for first in range(0, n_steps, depth):
            rows = recursion.rows[first : first + depth, :, None]
            if recursion.offsets is not None:
                own = slice(some_paths.start - paths.start, some_paths.stop - paths.start)
                rows = rows + recursion.offsets[first : first + depth, None, own]
            u = uniforms(factor, some_paths, range(first, first + len(rows)), start.device)
            yield from (recursion.table(_by_model(u), rows) + recursion.shift[rows]).unbind()

    decay = recursion.decay[recursion.rows][..., None]
    blocks = (
        recur(x, decay, innovations(paths[i * width : (i + 1) * width]), recursion.keeps_start)
        for i, x in enumerate(start.split(width, 1))
    )
    if recursion.is_tracked(start) or not uniforms.suits_kernels(factor):
        return torch.cat([block.to(dtype) for block in blocks], 1).contiguous()
    out = torch.empty(n_models, len(paths), n_steps + recursion.keeps_start, dtype=dtype, device=start.device)
    for target, block in zip(out.split(width, 1), blocks, strict=True):
        target.copy_(block)
    return out


def _sample_on_device(
    recursion: Recursion, uniforms: Uniforms, factor: int, paths: range, start: Tensor, dtype: torch.dtype
) -> Tensor:
    """All the steps of many paths at once, with no launch for each step, and no wait for the device."""
    device, (n_steps, n_models) = start.device, recursion.rows.shape
    table = recursion.table.on(device)
    shift = recursion.shift.to(device)
    rows = recursion.rows.to(device)[..., None]
    decay = recursion.decay[recursion.rows][..., None]
    width = max(_DEVICE_TILE // (n_steps * n_models), 1)
    blocks = []
    for i, x in enumerate(start.split(width, 1)):
        some = slice(i * width, (i + 1) * width)
        own = rows if recursion.offsets is None else rows + recursion.offsets[:, None, some]
        innovations = table(_by_model(uniforms(factor, paths[some], range(n_steps), device)), own, True) + shift[own]
        blocks.append(recur(x, decay, innovations, recursion.keeps_start).to(dtype))
    return torch.cat(blocks, 1).contiguous()


def _by_model(u: Tensor) -> Tensor:
    """``[steps, models or 1, paths]``."""
    return u.reshape(len(u), -1, u.shape[-1])


def recur(x: Tensor, decay: Tensor, innovations: Tensor | Iterable[Tensor], keeps_start: bool) -> Tensor:
    """Run the recursion along the first dimension of ``decay``, which is on the CPU, and put that dimension last."""
    if x.device.type != "cpu" and isinstance(innovations, Tensor):
        found = _scan(x, decay.expand(*innovations.shape[:-1], 1)[..., 0].movedim(0, -1), innovations.movedim(0, -2))
        return (torch.cat([x[..., None, :], found], -2) if keeps_start else found).mT
    states = [x] if keeps_start else []
    for kept, innovation in zip(decay.unbind(), innovations, strict=True):
        x = torch.addcmul(innovation, kept, x)
        states.append(x)
    return torch.stack(states).movedim(0, -1)


def _scan(x: Tensor, decay: Tensor, innovations: Tensor) -> Tensor:
    """``[..., steps, paths]`` from decays ``[..., steps]``. A run of steps is a product with a triangular matrix.

    The ends of the runs then follow the same recursion, with fewer steps.
    """
    n_steps = decay.shape[-1]
    run = min(n_steps, _RUN)
    missing = -n_steps % run
    decay = torch.nn.functional.pad(decay, (0, missing), value=1.0).unflatten(-1, (-1, run))
    is_later = torch.ones(run, run, dtype=torch.bool, device=decay.device).tril(-1)
    carried = torch.where(is_later, decay[..., None], 1.0).cumprod(-2).tril()
    runs = carried.to(x.device) @ torch.nn.functional.pad(innovations, (0, 0, 0, missing)).unflatten(-2, (-1, run))
    kept, starts = decay.cumprod(-1), x[..., None, :]
    if n_steps > run:
        starts = torch.cat([starts, _scan(x, kept[..., :-1, -1], runs[..., :-1, -1, :])], -2)
    return torch.addcmul(runs, kept[..., None].to(x.device), starts[..., None, :]).flatten(-3, -2)[..., :n_steps, :]
