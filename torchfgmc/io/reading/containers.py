"""From a file of any kind to its pages: the sheets of a workbook, the files of an archive, or its one table."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from torchfgmc.io.reading.cells import HEAD_ROWS, Grid, Rows, check_size
from torchfgmc.io.reading.entsoe import check_no_entities, entsoe_grid
from torchfgmc.io.reading.records import json_grid, parquet_grid
from torchfgmc.io.reading.text import decode, text_grid
from torchfgmc.io.reading.workbooks import Sheets, xls_sheets, xlsx_sheets

_MOST_BYTES = 500 * 10**6  # of a file, and of all that it unpacks to
_MOST_PACKING = 200  # unpacked over packed size, for more than a few megabytes; real prices reach about 30
_MOST_DEPTH, _MOST_MEMBERS = 3, 5000
_COMPRESSED: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_DAMAGED = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, NotImplementedError)


class Page(NamedTuple):
    name: str  # of the sheet or the packed file; empty for a plain file
    grid: Grid
    notes: list[str]
    is_sheet: bool = False


def read_pages(
    path: Path, sheet: str | Sequence[str] | None, encoding: str | None, is_data: Callable[[list[str]], bool]
) -> list[Page]:
    """Those that ``sheet`` names, or else those with rows that ``is_data`` recognises."""
    wanted = [sheet] if isinstance(sheet, str) else sheet
    if wanted is not None and not (
        isinstance(wanted, list | tuple) and wanted and all(isinstance(x, str) for x in wanted)
    ):
        raise ValueError(f"sheet must be the name of a sheet, or a list of names, but got {sheet!r:.80}.")
    check_size(path.stat().st_size, _MOST_BYTES)
    with path.open("rb") as file:
        data = file.read(_MOST_BYTES + 1)
    check_size(len(data), _MOST_BYTES)
    opener = _Opener(encoding, is_data, wanted, min(max(_MOST_PACKING * len(data), 2 * 10**7), _MOST_BYTES))
    pages = list(opener.pages("", data, 0))
    if wanted is None:
        return [page for page in pages if len(pages) == 1 or opener.score(enumerate(page.grid.head()))] or pages[:1]
    names = opener.sheets or [page.name for page in pages if page.name]
    if not names:
        raise ValueError(f"The file is one table and has no sheets. Leave out sheet={sheet!r}.")
    for name in (name for name in wanted if name not in names):
        raise ValueError(f"There is no sheet {name!r}. Pass one of {names[:40]}.")
    return pages if opener.sheets else [page for page in pages if page.name in wanted]


class _Opener:
    def __init__(
        self, encoding: str | None, is_data: Callable[[list[str]], bool], wanted: Sequence[str] | None, most: int
    ) -> None:
        self._encoding, self._is_data, self._wanted, self._most, self._unpacked = encoding, is_data, wanted, most, 0
        self.sheets: list[str] = []

    def score(self, rows: Rows) -> int:
        return sum(self._is_data([cell.strip() for cell in row]) for _, row in islice(rows, HEAD_ROWS))

    def _spend(self, n_bytes: int) -> None:
        self._unpacked += n_bytes
        check_size(self._unpacked, self._most)

    def pages(self, name: str, data: bytes, depth: int) -> Iterator[Page]:
        if depth > _MOST_DEPTH:
            raise ValueError(f"The file is packed more than {_MOST_DEPTH} times over. Unpack it first.")
        opener = next((open_ for start, open_ in _COMPRESSED.items() if data.startswith(start)), None)
        if opener is not None:
            yield from self.pages(name, self._unpack(lambda: opener(io.BytesIO(data))), depth + 1)
        elif data.startswith(b"PK\x03\x04"):
            yield from self._zipped(name, data, depth)
        elif data.startswith(b"\xd0\xcf\x11\xe0"):
            yield from self._of_sheets(name, xls_sheets(data))
        elif data.startswith(b"PAR1"):
            yield Page(name, parquet_grid(data, self._most), [])
        elif data.startswith(b"%PDF"):
            raise ValueError("The file is a PDF. Save its table as CSV or xlsx.")
        else:
            notes: list[str] = []
            text = decode(data, self._encoding, notes)
            if re.match(r"\s*<([?!]|[a-zA-Z][^>]*>\s*<)", text):
                yield Page(name, entsoe_grid(text, self._most, notes), notes)
            elif re.match(r'\s*(\[\s*[\[{]|\{\s*")', text):
                yield Page(name, json_grid(text), notes)
            else:
                yield Page(name, text_grid(text, self.score), notes)

    def _unpack(self, open_: Callable[[], Any]) -> bytes:
        try:
            with open_() as file:
                data = file.read(self._most - self._unpacked + 1)
        except _DAMAGED:
            raise ValueError("The archive is damaged or encrypted. Download it again, or unpack it first.") from None
        self._spend(len(data))
        return data

    def _zipped(self, name: str, data: bytes, depth: int) -> Iterator[Page]:
        try:
            archive = zipfile.ZipFile(io.BytesIO(data))
        except _DAMAGED:
            raise ValueError("The file is not a sound xlsx workbook or zip archive. Download it again.") from None
        members = sorted(archive.infolist(), key=lambda member: member.filename)
        check_size(self._unpacked + sum(member.file_size for member in members), self._most)
        if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            for member in members:
                part = self._unpack(partial(archive.open, member))
                if member.filename.endswith((".xml", ".rels")):
                    check_no_entities(part.replace(b"\0", b"").decode("latin-1"))
            yield from self._of_sheets(name, xlsx_sheets(data, sum(member.file_size for member in members)))
            return
        hidden = re.compile(r"(^|/)(\.|__MACOSX)|/$|\.(pdf|html?|png|jpe?g|docx?)$", re.IGNORECASE)
        members = [member for member in members if not hidden.search(member.filename)]
        members = [member for member in members if not member.filename.lower().endswith(".xml")] or members
        if not 0 < len(members) <= _MOST_MEMBERS:
            raise ValueError(f"The archive has {len(members):,} tables, and must have from 1 to {_MOST_MEMBERS:,}.")
        for member in members:
            yield from self.pages(member.filename, self._unpack(partial(archive.open, member)), depth + 1)

    def _of_sheets(self, name: str, sheets: Sheets) -> Iterator[Page]:
        self.sheets += list(sheets)
        for title in [x for x in sheets if x in self._wanted] if self._wanted else self._with_data(sheets):
            yield Page(f"{name} {title}".lstrip(), Grid(sheets[title]()), [], is_sheet=True)

    def _with_data(self, sheets: Sheets) -> list[str]:
        """A list of contents has dates and numbers too, but in rows that name the other sheets."""
        heads = {title: list(islice(rows(), HEAD_ROWS)) for title, rows in sheets.items()}
        filled = [title for title, head in heads.items() if self.score(head)]
        listed = [row for row in heads[filled[0]] if set(filled[1:]).intersection(row[1])] if filled else []
        is_contents = 0 < self.score(listed) <= len(sheets) and self.score(heads[filled[0]]) <= self.score(listed) + 5
        return filled[is_contents:] or list(sheets)[:1]
