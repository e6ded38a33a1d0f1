"""Numba loops that are cached on disk where there is somewhere to write."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(fastmath: bool | set[str] = False) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like ``njit``, for a loop that releases the GIL."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(nogil=True, cache=True, fastmath=fastmath)(function)
        except RuntimeError:  # a read-only install with no writable home: compile in each process
            return njit(nogil=True, fastmath=fastmath)(function)

    return decorate
