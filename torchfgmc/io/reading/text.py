"""Delimited text, in any encoding."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice

from torchfgmc.io.reading.cells import HEAD_ROWS, INVISIBLE, Grid, Score
from torchfgmc.io.reading.stamps import is_date

GUESSED_ENCODING = "If names look wrong, pass encoding, such as 'cp1250' or 'shift_jis'."
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_QUOTED_LINE = re.compile(r'^"((?:[^"\n]|"")*)"[,;]*$', re.MULTILINE)
_COMMENT = re.compile(r"^#(?! ?[,;\t|]|N/?[AV])", re.MULTILINE)  # and not a column named #, or #N/A
_SAMPLE = 200_000  # characters that decide the dialect


def text_grid(text: str, score: Score) -> Grid:
    """A spreadsheet that has opened a CSV file as one column saves each whole line in quotes."""
    dialects = [(mark, is_wrapped) for is_wrapped in (False, True) for mark in ",;\t| "]
    samples = text[:_SAMPLE], _unwrapped(text[:_SAMPLE])
    scores = {one: score(_split(samples[one[1]], one[0], strict=False)) for one in dialects}
    if not any(scores.values()):  # as where the dates are all in the header
        scores = {one: sum(map(is_date, _head_cells(samples[one[1]], one[0]))) for one in dialects}
    separator, is_wrapped = max(dialects, key=scores.__getitem__)
    return Grid(_split(_unwrapped(text) if is_wrapped else text, separator, strict=True), separator)


def _head_cells(text: str, separator: str) -> Iterator[str]:
    return (cell.strip() for _, row in islice(_split(text, separator, strict=False), HEAD_ROWS) for cell in row)


def _unwrapped(text: str) -> str:
    return _QUOTED_LINE.sub(lambda line: line[1].replace('""', '"'), re.sub("\r\n?", "\n", text))


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    known = encoding or next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if not known and data[:200].count(0) > len(data[:200]) / 3:
        known = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(known or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(f"encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1250'.") from None
    except UnicodeError:
        if known:
            raise ValueError(f"The file is not valid {known}. Pass the right encoding.") from None
        guess = _likely_encoding(data[:_SAMPLE])
        text = data.decode(guess, errors="replace")
        notes.append(f"Read the text as {guess}, since it is not sound UTF-8. {GUESSED_ENCODING}")
    if "\0" in text:
        raise ValueError("The file is not text. Save its table as CSV or xlsx.")
    return INVISIBLE.sub("", text)


def _likely_encoding(data: bytes) -> str:
    """A few accents are too little to tell one Latin code page from another, but whole words of another script do."""
    as_unicode = data.decode(errors="replace")
    if 3 * as_unicode.count("\ufffd") < len(re.findall(r"[^\0-\x7f]", as_unicode)):  # a stray byte
        return "utf-8"
    if not re.search(rb"[\x80-\xff](?:.?[\x80-\xff]){3}", data):
        return "Windows-1252"
    from charset_normalizer import from_bytes

    words = b"\n".join(dict.fromkeys(line for line in data.splitlines()[:-1] or [data] if not line.isascii()))
    found = from_bytes(
        words, cp_isolation=["cp932", "gb18030", "cp949", "big5", "cp1251", "cp1253", "cp1252"], threshold=0.5
    ).best()
    return "Windows-1252" if found is None else found.encoding


def _split(text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if _COMMENT.search(text, 0, 2000):  # the quotes of a comment need not pair up as those of fields do
        lines = (line.replace('"', "") if _COMMENT.match(line) else line for line in lines)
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
