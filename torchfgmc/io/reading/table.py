"""A file's table: named columns of text, the rows that were asked for, and notes on what was left out."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_choice
from torchfgmc.io.reading.across import hour_columns
from torchfgmc.io.reading.cells import HEAD_ROWS
from torchfgmc.io.reading.containers import Page, read_pages
from torchfgmc.io.reading.headers import plain
from torchfgmc.io.reading.layout import find_layout, key_of
from torchfgmc.io.reading.numbers import decimal_marks, is_missing, is_number, parse_numbers
from torchfgmc.io.reading.shapes import CellError
from torchfgmc.io.reading.stamps import are_dates, is_date, parse_dates
from torchfgmc.io.reading.text import GUESSED_ENCODING

FilePath = str | os.PathLike[str]

# A year, an Excel serial day, or Unix time in seconds or milliseconds.
NUMERIC_TIME = re.compile(
    r"(?P<year>(?:19|20)\d\d)|(?P<serial>[2-6]\d{4}(?:[.,]\d+)?)|(?P<unix>1\d{9}(?:000)?|[3-9]\d{8}000)"
)
_PRICE_WORDS = re.compile(r"price|preis|prix|pre[cç]i?o|prezzo|prijs|pris|settlement$|\blmp\b|/ ?(mwh|mmbtu|bbl)", re.I)
_NOT_PRICE_WORDS = re.compile(r"\bchange|\bchg|%|\bprev|\bprior|area$|zone$|code$|type$", re.I)
_PARTS_OF_A_PRICE = re.compile(r"congest|\bloss|component|system energy|\bm[cl]c\b", re.I)
_SECONDARY_PRICE = re.compile(r"forecast|\b(high|low|open)|uplift|raise|lower|spinning|regulation", re.I)
_MAIN_PRICE = re.compile(r"\b(close|last|settle|spot|actual|day.?ahead|rrp|smp|lbmp)\b", re.I)
# Only PVGIS spells times so, and its files need not state their zone or unit.
_PVGIS_TIME = re.compile(r"\d{8}:\d{4}")
_PVGIS_LEGEND = {"time": "UTC", "p": "W"}
_MANY_COLUMNS = 500
_STAND_INS = (-999.0, -9999.0, -99999.0, 99999.0, 999999.0)


@contextmanager
def naming(path: FilePath) -> Iterator[None]:
    """Put the file's name before the message of any ValueError."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def listing(items: Sequence[Any], most: int = 20) -> str:
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(f"{item!r:.80}" for item in items[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _is_numeric_time(cell: str) -> bool:
    return bool(NUMERIC_TIME.fullmatch(cell))


def pages_of(
    path: FilePath, is_key: Callable[[str], bool], sheet: Any, encoding: str | None, has_numbers: bool = True
) -> list[Page]:
    """``is_key`` recognises the cell that every row of data has: a date, or a contract."""

    def is_data(row: list[str]) -> bool:
        is_keyed = key_of(row, is_key, has_numbers) is not None or (len(row) > 1 and _is_numeric_time(row[0]))
        return is_keyed or bool(hour_columns(row))

    return read_pages(Path(path).expanduser(), sheet, encoding, is_data)


def several_sheets(pages: Sequence[Page]) -> ValueError:
    names = [page.name for page in pages]
    return ValueError(f"Several sheets or files hold prices: {listing(names)}. Pass sheet={names[0]!r} or another.")


class TextTable:
    @staticmethod
    def of_file(
        path: FilePath,
        is_key: Callable[[str], bool],
        sheet: str | None,
        encoding: str | None,
        order: str | None,
        has_numbers: bool = True,
    ) -> "TextTable":
        pages = pages_of(path, is_key, sheet, encoding, has_numbers)
        if len(pages) > 1:
            raise several_sheets(pages)
        return TextTable(pages[0], is_key, order, has_numbers)

    def __init__(
        self,
        page: Page,
        is_key: Callable[[str], bool],
        order: str | None,
        has_numbers: bool = True,
        noun: str = "price",
    ) -> None:
        check_choice("date_order", order, (None, "dmy", "mdy", "ymd"))
        self._grid = page.grid
        self.notes = list(page.notes)
        self.date_order = order
        self.noun = noun  # what messages call a number
        self.filtered: list[int] = []
        if not len(self._grid.lines):
            raise ValueError("The file is empty.")
        if not (layout := find_layout(self._grid, is_key, _is_numeric_time, has_numbers)):
            raise ValueError(
                f"None of the first {HEAD_ROWS} rows has both a date or contract and a number. Write a row for each "
                f"price, like 2027-01-31,52.4. The last row is {listing(self._grid.row(-1), 6)}."
            )
        self.names, self.descriptions, self._header, start, self.key = layout
        self.rows = np.arange(start, len(self._grid.lines))
        self._note_skipped(np.setdiff1d(np.arange(start), [self._header or 0][: self._header is not None]), "above")
        self._drop_other_rows(is_key if any(map(is_key, self.sample(self.key))) else _is_numeric_time)
        self._check_widths()
        self._first_rows = self.rows[:HEAD_ROWS]
        self.remarks = self._remarks(start)
        self.is_pvgis = bool(_PVGIS_TIME.fullmatch(self._grid.column(self.key, self.rows[:1])[0]))

    def _remarks(self, start: int) -> str:
        """The lines around the table. A row of names above a row of values is also given as lines of 'name: value'."""
        titles = [self._grid.row(row) for row in range(start) if row != self._header]
        footers = [self._grid.row(row) for row in range(self.rows[-1] + 1, len(self._grid.lines))[:50]]
        lines = [" ".join(cells) for cells in titles + footers]
        for names, values in pairwise(titles):
            if len(names) == len(values) and sum(map(bool, names)) > 2:
                lines += [f"{name}: {value}" for name, value in zip(names, values, strict=True)]
        return "\n".join(lines)

    def legend(self, column: int) -> str:
        """What the lines around the table say of a column, as in 'time in UTC' or 'P: power (W)'."""
        if self.is_pvgis and self.names[column].lower() in _PVGIS_LEGEND:
            return _PVGIS_LEGEND[self.names[column].lower()]
        name = re.escape(self.names[column])
        found = re.search(rf"(?<!\w){name} (in \S+)|^\W*{name}: (.*)", self.remarks, re.M | re.I)
        return found[1] or found[2] if found else ""

    def _note_skipped(self, rows: np.ndarray, place: str) -> None:
        if len(rows):
            text = " ".join(filter(None, self._grid.row(rows[0])))
            line = self._grid.lines[rows[0]]
            self.notes.append(f"Skipped {counted(len(rows), 'row')} {place} the data, from line {line}: {text[:60]!r}.")

    def _drop_other_rows(self, is_key: Callable[[str], bool]) -> None:
        """Footers, comments and repeated headers go. A row that may be faulty data stays, to be reported."""
        keys = self.cells(self.key)
        keyed = are_dates(keys)
        codes, others = pd.factorize(keys[~keyed])
        keyed[~keyed] = np.array([is_key(key) for key in others], dtype=bool)[codes]
        last = np.flatnonzero(keyed)[-1]
        keep = keyed.copy()
        above = [self._grid.row(row) for row in range(self.rows[0])]
        for position in np.flatnonzero(~keyed):
            cells = self._grid.row(self.rows[position])
            if cells[0].startswith("#") and not is_missing(cells[0]):
                continue
            if position > last:
                is_count = re.fullmatch(r"\d+ [^\W\d]+", keys[position]) and not any(map(is_number, cells))  # 73 lines
                keep[position] = keys[position][:1].isdigit() and sum(map(bool, cells)) > 1 and not is_count
            else:
                keep[position] = cells not in above and (sum(map(bool, cells)) > 1 or any(map(is_number, cells)))
        self._note_skipped(self.rows[:last][~keep[:last]], "amid")
        self._note_skipped(self.rows[last:][~keep[last:]], "below")
        self.rows = self.rows[keep]

    def _check_widths(self) -> None:
        widths = self._grid.widths[self.rows]
        width = len(self.names)
        if self._grid.separator is None:  # a sheet's cells cannot slip into other columns
            extra = [f"column {column + 1}" for column in range(width, widths.max())]
            self.names = self.names + extra
            self.descriptions = self.descriptions + extra
            return
        usual = int(np.bincount(widths).argmax())
        for row in self.rows[widths > min(width, usual)]:
            cells = self._grid.row(row)
            if any(cells[width:]) or len(cells) > max(width, usual):
                raise ValueError(
                    f"Line {self._grid.lines[row]} has {len(cells)} fields, but the table has {width} columns. "
                    f"Name every column, and quote any field that contains {self._grid.separator!r}."
                )
        if len(short := self.rows[widths < min(width, usual)]):
            line = self._grid.lines[short[0]]
            self.notes.append(f"Took the last fields of {counted(len(short), 'short row')} as empty, from line {line}.")

    @property
    def _of_encoding(self) -> str:
        return "".join(f" {note}" for note in self.notes if note.endswith(GUESSED_ENCODING))

    def cells(self, column: int) -> np.ndarray:
        return self._grid.column(column, self.rows)

    def sample(self, column: int) -> list[str]:
        """Cells from all through a column, without the missing ones."""
        cells = self.cells(column)
        cells = cells[cells != ""]
        spread = cells[:: len(cells) // 500 + 1]
        return [c for c in spread if not is_missing(c)] or [c for c in pd.unique(cells) if not is_missing(c)][:500]

    def columns_of(self, is_kind: Callable[[str], bool]) -> list[int]:
        """The columns in which most cells are of a kind."""
        columns: Sequence[int] = range(len(self.names))
        if len(columns) > _MANY_COLUMNS:  # one stray cell can add thousands of empty ones
            columns = [column for column in self._grid.filled_columns() if column in columns]
        samples = ((column, self.sample(column)) for column in columns)
        return [column for column, cells in samples if cells and 2 * sum(map(is_kind, cells)) >= len(cells)]

    def listing(self, columns: Sequence[int]) -> str:
        return listing([self.names[column] for column in columns])

    def line(self, position: int) -> int:
        return int(self._grid.lines[self.rows[position]])

    @contextmanager
    def reading(self, column: int) -> Iterator[np.ndarray]:
        """A column's cells. A CellError about them gains its line and value."""
        cells = self.cells(column)
        try:
            yield cells
        except CellError as error:
            place = f"On line {self.line(error.position)}, {cells[error.position][:60]!r} under {self.names[column]!r}"
            raise ValueError(f"{place} {error}") from None

    def _headed(self, name: str) -> list[int]:
        wanted = plain(name)
        columns = range(len(self.names))
        return (
            [i for i in columns if self.names[i] == name]
            or [i for i in columns if wanted in (plain(self.names[i]), f"column {i + 1}")]
            or [i for i in columns if wanted == plain(self.names[i].partition("[")[0])]  # without its unit
            or [i for i in columns if wanted in plain(self.names[i])]
            or [i for i in columns if wanted in plain(self.descriptions[i])]
        )

    def _labels_like(self, name: str) -> list[tuple[str, str]]:
        """The header and the text of the cells that are this name, or else of those that have it as a word."""
        columns = self.columns_of(lambda cell: not is_number(cell) and not is_date(cell))
        labels = [(self.names[i], text) for i in columns for text in pd.unique(self.cells(i))]
        wanted = plain(name)
        found = [label for label in labels if plain(label[1]) == wanted]
        return found or [label for label in labels if wanted in plain(label[1]).split()]

    def select_series(self, name: str | None) -> str | None:
        """Where no header has this name and one label of rows does, keep those rows and return the label."""
        if name is None or self._headed(name) or len(labels := self._labels_like(name)) != 1:
            return None
        header, label = labels[0]
        self.select({header: label})
        self.notes.append(f"Took the rows with {label!r} under {header!r}.")
        return label

    def find(self, name: str, option: str) -> int:
        """The column with this name, or else the only one whose header contains it."""
        columns = range(len(self.names))
        found = self._headed(name)
        if len(found) == 1 and plain(name) in plain(self.names[found[0]]):
            found += [i for i in columns if self.names[i] == f"{self.names[found[0]]} (column {i + 1})"]
        if not found:
            labels = self._labels_like(name)
            advice = f" For rows, pass where={dict(labels[:1])!r}." if labels else self._of_encoding
            raise ValueError(f"{option} names {name!r}, but the columns are {self.listing(columns)}.{advice}")
        if len(found) > 1:
            raise ValueError(
                f"{option} names {name!r}, which matches {self.listing(found)}. "
                f"Give more of the name, or a place such as 'column {found[0] + 1}'."
            )
        return found[0]

    def select(self, where: Mapping[str, Any] | None) -> None:
        """Keep the rows that have these values. A date matches however the file spells it."""
        if not isinstance(where, Mapping | None):
            raise ValueError(f"where must map columns to values, like {{'Country': 'Germany'}}, but got {where!r:.80}.")
        for name, value in (where or {}).items():
            column = self.find(name, "where")
            with self.reading(column) as cells:
                codes, values = pd.factorize(cells)
                wanted = plain(value)
                chosen = np.array([plain(text) == wanted for text in values])[codes]
                if not chosen.any() and re.match(r"\d{4}-\d\d-\d\d", wanted) and is_date(wanted) and is_date(cells[0]):
                    wall = parse_dates(cells, self.date_order).wall
                    moment = pd.Timestamp(str(value)).tz_localize(None).to_datetime64()
                    chosen = (wall if ":" in wanted else wall.astype("datetime64[D]")) == moment
            if not chosen.any():
                raise ValueError(
                    f"No row has {value!r} under {self.names[column]!r}, only "
                    f"{listing(list(values), 40)}.{self._of_encoding}"
                )
            if near := [text for text in pd.unique(cells[~chosen]) if wanted in plain(text)]:
                self.notes.append(f"Left out the rows with {listing(near, 5)}, which is not quite {value!r}.")
            self.rows = self.rows[chosen]
            self.filtered.append(column)

    def suggest_where(self, positions: np.ndarray, used: Collection[int]) -> str | None:
        """A where option that tells these rows apart."""
        for column in set(range(len(self.names))) - set(used):
            values = list(pd.unique(self._grid.column(column, self.rows[positions])))
            if len(values) > 1 and not any(map(is_number, values)):
                return f"where={ {self.names[column]: values[0]}!r} (or {listing(values[1:], 5)})"
        return None

    def names_price(self, column: int) -> bool:
        header = self.descriptions[column].replace("_", " ")
        return bool(_PRICE_WORDS.search(header)) and not (
            _NOT_PRICE_WORDS.search(header) or _PARTS_OF_A_PRICE.search(header)
        )

    def price_column(self, name: str | None, used: Collection[int]) -> int:
        if name is not None:
            if (column := self.find(name, "column")) in used:
                raise ValueError(f"column={name!r} holds times. Name the column of {self.noun}s.")
            return column
        columns = [column for column in self.columns_of(is_number) if column not in [*used, *self.filtered]]
        priced = [i for i in range(len(self.names)) if self.names_price(i) and i not in [*used, *self.filtered]]
        named = [column for column in priced if column in columns]
        if len(named) == 1 and _SECONDARY_PRICE.search(self.names[named[0]].replace("_", " ")):
            named = [i for i in columns if i in named or _MAIN_PRICE.search(self.names[i].replace("_", " "))]
        if len(named) == 1 or (len(columns) == 1 and not priced):
            column = (named or columns)[0]
            if others := [other for other in columns if other != column]:
                self.notes.append(f"Took the prices from {self.names[column]!r}, and left {self.listing(others)}.")
            return column
        choices = named or sorted({*columns, *priced}) or [i for i in range(len(self.names)) if i not in used]
        if len(choices) == 1:
            return choices[0]
        if not choices:
            raise ValueError(f"The columns {self.listing(list(used))} hold times, and none is left for prices.")
        raise ValueError(
            f"The prices may be under {self.listing(choices)}. Pass column with part of one name.{self._of_encoding}"
        )

    def prices(self, column: int, decimal: str | None, missing: Sequence[str | float] | str) -> np.ndarray:
        """A price for each row, with NaN where it is missing."""
        check_choice("decimal", decimal, (None, ".", ","))
        marks = {str(mark) for mark in ([missing] if isinstance(missing, str | int | float) else missing)}
        with self.reading(column) as cells:
            prices = parse_numbers(cells, decimal, self._usual_decimal(cells), marks)
        prices[np.isin(prices, [float(mark) for mark in marks if re.fullmatch(r"-?\d+(\.\d*)?", mark)])] = np.nan
        absent = np.flatnonzero(np.isnan(prices))
        if len(absent) == len(prices):
            raise ValueError(f"There is no {self.noun} under {self.names[column]!r}. Pass another column.")
        if len(absent):
            line = self.line(absent[0])
            self.notes.append(f"Dropped {counted(len(absent), 'row')} with no {self.noun}, from line {line}.")
        for position in np.flatnonzero(np.isin(prices, _STAND_INS))[:1]:
            self.notes.append(
                f"Kept {cells[position]} on line {self.line(position)} as a {self.noun}. "
                f"If it stands for none, pass missing=[{prices[position]:g}]."
            )
        return prices

    def _usual_decimal(self, cells: np.ndarray) -> str | None:
        """The mark that the file's other numbers show, or the point where commas separate the fields."""
        rows = (self._grid.row(row) for row in self._first_rows)
        shown = {mark for row in rows for cell in row if len(marks := decimal_marks(cell)) == 1 for mark in marks}
        if len(shown) == 1:
            return shown.pop()
        return "." if self._grid.separator == "," and not any("," in cell for cell in cells) else None
