"""The options that every simulation takes."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, as_finite, check_choice, check_memory
from torchfgmc.sampling.uniforms import MOST_PATHS

_CHUNK_VALUES = 2**22


def path_range(n_paths: float, first_path: int = 0) -> range:
    first = as_count("first_path", first_path, 0)
    end = first + as_count("n_paths", n_paths)
    if end > MOST_PATHS:
        raise ValueError(f"n_paths must be at most 2^49 in all, but got {end:.3g}.")
    return range(first, end)


def check_paths_fit(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, copies: int = 1) -> None:
    check_choice("dtype", dtype, (torch.float64, torch.float32))
    check_memory(
        f"n_paths={shape[-2]:,} at {shape[-1]:,} times",
        copies * math.prod(shape) * dtype.itemsize,
        device,
        "Lower n_paths, or iterate over simulate_chunks.",
    )


def chunks(paths: range, chunk_size: float | None, values_per_path: int) -> tuple[int, Iterator[range]]:
    """The size of the largest chunk, and the chunks."""
    size = max(_CHUNK_VALUES // values_per_path, 1) if chunk_size is None else as_count("chunk_size", chunk_size)
    return min(size, len(paths)), (paths[first : first + size] for first in range(0, len(paths), size))


def starting_values(x0: Any, batch_shape: torch.Size, n_paths: int, device: torch.device) -> Tensor:
    """``x0`` as a view of shape ``[*batch, n_paths]``."""
    start = as_finite("x0", x0).to(device)
    shape = (*batch_shape, n_paths)
    try:
        return start.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"x0 has shape {list(start.shape)}, which does not broadcast to [*batch, n_paths] = {list(shape)}. "
            "Give one value, one a path, or [*batch, 1] for one a model."
        ) from None
