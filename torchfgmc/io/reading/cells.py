"""From a CSV or xlsx file to a grid of text."""

import codecs
import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

HEAD_ROWS = 200  # the table must start within these
_MOST_BYTES = 500 * 10**6
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file", b"\x1f\x8b": "compressed", b"%PDF": "a PDF"}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")

Rows = Iterable[tuple[int, list[str]]]


class Grid:
    """Rows of any length, with their lines in the file. One flat array holds them, which keeps large files quick."""

    def __init__(self, rows: Rows, separator: str | None = None) -> None:
        cells, lines, widths = [], [], []
        for line, row in rows:
            if "".join(row).strip():
                cells.extend(row)
                lines.append(line)
                widths.append(len(row))
        self.separator, self.lines, self.widths = separator, np.array(lines, dtype=int), np.array(widths, dtype=int)
        self._cells = np.array([*map(str.strip, cells), ""], dtype=object)
        self._starts = self.widths.cumsum() - self.widths

    def row(self, row: int) -> list[str]:
        return self._cells[self._starts[row] : self._starts[row] + self.widths[row]].tolist()

    def column(self, column: int, rows: np.ndarray) -> np.ndarray:
        return self._cells[np.where(column < self.widths[rows], self._starts[rows] + column, -1)]


def read_grid(
    path: Path, sheet: str | None, encoding: str | None, is_data: Callable[[list[str]], bool], notes: list[str]
) -> Grid:
    """``is_data`` recognises a row of the table, which picks the separator or the sheet."""
    _check_size(path.stat().st_size)
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    _check_size(len(data))

    def count_data(rows: Rows) -> int:
        return sum(is_data([cell.strip() for cell in row]) for _, row in islice(rows, HEAD_ROWS))

    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, sheet, count_data)
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"The file is {kind}. Save its table as CSV or xlsx.")
    if sheet is not None:
        raise ValueError(f"The file is text and has no sheets. Leave out sheet={sheet!r}.")
    text = _INVISIBLE.sub("", _decode(data, encoding, notes))
    separator = max(",;\t| ", key=lambda mark: count_data(_split(text[:200_000], mark, strict=False)))
    return Grid(_split(text, separator, strict=True), separator)


def _check_size(n_bytes: int) -> None:
    if n_bytes > _MOST_BYTES:
        raise ValueError(f"The file holds more than the limit of {_MOST_BYTES / 1e6:.0f} MB. Keep only what you need.")


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    known = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if not known and data[:200].count(0) > len(data[:200]) / 3:
        known = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(known or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1250'.") from None
    except UnicodeError:
        if known:
            raise ValueError(f"The file is not valid {known}. Pass the right encoding.") from None
        text = data.decode("cp1252", errors="replace")
        notes.append("Read the text as Windows-1252, since it is not UTF-8. If names look wrong, pass encoding.")
    if "\0" in text:
        raise ValueError("The file is not text. Save its table as CSV or xlsx.")
    return text


def _split(text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if re.search(r'"[ \t]', text):  # padding after a closing quote
        padding = re.compile(rf'"[{" " if separator == chr(9) else " " + chr(9)}]+(?=[{separator}]|$)')
        lines = (padding.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise ValueError(f"Line {line} is not valid CSV ({error}). Check its quotes.") from None


def _read_workbook(data: bytes, sheet: str | None, count_data: Callable[[Rows], int]) -> Grid:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no prices
        try:
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            if unpacked <= _MOST_BYTES:
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError):
            raise ValueError("The file is not a sound xlsx workbook. Unpack it, or save it as CSV or xlsx.") from None
        _check_size(unpacked)
        sheets = {page.title: page for page in book.worksheets}
        if sheet is None:
            filled = [name for name, page in sheets.items() if count_data(_sheet_rows(page))] or list(sheets)[:1]
            if len(filled) > 1:
                raise ValueError(f"Several sheets hold prices: {filled}. Pass sheet={filled[0]!r} or another.")
            sheet = filled[0]
        if sheet not in sheets:
            raise ValueError(f"There is no sheet {sheet!r}. Pass one of {list(sheets)}.")
        return Grid(_sheet_rows(sheets[sheet]))


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    try:
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            yield line, [_as_text(value) for value in row]
    except (zipfile.BadZipFile, SyntaxError):
        raise ValueError(f"The sheet {sheet.title!r} is damaged. Save the workbook again.") from None


def _as_text(value: Any) -> str:
    if value == datetime.datetime(1900, 1, 1):  # how Excel stores the time 24:00
        return "24:00:00"
    if isinstance(value, datetime.datetime):  # filling a column down leaves times such as 02:59:59.997
        return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, float):  # a fourth decimal, so that 1.234 cannot pass for thousands
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return "" if value is None else _INVISIBLE.sub("", str(value))
