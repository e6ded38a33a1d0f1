"""Tables for a spreadsheet, as CSV or xlsx. Text stays text: no cell can become a formula."""

import csv
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from torchfgmc._common.files import atomic_path

_MOST_ROWS = 2**20 - 1  # of a sheet
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def check_table_path(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"The table {path} must end in .csv or .xlsx.")


def write_table(tables: Mapping[str, pd.DataFrame], path: str | os.PathLike[str]) -> None:
    """A workbook has a sheet for each table. A CSV file has several as one, with a first column that names each."""
    check_table_path(path)
    with atomic_path(path) as scratch:
        if scratch.suffix.lower() == ".xlsx":
            _write_workbook(tables, scratch)
            return
        parts = [table.astype(object).assign(table=name) for name, table in tables.items()]
        whole = pd.concat(parts).set_index("table").reset_index(drop=len(tables) == 1)
        with scratch.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([_for_csv(cell) for cell in row] for row in _rows(whole))


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    def plain(cell: Any) -> Any:
        if isinstance(cell, pd.Timestamp):
            return cell.isoformat() if cell.tz else cell.date() if cell == cell.normalize() else cell.to_pydatetime()
        return None if pd.isna(cell) else cell

    return [list(table.columns), *([plain(cell) for cell in row] for row in table.itertuples(index=False))]


def _for_csv(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _write_workbook(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    book = Workbook()
    book.remove(book.active)
    for name, table in tables.items():
        if len(table) > _MOST_ROWS:
            raise ValueError(f"{name} has {len(table):,} rows, and a sheet takes {_MOST_ROWS:,}. Write a .csv file.")
        sheet = book.create_sheet(name)
        for number, row in enumerate(_rows(table), 1):
            for column, value in enumerate(row, 1):
                cell = sheet.cell(number, column, _CONTROL.sub(" ", value) if isinstance(value, str) else value)
                if isinstance(value, str):
                    cell.data_type = "s"
        sheet.freeze_panes = "A2"
        for column in range(1, table.shape[1] + 1):
            sheet.column_dimensions[get_column_letter(column)].width = 18
    book.save(path)
