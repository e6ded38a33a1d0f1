"""Progress bars."""

from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(items: Iterable[T], what: str, total: int | None = None) -> Iterable[T]:
    """The bar shows after a second, and only on a terminal."""
    return tqdm(items, what, total, delay=1, leave=False, disable=None)
