"""Numbers with either decimal mark, thousands marks, currency signs and marks for missing values."""

import re
from collections.abc import Collection
from functools import lru_cache

import numpy as np

from torchfgmc.io.reading.shapes import CellError, by_shape, shape_of

_MISSING = re.compile(
    r"[-\u2013\u2014\u2212.\u2026:?*]*|#?n[./]? ?[aevd]\.?|#nv|#n/a n/a|nan|null|none|nil|nd|k\. ?a\.|missing", re.I
)
_UNIT = re.compile(r"(?:(?:US)?[$€£¥]|EUR|USD|GBP|CHF|PLN|[NSD][OEK]K|[AC][UA]D)(?: ?/ ?[A-Za-z]+)?")
_MINUS = re.compile(r"[\u2212\u2013\u2010\u2011]")
_SIGNED = re.compile(r"\((.*)\)|-(.*)|(.*)-|\+?(.*)", re.S)
_GROUPS = r"\s'\u2019"
_SPELLINGS = {
    mark: re.compile(rf"(?:(?:0+|0{{1,3}}(?:[{other}{_GROUPS}]000)+)(?:[{mark}]0*)?|[{mark}]0+)(?:[eE][-+]?0+)?")
    for mark, other in (".,", ",.")
}


def _split_sign(shape: str) -> tuple[int, str]:
    match = _SIGNED.fullmatch(_MINUS.sub("-", _UNIT.sub("", shape, count=1)).strip())
    assert match and match.lastindex
    return (1 if match.lastindex == 4 else -1), match[match.lastindex].strip()


@lru_cache(maxsize=4096)
def _marks_of_shape(shape: str) -> frozenset[str]:
    body = _split_sign(shape)[1]
    return frozenset(mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(body))


def decimal_marks(text: str) -> frozenset[str]:
    """The decimal marks under which the text is a number."""
    return _marks_of_shape(shape_of(text))


def is_number(text: str) -> bool:
    return bool(decimal_marks(text))


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(text))


def parse_numbers(cells: np.ndarray, decimal: str | None, usual: str | None, missing: Collection[str]) -> np.ndarray:
    """Floats, with NaN where missing. ``usual`` is the file's decimal mark, for columns that do not show their own."""
    if missing:
        cells = np.array(["" if cell in missing else cell for cell in cells], dtype=object)
    groups = [(shape, rows) for shape, rows in by_shape(cells) if not is_missing(shape)]
    marks, units = set(decimal or ".,"), set()
    for shape, rows in groups:
        if not is_number(shape):
            raise CellError(rows[0], f"is not a number. Correct it, or pass missing={[cells[rows[0]]]!r:.60}.")
        marks &= decimal_marks(shape)
        units |= set(_UNIT.findall(shape))
        if not marks:
            other = f"decimal={decimal!r}" if decimal else "the rows above"
            raise CellError(rows[0], f"has another decimal mark than {other}. Write all prices in one way.")
        if len(units) > 1:
            raise CellError(rows[0], "has another currency than the rows above. Convert the prices to one.")
    mark = marks.pop() if len(marks) == 1 else _settle_mark(cells, groups, usual)

    values = np.full(len(cells), np.nan)
    for shape, rows in groups:
        sign, body = _split_sign(shape)
        characters = cells[rows].astype(str).view("U1").reshape(len(rows), -1)
        start = _MINUS.sub("-", shape).index(body)
        kept = [start + i for i, character in enumerate(body) if character in f"0eE+-\u2212{mark}"]
        plain = np.ascontiguousarray(characters[:, kept])
        plain[plain == mark] = "."
        values[rows] = sign * np.array(list(map(float, plain.view(f"U{len(kept)}").ravel().tolist())))
    for position in np.flatnonzero(np.isinf(values))[:1]:
        raise CellError(position, "is too large. Correct it.")
    return values


def _settle_mark(cells: np.ndarray, groups: list[tuple[str, np.ndarray]], usual: str | None) -> str:
    """The mark of a column in which every number reads both ways, as 1.234 does."""
    marked = [rows for shape, rows in groups if re.search("[.,]", shape)]
    for rows in marked:
        if match := re.search(r"(?<!\d)0([.,])", "\0".join(cells[rows])):  # no thousands start with 0
            return match[1]
    if marked and usual is None:
        raise CellError(marked[0][0], "may have a decimal mark or a thousands mark. Pass decimal='.' or decimal=','.")
    return usual or "."
