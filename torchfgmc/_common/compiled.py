"""Numba loops that are cached on disk where there is somewhere to write."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(fastmath: bool | set[str] = False, allocates: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """A decorator like ``njit``, for a loop that releases the GIL.

    One that never ``allocates`` counts no references to its arrays, so it compiles sooner and takes rows for nothing.
    """
    options = {"nogil": True, "fastmath": fastmath, "no_cfunc_wrapper": True, "_nrt": allocates}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # a read-only install with no writable home: compile in each process
            return njit(**options)(function)

    return decorate


def inner(fastmath: bool | set[str] = False, is_inlined: bool = False) -> Callable[[Callable[..., Any]], Any]:
    """For a loop that allocates nothing, and that only other compiled loops call. Python must never call it.

    One that ``is_inlined`` spares each call the passing of its arrays, and takes longer to compile.
    """
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return njit(fastmath=fastmath, forceinline=is_inlined, _nrt=False, error_model="numpy", **unwrapped)
