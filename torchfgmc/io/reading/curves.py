"""A forward curve from a file of quotes."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from torchfgmc.calendars.dates import Time, as_day
from torchfgmc.calendars.labels import Period, delivery_period
from torchfgmc.io.reading.deliveries import (
    date_columns,
    delivery_columns,
    is_delivery,
    label_of,
    period_of,
    periods_in,
    valuation_date_in,
)
from torchfgmc.io.reading.table import FilePath, TextTable, counted, listing, naming
from torchfgmc.market.curves import ForwardCurve, QuotedCurve
from torchfgmc.market.curves.bootstrap import MOST_QUOTES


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
    """The step curve that reprices the quotes in a file. A warning lists what was dropped or assumed.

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
        table = TextTable.of_file(path, is_delivery, sheet, encoding, date_order)
        table.select(where)
        dated = date_columns(table)
        columns = delivery_columns(table, delivery, dated)
        today = valuation_date_in(table, valuation_date, [i for i in dated if i not in columns])
        chosen = table.price_column(column, [*columns, *dated])
        prices = table.prices(chosen, decimal, missing)
        quotes = _quotes(table, columns, prices, as_day(today, "valuation_date"), chosen)
        periods = [delivery_period(label, as_day(today, "valuation_date")) for label in quotes]
        # Weekends and working weeks never touch, but a gap between months is a missing quote.
        curve = QuotedCurve(
            quotes, today, tolerance, allow_gaps=all(1 < (end - start).days < 7 for start, end in periods)
        )
    if table.notes:
        warnings.warn(f"{path}: {' '.join(table.notes)}", stacklevel=2)
    return curve


def _quotes(
    table: TextTable, columns: list[int], prices: np.ndarray, today: datetime.date, used: int
) -> dict[str, float]:
    first: dict[Period, int] = {}
    quotes, expired = {}, []
    cells = table.cells(columns[0])
    periods = periods_in(table, columns, today)
    for position in np.flatnonzero(~np.isnan(prices)).tolist():
        period = periods[position]
        label = cells[position] if period_of(cells[position], today) == period else label_of(*period)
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
