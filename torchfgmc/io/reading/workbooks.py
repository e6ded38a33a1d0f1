"""The sheets of a workbook, as rows of text."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torchfgmc.io.reading.cells import Rows, as_text

Sheets = dict[str, Callable[[], Rows]]


def xlsx_sheets(data: bytes) -> Sheets:
    """Streamed, since a sheet with one far cell would take gigabytes as a dense block."""
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which hold no prices
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, ValueError):
            raise ValueError("The file is not a sound xlsx workbook. Save it again, as CSV or xlsx.") from None
    return {sheet.title: partial(_xlsx_rows, sheet) for sheet in book.worksheets}


def _xlsx_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    try:
        for line, row in enumerate(sheet.iter_rows(values_only=True), 1):
            yield line, [as_text(value) for value in row]
    except (zipfile.BadZipFile, SyntaxError):
        raise ValueError(f"The sheet {sheet.title!r} is damaged. Save the workbook again.") from None


def xls_sheets(data: bytes) -> Sheets:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except CalamineError:
        raise ValueError("The file is an encrypted or damaged Excel file. Save its table as CSV or xlsx.") from None
    return {name: partial(_xls_rows, rows) for name, rows in sheets.items()}


def _xls_rows(rows: list[list[Any]]) -> Iterator[tuple[int, list[str]]]:
    """Its numbers are all floats, hours and years too."""
    for line, row in enumerate(rows, 1):
        yield line, [as_text(int(cell) if isinstance(cell, float) and cell.is_integer() else cell) for cell in row]
