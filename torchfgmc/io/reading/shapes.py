"""A cell's shape is its text with every digit as 0. A million cells have a few shapes, so each is parsed once."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)


def shape_of(text: str) -> str:
    return text.translate(_DIGITS_TO_ZERO)


def by_shape(cells: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each shape, in order of first appearance, with the positions of its cells."""
    if len(cells):
        codes, shapes = pd.factorize(np.array(shape_of("\0".join(cells)).split("\0"), dtype=object))
        yield from zip(shapes, np.split(codes.argsort(kind="stable"), np.bincount(codes).cumsum()[:-1]), strict=True)


def digits_of(cells: np.ndarray) -> np.ndarray:
    """``[cells, characters]`` for cells of one shape: a digit's value, and nothing of use elsewhere."""
    return (cells.astype(str).view(np.uint32).reshape(len(cells), -1) - ord("0")).astype(np.uint8)


def number_at(digits: np.ndarray, span: tuple[int, int]) -> np.ndarray:
    """The whole number in a span of each row. An empty span gives 0."""
    return digits[:, slice(*span)] @ 10 ** np.arange(span[1] - span[0], dtype=np.int64)[::-1]


class CellError(ValueError):
    """A fault at a position in a column. The table turns that into a line of the file."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position
