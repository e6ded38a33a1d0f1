"""Whole pieces of work side by side, for when each is too short to be split well."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
T = TypeVar("T")


def side_by_side(work: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """On as many threads as torch uses. Each piece keeps to one, or torch's idle threads would spin on their cores."""
    n_threads = torch.get_num_threads()
    if not 1 < n_threads <= len(items) or not torch.backends.openmp.is_available():
        return [work(item) for item in items]
    try:
        with ThreadPoolExecutor(n_threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            return list(pool.map(work, items))
    finally:
        torch.set_num_threads(n_threads)  # the workers' calls changed the default for new threads too
