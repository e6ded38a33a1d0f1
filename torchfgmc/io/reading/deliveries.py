"""The columns of a table that say when a contract is traded, and when it delivers."""

import datetime
import re
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd

from torchfgmc.calendars.dates import Time, as_day
from torchfgmc.calendars.labels import Period, delivery_period
from torchfgmc.calendars.months import in_english, months_in_label
from torchfgmc.io.reading.headers import names_end, words
from torchfgmc.io.reading.shapes import CellError
from torchfgmc.io.reading.stamps import is_date, parse_dates
from torchfgmc.io.reading.table import TextTable

_TRADED = re.compile(r"trad|time ?stamp|as ?of|valuation|settle|business|quote|handel|curve|report|update")
EXPIRY = re.compile(r"expir|last.?trad|first.?trad|notice|verfall")
_DAY = datetime.timedelta(days=1)
_EXCEL_ORIGIN = datetime.date(1899, 12, 30)
_ANY_DAY = datetime.date(2026, 1, 1)  # to tell a label such as BOM from other text, before today is known


@lru_cache(maxsize=4096)
def period_of(label: str, today: datetime.date = _ANY_DAY) -> Period | None:
    try:
        return delivery_period(label, today)
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def is_label(cell: str) -> bool:
    if re.fullmatch(r"\d+\.\d+", cell):  # 3.2027 is a price
        return False
    return bool(period_of(cell) or months_in_label(cell))  # even a month that its language has yet to settle


def is_delivery(cell: str) -> bool:
    return is_date(cell) or is_label(cell)


def delivery_columns(table: TextTable, delivery: str | list[str] | None, dated: list[int]) -> list[int]:
    if delivery:
        names = [delivery] if isinstance(delivery, str) else delivery
        if len(names) > 2:
            raise ValueError(f"delivery must name one column or two, but got {delivery!r}.")
        return [table.find(name, "delivery") for name in names]
    dates = [i for i in dated if not any(kind.search(words(table.names[i])) for kind in (_TRADED, EXPIRY))]
    ends = [i for i in dates if names_end(table.names[i])]
    starts = [i for i in dates if i not in ends]
    if len(starts) > 1:
        starts = [i for i in starts if len(set(table.cells(i))) > 1] or starts
    if len(starts) == len(ends) == 1:
        return starts + ends
    labelled = table.columns_of(is_label)
    if labelled and len({tuple(map(period_of, table.cells(i))) for i in labelled}) == 1:
        return labelled[:1]
    if not labelled and len(starts) == 1 and not ends:
        return starts
    raise ValueError(
        f"It is unclear which of {table.listing(range(len(table.names)))} gives the delivery. Pass delivery with the "
        "column of contracts or first days, or with a list of the columns of first and last days."
    )


def date_columns(table: TextTable) -> list[int]:
    """Excel's serial numbers count under a header that speaks of a date."""
    dated = table.columns_of(lambda cell: is_date(cell) and not is_label(cell))
    serials = table.columns_of(_is_serial)
    return dated + [i for i in serials if re.search("date|datum|day|time|expir", words(table.names[i]))]


def _is_serial(cell: str) -> bool:
    return bool(re.fullmatch(r"[2-6]\d{4}([.,]0*)?", cell))


def trade_date_columns(table: TextTable, dated: list[int]) -> list[int]:
    """Those of ``dated`` that may be the trade date's."""
    dated = [i for i in dated if not EXPIRY.search(words(table.names[i])) and not names_end(table.names[i])]
    return [i for i in dated if _TRADED.search(words(table.names[i]))] or dated


def valuation_date_in(table: TextTable, given: Time | None, dated: list[int]) -> Time:
    """Also keeps only that date's rows, where the file has a curve for each trade date."""
    traded = trade_date_columns(table, dated)
    if len(traded) != 1:
        if given is None:
            raise ValueError("The file has no single column of trade dates. Pass valuation_date, such as '2026-12-15'.")
        return given
    days = days_in(table, traded[0])
    name = table.names[traded[0]]
    if len(set(days)) == 1:
        return days[0] if given is None else given
    chosen = np.array(days) == (None if given is None else as_day(given, "valuation_date"))
    if given is None or not chosen.any():
        raise ValueError(
            f"{name!r} has {len(set(days)):,} trade dates, from {min(days)} to {max(days)}. "
            f"Pass one of them, as in valuation_date='{max(days)}'."
        )
    table.rows = table.rows[chosen]
    return given


def days_in(table: TextTable, column: int) -> list[datetime.date]:
    with table.reading(column) as cells:
        if all(map(_is_serial, pd.unique(cells))):
            return [_EXCEL_ORIGIN + int(cell[:5]) * _DAY for cell in cells]
        stamps = parse_dates(cells, table.date_order)
    table.notes.extend(stamps.notes)
    return stamps.wall.astype("datetime64[D]").tolist()


def _delivery_days(table: TextTable, column: int, is_end: bool = False) -> list[datetime.date]:
    with table.reading(column) as cells:
        if all(map(_is_serial, pd.unique(cells))):
            return days_in(table, column)
        wall = parse_dates(cells, table.date_order).wall
        # A gas day starts at 06:00, but 23:00 is most likely the next day's midnight in another zone.
        seconds = (wall - wall.astype("datetime64[D]")).astype(np.int64)
        for position in np.flatnonzero((seconds > 10 * 3600) & ~(is_end & (seconds >= 86340)))[:1]:
            raise CellError(position, "does not start a day. Give whole days of delivery in local time.")
    return days_in(table, column)


def periods_in(table: TextTable, columns: list[int], today: datetime.date) -> list[Period]:
    with table.reading(columns[0]) as cells:
        if len(columns) == 1 and any(period_of(cell) or is_label(cell) for cell in cells):
            labels = in_english(pd.unique(cells))
            for position in [i for i, cell in enumerate(cells) if not period_of(labels[cell])][:1]:
                raise CellError(position, "is not a delivery period. Write it like Jan-27, Q1 2027 or Cal-28.")
            periods = {cell: delivery_period(label, today) for cell, label in labels.items()}
            return [periods[cell] for cell in cells]
    starts = _delivery_days(table, columns[0])
    ends = _ends(table, columns[1], starts) if columns[1:] else _implied_ends(table, columns[0], starts)
    return list(zip(starts, ends, strict=True))


def _ends(table: TextTable, column: int, starts: list[datetime.date]) -> list[datetime.date]:
    """The day after delivery. Files give either that or the last day, and the way that periods meet shows which."""
    ends = _delivery_days(table, column, is_end=True)
    edges = set(starts)
    after, last = (sum(end + shift in edges or (end + shift).day == 1 for end in ends) for shift in (0 * _DAY, _DAY))
    if last == after:  # weeks and weekends run up to a Monday
        weekly = [end for start, end in zip(starts, ends, strict=True) if start.weekday() in (0, 5)]
        after, last = (sum(end.weekday() == day for end in weekly) for day in (0, 6))
    is_last = last > after or any(start == end for start, end in zip(starts, ends, strict=True))
    with table.reading(column):
        if (
            not is_last
            and last == after
            and any((end - start).days > 1 for start, end in zip(starts, ends, strict=True))
        ):
            raise CellError(0, "may be the last day of delivery or the day after. Use labels like Jan-27 instead.")
        for position in [i for i, end in enumerate(ends) if end < starts[i]][:1]:
            raise CellError(position, "is before the start of delivery. Correct it.")
    return [end + is_last * _DAY for end in ends]


def _implied_ends(table: TextTable, column: int, starts: list[datetime.date]) -> list[datetime.date]:
    """Each price holds until the next date, and the last for as long as the one before."""
    days = sorted(set(starts))
    steps = {(later - day).days for day, later in pairwise(days)}
    if all(day.day == 1 for day in days):
        months = 12 * (days[-1].year - days[-2].year) + days[-1].month - days[-2].month if steps else 1
        end = (pd.Timestamp(days[-1]) + pd.DateOffset(months=months)).date()
    elif steps and max(steps) <= 7:
        end = days[-1] + min(steps) * _DAY
    else:  # expiries, ends of months, or Jan-27 that a spreadsheet has turned into 27 January
        raise ValueError(
            f"The dates under {table.names[column]!r} are not the first days of months, weeks or days of delivery. "
            "Write labels like Jan-27, or add a column of last days."
        )
    if steps and max(steps) > max(31, 1.2 * min(steps)):
        table.notes.append(
            f"The dates are uneven. Took each price to hold until the next date, and the last until {end}."
        )
    following = dict(zip(days, [*days[1:], end], strict=True))
    return [following[start] for start in starts]


def label_of(start: datetime.date, end: datetime.date) -> str:
    labels = (f"{start:%Y-%m}", f"Q{(start.month + 2) // 3} {start.year}", f"Cal {start.year}")
    return next((label for label in labels if period_of(label) == (start, end)), f"{start} to {end - _DAY}")
