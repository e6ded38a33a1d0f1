"""Grids of times in years, and where one lies in another."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite
from torchfgmc._common.parameters import CPU

SAME_TIME = 1e-12  # years; closer times differ only by rounding


def as_grid(times: Any, name: str = "times") -> Tensor:
    """Checked years as float64 on the CPU: one dimension, strictly increasing from 0 or above."""
    if isinstance(times, Tensor):
        if times.requires_grad:
            raise ValueError(f"{name} requires a gradient, but there is none in time. Pass {name}.detach().")
        times = times.to(CPU)
    grid = torch.atleast_1d(
        as_finite(name, list(times) if isinstance(times, range) else times, constraints.nonnegative)
    )
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"{name} must be a list of at least one time, but has shape {list(grid.shape)}.")
    for i in (grid.diff() <= 0).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"{name} must be strictly increasing, but {name}[{i + 1}] = {grid[i + 1]:g} follows {grid[i]:g}. "
            "Sort them and drop repeats."
        )
    return grid


def merge_grids(grids: Sequence[Tensor]) -> Tensor:
    times = torch.cat([grid.flatten() for grid in grids]).unique()
    return times[torch.cat([times.new_ones(1, dtype=torch.bool), times.diff() > SAME_TIME])]


def positions_in(grid: Tensor, times: Tensor) -> Tensor:
    return torch.searchsorted(grid, times + SAME_TIME, right=True) - 1


def take_columns(values: Tensor, columns: Tensor) -> Tensor:
    """``values[..., columns]``, as a view where the columns are neighbours."""
    if (columns.diff() == 1).all():
        return values.narrow(-1, int(columns[0]), len(columns))
    return values.index_select(-1, columns.to(values.device))
