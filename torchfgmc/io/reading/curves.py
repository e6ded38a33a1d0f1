"""A forward curve from a file of quotes."""

import datetime
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchfgmc.calendars.dates import Time, as_day
from torchfgmc.calendars.labels import Period, delivery_period
from torchfgmc.io.reading.shapes import CellError
from torchfgmc.io.reading.stamps import is_date, parse_dates
from torchfgmc.io.reading.table import FilePath, Table, counted, listing, naming
from torchfgmc.io.reading.times import names_end, words
from torchfgmc.market.curves import ForwardCurve, QuotedCurve
from torchfgmc.market.curves.bootstrap import MOST_QUOTES

_TRADED = re.compile(r"trad|time ?stamp|as ?of|valuation|settle|business|quote|handel|curve|report|update")
_EXPIRY = re.compile(r"expir|last trad|first trad|notice|verfall")
_DAY = datetime.timedelta(days=1)
_ANY_DAY = datetime.date(2026, 1, 1)  # to tell a label such as BOM from other text, before today is known


def read_forward_curve(
    path: FilePath,
    column: str | None = None,
    where: Mapping[str, Any] | None = None,
    valuation_date: Time | None = None,
    *,
    delivery: str | list[str] | None = None,
    tolerance: float = 0.02,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> ForwardCurve:
    """The step curve that reprices the quotes in a CSV or xlsx file. A warning lists what was dropped or assumed.

    A row gives its delivery by a label such as Jan-27, Q1 2027, Cal-28 or NGF27, by a first and a last date, or by one
    date, from which its price holds until the next.

    Args:
        path, column, where, date_order, decimal, missing, sheet, encoding: As for ``read_prices``.
        valuation_date: Today. By default it is the file's trade date.
        delivery: The column of labels or dates, or the columns of first and last dates.
        tolerance: How far a quote may be from the shorter ones that cover it.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "quotes.csv")
    >>> _ = path.write_text("Contract,Settlement\\nJan-27,90\\nFeb-27,84.5\\n")
    >>> round(read_forward_curve(path, valuation_date="2026-12-15")("2027-02-10").item(), 10)
    84.5
    >>> folder.cleanup()
    """
    with naming(path):
        table = Table(path, _is_delivery, sheet, encoding, date_order)
        table.select(where)
        dated = table.columns_of(lambda cell: is_date(cell) and not _period(cell))
        columns = _delivery_columns(table, delivery, dated)
        today = _valuation_date(table, valuation_date, [i for i in dated if i not in columns])
        chosen = table.price_column(column, [*columns, *dated])
        prices = table.prices(chosen, decimal, missing)
        quotes = _quotes(table, columns, prices, as_day(today, "valuation_date"), chosen)
        curve = QuotedCurve(quotes, today, tolerance)
    if table.notes:
        warnings.warn(f"{path}: {' '.join(table.notes)}", stacklevel=2)
    return curve


@lru_cache(maxsize=4096)
def _period(label: str, today: datetime.date = _ANY_DAY) -> Period | None:
    try:
        return delivery_period(label, today)
    except ValueError:
        return None


def _is_label(cell: str) -> bool:
    return not re.fullmatch(r"\d+\.\d+", cell) and bool(_period(cell))  # 3.2027 is a price


def _is_delivery(cell: str) -> bool:
    return is_date(cell) or _is_label(cell)


def _delivery_columns(table: Table, delivery: str | list[str] | None, dated: list[int]) -> list[int]:
    if delivery:
        names = [delivery] if isinstance(delivery, str) else delivery
        if len(names) > 2:
            raise ValueError(f"delivery must name one column or two, but got {delivery!r}.")
        return [table.find(name, "delivery") for name in names]
    dates = [i for i in dated if not any(kind.search(words(table.names[i])) for kind in (_TRADED, _EXPIRY))]
    ends = [i for i in dates if names_end(table.names[i])]
    starts = [i for i in dates if i not in ends]
    if len(starts) > 1:
        starts = [i for i in starts if len(set(table.cells(i))) > 1] or starts
    if len(starts) == len(ends) == 1:
        return starts + ends
    labelled = table.columns_of(_is_label)
    if labelled and len({tuple(map(_period, table.cells(i))) for i in labelled}) == 1:
        return labelled[:1]
    if not labelled and len(starts) == 1 and not ends:
        return starts
    raise ValueError(
        f"It is unclear which of {table.listing(range(len(table.names)))} gives the delivery. Pass delivery with the "
        "column of contracts or first days, or with a list of the columns of first and last days."
    )


def _valuation_date(table: Table, given: Time | None, dated: list[int]) -> Time:
    """Also keeps only that date's rows, where the file has a curve for each trade date."""
    dated = [i for i in dated if not _EXPIRY.search(words(table.names[i])) and not names_end(table.names[i])]
    traded = [i for i in dated if _TRADED.search(words(table.names[i]))] or dated
    if len(traded) != 1:
        if given is None:
            raise ValueError("The file has no single column of trade dates. Pass valuation_date, such as '2026-12-15'.")
        return given
    days, name = _days(table, traded[0]), table.names[traded[0]]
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


def _days(table: Table, column: int) -> list[datetime.date]:
    with table.reading(column) as cells:
        stamps = parse_dates(cells, table.date_order)
    table.notes.extend(stamps.notes)
    return stamps.wall.astype("datetime64[D]").tolist()


def _delivery_days(table: Table, column: int, is_end: bool = False) -> list[datetime.date]:
    with table.reading(column) as cells:
        wall = parse_dates(cells, table.date_order).wall
        # A gas day starts at 06:00, but 23:00 is most likely the next day's midnight in another zone.
        seconds = (wall - wall.astype("datetime64[D]")).astype(np.int64)
        for position in np.flatnonzero((seconds > 10 * 3600) & ~(is_end & (seconds >= 86340)))[:1]:
            raise CellError(position, "does not start a day. Give whole days of delivery in local time.")
    return _days(table, column)


def _periods(table: Table, columns: list[int], today: datetime.date) -> list[Period]:
    with table.reading(columns[0]) as cells:
        if len(columns) == 1 and any(map(_period, cells)):
            for position in [i for i, cell in enumerate(cells) if not _period(cell)][:1]:
                raise CellError(position, "is not a delivery period. Write it like Jan-27, Q1 2027 or Cal-28.")
            return [delivery_period(cell, today) for cell in cells]
    starts = _delivery_days(table, columns[0])
    ends = _ends(table, columns[1], starts) if columns[1:] else _implied_ends(table, columns[0], starts)
    return list(zip(starts, ends, strict=True))


def _ends(table: Table, column: int, starts: list[datetime.date]) -> list[datetime.date]:
    """The day after delivery. Files give either that or the last day, and the way that periods meet shows which."""
    ends = _delivery_days(table, column, is_end=True)
    edges = set(starts)
    after, last = (sum(end + shift in edges or (end + shift).day == 1 for end in ends) for shift in (0 * _DAY, _DAY))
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


def _implied_ends(table: Table, column: int, starts: list[datetime.date]) -> list[datetime.date]:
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


def _label(start: datetime.date, end: datetime.date) -> str:
    labels = (f"{start:%Y-%m}", f"Q{(start.month + 2) // 3} {start.year}", f"Cal {start.year}")
    return next((label for label in labels if _period(label) == (start, end)), f"{start} to {end - _DAY}")


def _quotes(table: Table, columns: list[int], prices: np.ndarray, today: datetime.date, used: int) -> dict[str, float]:
    first: dict[Period, int] = {}
    quotes, expired = {}, []
    cells, periods = table.cells(columns[0]), _periods(table, columns, today)
    for position in np.flatnonzero(~np.isnan(prices)).tolist():
        period = periods[position]
        label = cells[position] if _period(cells[position], today) == period else _label(*period)
        earlier = first.setdefault(period, position)
        if prices[earlier] != prices[position]:
            where = table.suggest_where(np.array([earlier, position]), [*columns, used])
            raise ValueError(
                f"{label} has different prices, on lines {table.line(earlier)} and {table.line(position)}. "
                + (f"Pass {where}." if where else "Keep one: a curve from a file has at most a price a day.")
            )
        if period[1] <= today:
            expired.append(label)
        elif earlier == position:
            quotes[label] = float(prices[position])
    if not quotes:
        raise ValueError(f"Every contract was delivered before {today}. Pass an earlier valuation_date.")
    if len(quotes) > MOST_QUOTES:
        raise ValueError(f"There are {len(quotes):,} quotes, and the limit is {MOST_QUOTES:,}. Use longer periods.")
    if expired:
        table.notes.append(
            f"Dropped {counted(len(expired), 'contract')} delivered before {today}: {listing(expired, 5)}."
        )
    return quotes
