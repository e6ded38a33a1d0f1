"""The sheets of a workbook, as rows of text."""

import io
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torchfgmc.io.reading.cells import Rows, as_text

Sheets = dict[str, Callable[[], Rows]]

_DAMAGED = "The file is an encrypted or damaged Excel file. Save its table as CSV or xlsx."
_SPARE_CELLS = 2 * 10**6  # that sheets may span, beyond one for each two bytes of the workbook
_MOST_ROWS = 2**20
# The kinds of record in an xls file.
_SHEET, _END, _EXTENT, _NUMBERS = 0x85, 0x0A, 0x200, 0xBD
_CELLS = {0x06, 0xD6, 0xFD, 0x203, 0x204, 0x205, 0x27E, _NUMBERS}


class _Allowance:
    """A few far cells cost a file nothing, and a reader all the empty ones between."""

    def __init__(self, n_bytes: int) -> None:
        self._most = _SPARE_CELLS + n_bytes // 2
        self._left = float(self._most)

    def spend(self, n_cells: float) -> None:
        self._left -= n_cells
        if self._left < 0:
            raise ValueError(
                f"The sheets span more than the limit of {self._most:,} cells for a workbook of this size. Delete the "
                "rows and columns beyond the table, or save it as CSV."
            )


def xlsx_sheets(data: bytes, n_bytes: int) -> Sheets:
    """Streamed, since a sheet with one far cell would take gigabytes as a dense block. ``n_bytes`` are unpacked."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no prices
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError):
            raise ValueError("The file is not a sound xlsx workbook. Save it again, as CSV or xlsx.") from None
    allowance = _Allowance(n_bytes)
    return {sheet.title: partial(_xlsx_rows, sheet, allowance) for sheet in book.worksheets}


def _xlsx_rows(sheet: Any, allowance: _Allowance) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    try:
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            if line > _MOST_ROWS:
                raise ValueError(f"The sheet {sheet.title!r} has a row past Excel's last. Save the workbook again.")
            cells = ["" if value is None else as_text(value) for value in row]
            allowance.spend(0.25 + len(cells) + sum(map(len, cells)) / 100)
            yield line, cells if any(cells) else []
    except (zipfile.BadZipFile, SyntaxError):
        raise ValueError(f"The sheet {sheet.title!r} is damaged. Save the workbook again.") from None


def xls_sheets(data: bytes) -> Sheets:
    from python_calamine import CalamineError, CalamineWorkbook

    _check_extent(data)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except CalamineError:
        raise ValueError(_DAMAGED) from None
    return {name: partial(_xls_rows, rows) for name, rows in sheets.items()}


def _check_extent(data: bytes) -> None:
    """Before the workbook is opened, which lays out every sheet in full."""
    import olefile

    allowance = _Allowance(len(data))
    try:
        with olefile.OleFileIO(io.BytesIO(data)) as file:
            stream = file.openstream("Workbook" if file.exists("Workbook") else "Book").read()
        for start in [struct.unpack_from("<I", stream, at)[0] for kind, at, _ in _records(stream, 0) if kind == _SHEET]:
            height = width = count = 0
            for kind, at, size in _records(stream, start):
                count += 1
                if kind in _CELLS:
                    row, column = struct.unpack_from("<HH", stream, at)
                    height = max(height, row + 1)
                    width = max(width, column + (size // 6 if kind == _NUMBERS else 1))
                elif kind == _EXTENT and size == 14:
                    rows, columns = struct.unpack_from("<4xI2xH", stream, at)
                    allowance.spend(rows * columns * (rows > 2**16 or columns > 2**8))  # past what the format holds
            allowance.spend(max(height * width, count))
    except (OSError, struct.error):
        raise ValueError(_DAMAGED) from None


def _records(stream: bytes, at: int) -> Iterator[tuple[int, int, int]]:
    """The kind, place and size of each, up to the end of a sheet."""
    while at + 4 <= len(stream):
        kind, size = struct.unpack_from("<HH", stream, at)
        if kind == _END:
            return
        yield kind, at + 4, size
        at += 4 + size


def _xls_rows(rows: list[list[Any]]) -> Iterator[tuple[int, list[str]]]:
    """Its numbers are all floats, hours and years too."""
    for line, row in enumerate(rows, 1):
        yield line, [as_text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in row]
