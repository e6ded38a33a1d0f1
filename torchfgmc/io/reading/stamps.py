"""Dates and times of day in their many spellings."""

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from torchfgmc.calendars.months import months_named, settled_months
from torchfgmc.io.reading.shapes import CellError, by_shape, digits_of, number_at, shape_of

_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONE_HOURS |= {"eet": 2, "eest": 3, "est": -5, "edt": -4, "cst": -6, "cdt": -5}
_ZONE_HOURS |= {"mst": -7, "mdt": -6, "pst": -8, "pdt": -7}

_NAME = r"(?P<name>[^\W\d_]{3,12})\.?"
_YEAR = r"(?P<year>0000|00)"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?P<hour>00?)(?:[:.h](?P<minute>00)(?::(?P<second>00)(?:[.,]0+)?)?|(?=\s?[ap]\.?m))"
    r"\s?(?:(?P<half>[ap])\.?m\.?|uhr)?"
)
_ZONE = (
    rf"\s?\(?(?P<zone>{'|'.join(_ZONE_HOURS)})?"
    r"(?:(?P<sign>[-+])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?)?\)?"
)
_UNTIL = r"(?:\s*(?:[-\u2013/]|to|bis)\s*(?P<until>.*0[:.]00.*|0.*0000.*))?"
_SUFFIX = r"(?:\s?\([a-z]{3,4}/[a-z]{3,4}\)| dst)?"  # (CET/CEST), or ERCOT's mark of the repeated hour
_DATES = [
    r"(?P<year>0000)(?:[-/.年]\s?|\s)(?P<month>00?)(?:[-/.月]\s?|\s)(?P<day>00?)[.日]?",
    r"(?P<first>00?)(?:[-/]|\.\s?)(?P<middle>00?)(?:[-/]|\.\s?)(?P<last>0000|00)",
    rf"{_DAY}[-/\s]?{_NAME}[-/\s,]*{_YEAR}",
    rf"{_NAME}[-/\s]{_DAY}[-/\s,]+{_YEAR}",
    rf"(?P<year>0000)[-/\s]{_NAME}[-/\s]{_DAY}",
    r"(?P<year>0000)(?P<month>00)(?P<day>00)",
]
_WEEKDAY = r"(?:(?:mo|tu|we|th|fr|sa|su|di|mi|do|so)[a-z]{0,8}\.?,?\s+)?"
_STAMPS = [
    re.compile(pattern, re.I)
    for pattern in (
        *(rf"{_WEEKDAY}{date}(?:(?:t|,?\s+|_){_CLOCK}{_ZONE})?{_UNTIL}{_SUFFIX}" for date in _DATES),
        rf"{_DATES[-1]}[t\s:]?(?P<hour>00)(?P<minute>00)(?P<second>00)?{_ZONE}",
        rf"{_DATES[0]}[t\s](?P<hour>00){_ZONE}",
        r"(?P<year>0000)[-/m](?P<month>00)",
        r"(?P<month>00?)[-/](?P<year>0000)",
        rf"{_NAME}[-/\s]{_YEAR}",
        rf"(?P<year>0000)[-/\s]{_NAME}",
    )
]
_TIME_OF_DAY = re.compile(rf"{_CLOCK}(?:\s*(?:[-\u2013]|to|bis)\s*0.*)?", re.I)
_FIELDS = ("year", "month", "day", "first", "middle", "last")
_ORDERS = {"dmy": ("last", "middle", "first"), "mdy": ("last", "first", "middle"), "ymd": ("first", "middle", "last")}


class Stamps(NamedTuple):
    """Times as written, and their offsets from UTC in seconds where all have one."""

    wall: np.ndarray
    offsets: np.ndarray | None = None
    notes: tuple[str, ...] = ()


@lru_cache(maxsize=4096)
def _match(shape: str) -> re.Match[str] | None:
    matches = (stamp.fullmatch(shape) for stamp in _STAMPS if len(shape) < 100)
    return next((m for m in matches if m and ("name" not in m.re.groupindex or months_named(m["name"]))), None)


def is_date(text: str) -> bool:
    """Whether the text is spelled as a date. Bare digits must also start as one, or any volume would do."""
    if text.isdigit() and not re.match(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]", text):
        return False
    return bool(_match(shape_of(text)))


def are_dates(cells: np.ndarray) -> np.ndarray:
    dated = np.zeros(len(cells), dtype=bool)
    for shape, rows in by_shape(cells):
        dated[rows] = bool(_match(shape))
    return dated


def is_time_of_day(text: str) -> bool:
    return bool(_TIME_OF_DAY.fullmatch(shape_of(text)))


def _seconds(match: re.Match[str], digits: np.ndarray, rows: np.ndarray) -> np.ndarray:
    hour, minute, second = (_field(match, digits, name) for name in ("hour", "minute", "second"))
    wrong = (minute > 59) | (second > 59)
    if half := match.groupdict().get("half"):
        wrong |= hour > 12
        hour = hour % 12 + 12 * (half.lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    for position in rows[wrong | (seconds > 86400)][:1]:
        raise CellError(position, "has a time of day that does not exist. Correct it.")
    return seconds


def _field(match: re.Match[str], digits: np.ndarray, name: str) -> np.ndarray:
    return number_at(digits, match.span(name) if name in match.re.groupindex else (0, 0))


def parse_times_of_day(cells: np.ndarray) -> np.ndarray:
    """Seconds from midnight. An interval gives its start."""
    seconds = np.zeros(len(cells), dtype=np.int64)
    for shape, rows in by_shape(cells):
        if not (match := _TIME_OF_DAY.fullmatch(shape)):
            raise CellError(rows[0], "is not a time of day. Write it like 18:00.")
        seconds[rows] = _seconds(match, digits_of(cells[rows]), rows)
    return seconds


def parse_dates(cells: np.ndarray, date_order: str | None) -> Stamps:
    """An interval gives its start, and a month its first day."""
    fields = {name: np.zeros(len(cells), dtype=np.int64) for name in (*_FIELDS, "seconds")}
    offsets = np.full(len(cells), np.nan)
    is_open = np.zeros(len(cells), dtype=bool)
    has_numeric_offsets = has_short_years = False
    shapes = list(by_shape(cells))
    months = settled_months(match.groupdict().get("name", "") for shape, _ in shapes if (match := _match(shape)))
    for shape, rows in shapes:
        if not (match := _match(shape)):
            raise CellError(rows[0], "is not a date. Write it like 2027-01-31 or 2027-01-31 18:00.")
        parts = match.groupdict()
        digits = digits_of(cells[rows])
        for name in parts.keys() & _FIELDS:
            fields[name][rows] = _field(match, digits, name)
        fields["seconds"][rows] = _seconds(match, digits, rows)
        is_open[rows] = "first" in parts
        is_short = len(parts.get("year") or parts["last"]) == 2
        has_short_years |= is_short
        if "name" in parts:
            if parts["name"] not in months:
                raise CellError(rows[0], "names another month in another language. Write it like 2027-01-31.")
            fields["month"][rows] = months[parts["name"]]
        if not parts.keys() & {"day", "first"}:
            fields["day"][rows] = 1
            if is_short and len(set(cells[rows])) > 2 and len({cell[:3] for cell in cells}) < 12:
                raise CellError(rows[0], "may be a month or a day without a year. Write the year in full.")
        if parts.get("sign"):
            size = 3600 * _field(match, digits, "zone_hour") + 60 * _field(match, digits, "zone_minute")
            if not parts["zone"] and parts["sign"] == "-" and _is_interval(fields["seconds"][rows], size):
                continue
            offsets[rows] = size if parts["sign"] == "+" else -size
            has_numeric_offsets = True
        elif parts.get("zone"):
            offsets[rows] = 3600 * _ZONE_HOURS[parts["zone"].lower()]

    days = _settle_order(fields, is_open, date_order)
    notes = (f"Read years of two digits as 1969 to 2068, so {cells[0]!r} is {days[0]}.",) if has_short_years else ()
    # Zone names on a few rows only mark a clock change, which the order of the rows shows too.
    for position in np.flatnonzero(np.isnan(offsets))[: int(has_numeric_offsets)]:
        raise CellError(position, "has no offset from UTC, but other rows have one. Write all times in one way.")
    wall = days.astype("datetime64[s]") + fields["seconds"]
    return Stamps(wall, None if np.isnan(offsets).any() else offsets.astype(np.int64), notes)


def _is_interval(start: np.ndarray, end: np.ndarray) -> bool:
    """Whether 04:00-05:00 is an hour rather than a time in New York: an offset does not follow the clock."""
    return len(np.unique(end)) > 1 and len(np.unique((end - start) % 86400)) == 1


def _days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """NaT where there is no such day."""
    year = np.where(year < 100, (year + 31) % 100 + 1969, year)
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    exists = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months) & (year > 1800) & (year < 2200)
    return np.where(exists, days, np.datetime64("NaT", "D"))


def _settle_order(fields: dict[str, np.ndarray], is_open: np.ndarray, date_order: str | None) -> np.ndarray:
    orders = [date_order] if date_order else ["dmy", "mdy"] if is_open.any() else ["ymd"]
    if not date_order and is_open.any() and fields["last"].max() < 100:
        # Of the two ends of 24/01/15, the year is the one that changes less often.
        first, last = (np.count_nonzero(np.diff(fields[end][is_open])) for end in ("first", "last"))
        orders = ["ymd", "mdy"] if first < last else [*orders, "ymd"] if first == last else orders
    readings = {
        order: _days(
            *(np.where(is_open, fields[a], fields[b]) for a, b in zip(_ORDERS[order], _FIELDS[:3], strict=True))
        )
        for order in orders
    }
    valid = {order: days for order, days in readings.items() if not np.isnat(days).any()}
    if not valid:
        order = min(readings, key=lambda order: np.isnat(readings[order]).sum())
        read_as = f" in the order {order!r}. Correct it, or pass date_order" if is_open.any() else ". Correct it"
        raise CellError(int(np.isnat(readings[order]).argmax()), f"is not a date that exists{read_as}.")
    (order, days), *others = valid.items()
    for other, other_days in others:
        for position in np.flatnonzero(days != other_days)[:1]:
            raise CellError(
                position,
                f"may be {days[position]} or {other_days[position]}. Pass date_order={order!r} or {other!r}.",
            )
    return days
