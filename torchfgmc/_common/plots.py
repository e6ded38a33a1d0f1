"""Figures, drawn without pyplot's global state and saved atomically."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchfgmc._common.files import atomic_path

_FORMATS = (".png", ".pdf", ".svg")


@contextmanager
def figure(path: str | Path, rows: int = 1, columns: int = 1) -> Iterator[Any]:
    """Yield the axes, and write the figure once they are drawn."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=(2 + 4.5 * columns, 0.6 + 3.4 * rows), layout="constrained")
    yield canvas.subplots(rows, columns)
    save_figure(canvas, path)


def label_dates(axes: Any, is_dated: bool, unit: str) -> None:
    """Short, round dates along the x axis, or else the name of its unit."""
    from matplotlib import dates

    if is_dated:
        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    else:
        axes.set_xlabel(unit)


def check_figure_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in _FORMATS:
        raise ValueError(f"The report {path} must end in one of {', '.join(_FORMATS)}.")


def save_figure(canvas: Any, path: str | os.PathLike[str]) -> None:
    with atomic_path(path) as scratch:
        canvas.savefig(scratch, dpi=90, format=scratch.suffix[1:] or "png")
