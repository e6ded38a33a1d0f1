"""Grids of times in years, and where one lies in another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite
from torchfgmc._common.parameters import CPU

SAME_TIME = 1e-12  # years; closer times differ only by rounding
_PARTS_OF_A_YEAR = (365, 12, 52, 252, 360, 366, 1000, 8760, 35040, 10**4, 525_600)


def unrounded(years: Tensor) -> Tensor:
    """float32 years as the float64 ones that they were rounded from, such as 31 / 365, which is a month's edge."""
    if not years.is_floating_point() or years.dtype == torch.float64 or years.requires_grad:
        return years
    rough = years.to(CPU).to(torch.float64)
    candidates = [torch.round(rough * parts) / parts for parts in _PARTS_OF_A_YEAR]
    fits = [(candidate - rough).abs() <= 2 * torch.finfo(torch.float32).eps * rough.abs() for candidate in candidates]
    exact = rough
    for candidate, is_close in zip(reversed(candidates), reversed(fits), strict=True):
        exact = torch.where(is_close, candidate, exact)
    # One unit for all of them keeps equal steps equal.
    return next((candidate for candidate, is_close in zip(candidates, fits, strict=True) if is_close.all()), exact)


def as_grid(times: Any, name: str = "times") -> Tensor:
    """Checked years as float64 on the CPU: one dimension, strictly increasing from 0 or above."""
    if isinstance(times, Tensor):
        if times.requires_grad:
            raise ValueError(f"{name} requires a gradient, but there is none in time. Pass {name}.detach().")
        times = unrounded(times.to(CPU))
    grid = torch.atleast_1d(
        as_finite(name, list(times) if isinstance(times, range) else times, constraints.nonnegative)
    )
    if grid.ndim != 1 or not len(grid):
        raise ValueError(f"{name} must be a list of at least one time, but has shape {list(grid.shape)}.")
    if len(disorder := (grid.diff() <= 0).nonzero()):
        i = int(disorder[0])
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


def runs_of(names: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The name of each run of equal ``names``, such as months, and the position of each entry's run."""
    is_first = np.append(True, names[1:] != names[:-1])
    return names[is_first].tolist(), is_first.cumsum() - 1


def take_columns(values: Tensor, columns: Tensor) -> Tensor:
    """``values[..., columns]``, as a view where the columns are neighbours."""
    if (columns.diff() == 1).all():
        return values.narrow(-1, int(columns[0]), len(columns))
    return values.index_select(-1, columns.to(values.device))
