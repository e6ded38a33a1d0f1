"""A grid of text, which every kind of file is turned into."""

import datetime
import decimal
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

HEAD_ROWS = 200  # the table must start within these
INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_MOST_CELLS = 6 * 10**7

Rows = Iterable[tuple[int, list[str]]]
Score = Callable[[Rows], int]  # how many of the first rows look like data


class Grid:
    """Rows of any length, with their lines in the file. One flat array holds them, which keeps large files quick."""

    def __init__(self, rows: Rows, separator: str | None = None) -> None:
        cells, lines, widths = [], [], []
        for line, row in rows:
            if "".join(row).strip():
                cells.extend(row)
                lines.append(line)
                widths.append(len(row))
                check_cells(len(cells))
        self.separator = separator
        self.lines = np.array(lines, dtype=int)
        self.widths = np.array(widths, dtype=int)
        self._cells = np.array([*map(str.strip, cells), ""], dtype=object)
        self._starts = self.widths.cumsum() - self.widths

    def row(self, row: int) -> list[str]:
        return self._cells[self._starts[row] : self._starts[row] + self.widths[row]].tolist()

    def head(self) -> list[list[str]]:
        return [self.row(row) for row in range(min(HEAD_ROWS, len(self.lines)))]

    def filled_columns(self) -> list[int]:
        columns = np.arange(len(self._cells) - 1) - self._starts.repeat(self.widths)
        return np.unique(columns[self._cells[:-1] != ""]).tolist()

    def column(self, column: int, rows: np.ndarray) -> np.ndarray:
        return self._cells[np.where(column < self.widths[rows], self._starts[rows] + column, -1)]


def check_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise ValueError(f"The table has more than the limit of {_MOST_CELLS:,} cells. Keep only what you need.")


def check_size(n_bytes: int, most: int) -> None:
    if n_bytes > most:
        raise ValueError(
            f"The file holds more than its limit of {most / 1e6:,.0f} MB, packed or unpacked. Keep only what you need, "
            "and unpack it first."
        )


def as_text(value: Any) -> str:
    """A typed cell as the text that reads back as it."""
    if value != value:  # NaN or NaT
        return ""
    if value == datetime.datetime(1900, 1, 1):  # how Excel stores the time 24:00
        return "24:00:00"
    if isinstance(value, datetime.datetime):  # filling a column down leaves times such as 02:59:59.997
        if value.tzinfo:  # arithmetic would forget which of a doubled hour it is
            value = value.replace(tzinfo=datetime.timezone(value.utcoffset() or datetime.timedelta()))
        return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, decimal.Decimal):
        value = float(value)
    if isinstance(value, float):  # a fourth decimal, so that 1.234 cannot pass for thousands
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else INVISIBLE.sub("", str(value))
