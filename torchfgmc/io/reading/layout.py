"""Where in a grid the header and the data are."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchfgmc.io.reading.cells import Grid
from torchfgmc.io.reading.numbers import is_number
from torchfgmc.io.reading.stamps import is_date

_TIME_WORDS = re.compile(
    r"dat[eau]|day|time|zeit|fecha|month|period|mtu|contract|delivery|\bjahr|\byear|\btag\b|unix|epoch", re.I
)
_TYPES = {"string", "float", "double", "integer", "varchar"}  # a row of these is no header


class PageLayout(NamedTuple):
    names: list[str]
    descriptions: list[str]  # each name with the other header rows, which hold units and tickers
    header: int | None
    start: int
    key: int  # a column that every row of data fills


def key_of(row: list[str], is_key: Callable[[str], bool], has_numbers: bool) -> int | None:
    """The column of the date or contract in a row that also has a number, if the table has any."""
    key = next((i for i, cell in enumerate(row) if is_key(cell)), None)
    return key if not has_numbers or any(is_number(cell) for i, cell in enumerate(row) if i != key) else None


def find_layout(
    grid: Grid, is_key: Callable[[str], bool], fallback: Callable[[str], bool], has_numbers: bool
) -> PageLayout | None:
    """``fallback`` recognises keys that are only numbers, which count only under a header that speaks of time."""
    head = grid.head()
    for recognise in (is_key, fallback):
        if found := _first_data_row(head, recognise, has_numbers):
            layout = _read_header(grid, head, *found)
            if (
                recognise is is_key
                or _starts_with_a_date(head[found[0]][layout.key :])
                or _TIME_WORDS.search(layout.names[layout.key])
            ):
                return layout
    return None


def _starts_with_a_date(cells: list[str]) -> bool:
    return bool(re.match(r"(19|20)\d\d;(0?[1-9]|1[0-2]);[0-3]?\d;", ";".join(cells)))


def _first_data_row(head: list[list[str]], is_key: Callable[[str], bool], has_numbers: bool) -> tuple[int, int] | None:
    def is_keyed(row: int, key: int) -> bool:
        return 0 <= row < len(head) and key < len(head[row]) and is_key(head[row][key])

    def is_title(row: int, key: int) -> bool:
        """A row such as 'Exported,2024-05-01,Rows,365' has the header below it."""
        below = head[row + 1 : row + 3]
        if (
            len(below) == 2
            and _is_mostly_words(below[0])
            and not any(map(is_key, below[0]))
            and key_of(below[1], is_key, has_numbers) not in (None, key)
        ):
            return True
        if (
            row
            and sum(map(bool, head[row - 1])) >= sum(map(bool, head[row]))
            and _TIME_WORDS.search("".join(head[row - 1][key : key + 1]))
        ):
            return False
        if is_keyed(row - 1, key):
            return False
        rest = (cells for cells in head[row + 1 : row + 10] if not any(map(is_key, cells)))
        return not is_keyed(row + 1, key) and any(map(_is_mostly_words, rest))

    found = [(row, key) for row, cells in enumerate(head) if (key := key_of(cells, is_key, has_numbers)) is not None]
    if not found:
        return None
    start, key = next((first for first in found if not is_title(*first)), found[0])
    while is_keyed(start - 1, key):
        start -= 1
    return start, key


def _is_mostly_words(cells: list[str]) -> bool:
    filled = sum(map(bool, cells))
    return filled > 1 and 5 * sum(map(is_number, cells)) < filled


def _read_header(grid: Grid, head: list[list[str]], start: int, key: int) -> PageLayout:
    def filled(row: int) -> int:
        return sum(map(bool, head[row]))

    def names_time(row: int) -> bool:
        return key < len(head[row]) and bool(_TIME_WORDS.search(head[row][key]))

    def has_values(row: int) -> bool:
        pairs = list(zip(head[row], head[start], strict=False))
        return any(is_number(cell) and is_number(below) for cell, below in pairs) or any(map(is_date, head[row]))

    # A row with a title has only its first cell filled, and one with a faulty date still has its price.
    rows = [row for row in range(start) if any(head[row][1:]) and (names_time(row) or not has_values(row))]
    rows = [row for row in rows if not head[row][0].startswith("# ")] or rows
    rows = [row for row in rows if not _TYPES.intersection(map(str.lower, head[row]))] or rows
    widest = max(map(filled, rows), default=0)
    rows = [row for row in rows if 2 * filled(row) >= widest or (row == start - 1 and names_time(row))]
    header = max(rows, key=lambda row: (names_time(row), len(set(head[row]) - {""}), row), default=None)
    if header is not None:
        start = next((row for row in range(header + 1, start) if has_values(row)), start)
    else:
        while start and has_values(start - 1):
            start -= 1

    width = len(head[header]) if header is not None else int(np.median(grid.widths[start:]))
    block = [] if header is None else [[*cells, *[""] * width] for cells in head[header:start]]
    names, descriptions = [], []
    for column in range(width):
        parts = [" ".join(cells[column].split()) for cells in block]
        name = next(filter(None, parts), f"column {column + 1}")
        names.append(f"{name} (column {column + 1})" if name in names else name)
        descriptions.append(" ".join([names[-1], *parts[1:]]))
    return PageLayout(names, descriptions, header, start, key)
