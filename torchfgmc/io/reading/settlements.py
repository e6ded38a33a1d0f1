"""A history of forward curves, as a table of trade dates by contracts."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchfgmc.calendars.labels import needs_today
from torchfgmc.calendars.months import in_english
from torchfgmc.io.reading.deliveries import (
    date_columns,
    days_in,
    delivery_columns,
    is_delivery,
    is_label,
    label_of,
    period_of,
    periods_in,
    trade_date_columns,
)
from torchfgmc.io.reading.nearby import by_contract, nearby_numbers
from torchfgmc.io.reading.numbers import is_number
from torchfgmc.io.reading.table import FilePath, TextTable, counted, listing, naming

_MOST_CELLS = 5 * 10**7


def read_settlements(
    path: FilePath,
    column: str | None = None,
    where: Mapping[str, Any] | None = None,
    *,
    expiries: Any = None,
    delivery: str | list[str] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Futures prices with a row for each trade date and a column for each contract, NaN where there is no quote.

    The file has a row for each date and contract, or a column for each contract (Jan-27, NGF27), or one for each
    nearby month (NG01, M+2). The result's columns are labels such as '2027-01', and ``attrs["notes"]`` lists what was
    dropped or assumed.

    Args:
        path, column, where, date_order, decimal, missing, sheet, encoding: As for ``read_prices``.
        expiries: For columns by nearby, the last trading days: a list of them, or a file that may also give each
            contract's delivery. By default the rolls are found from the prices.
        delivery: As for ``read_forward_curve``.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "futures.csv")
    >>> _ = path.write_text("Date,M1,M2\\n2026-11-25,30,32\\n2026-11-26,32.5,31\\n")
    >>> read_settlements(path, expiries=["2026-11-25", "2026-12-29"])["2027-01"].tolist()
    [32.0, 32.5]
    >>> folder.cleanup()
    """
    with naming(path):
        table = TextTable.of_file(path, is_delivery, sheet, encoding, date_order)
        table.select(where)
        dated = date_columns(table)
        if len(dated) == 1 and not table.columns_of(is_label) and not delivery:
            wide = _wide(table, dated[0], decimal, missing)
        else:
            wide = _long(table, dated, column, delivery, decimal, missing)
    wide.attrs["notes"] = table.notes
    return as_settlements(wide, expiries)


def _wide(table: TextTable, dates: int, decimal: str | None, missing: Sequence[str | float]) -> pd.DataFrame:
    columns = [i for i in table.columns_of(is_number) if i not in [dates, *table.filtered]]
    known = len(table.notes)
    prices = {table.names[i]: table.prices(i, decimal, missing) for i in columns}
    table.notes[known:] = [note for note in table.notes[known:] if "with no price" not in note]  # as is usual here
    return pd.DataFrame(prices, pd.DatetimeIndex(days_in(table, dates)))


def _long(
    table: TextTable,
    dated: list[int],
    column: str | None,
    delivery: str | list[str] | None,
    decimal: str | None,
    missing: Sequence[str | float],
) -> pd.DataFrame:
    named = trade_date_columns(table, dated)
    traded = named if len(named) == 1 else [i for i in named if table.names[i].lower() in ("date", "datum", "day")]
    if len(traded) != 1:
        raise ValueError(f"It is unclear which of {table.listing(dated)} has the trade dates. Name it 'Trade date'.")
    columns = delivery_columns(table, delivery, [i for i in dated if i not in traded])
    chosen = table.price_column(column, [*columns, *dated])
    days = days_in(table, traded[0])
    prices = table.prices(chosen, decimal, missing)
    if relative := [cell for cell in pd.unique(table.cells(columns[0])) if needs_today(cell)]:
        raise ValueError(f"{listing(relative, 3)} is another period on each date. Write its dates, or drop its rows.")
    periods = periods_in(table, columns, days[0])
    labels = {period: label_of(*period) for period in set(periods)}
    rows = pd.DataFrame({"date": pd.DatetimeIndex(days), "label": [labels[one] for one in periods], "price": prices})
    rows = rows.dropna().drop_duplicates()
    if len(clash := rows[rows.duplicated(["date", "label"], keep=False)].sort_values(["date", "label"])):
        first, second = clash.index[:2]
        choice = table.suggest_where(np.array([first, second]), [*columns, chosen])
        raise ValueError(
            f"{clash['label'].iloc[0]} has different prices on {days[first]}, on lines {table.line(first)} and "
            f"{table.line(second)}. " + (f"Pass {choice}." if choice else "Keep one.")
        )
    if (size := rows["date"].nunique() * len(labels)) > _MOST_CELLS:
        raise ValueError(f"The dates times the contracts are {size:,}, and the limit is {_MOST_CELLS:,}. Give fewer.")
    return rows.pivot(index="date", columns="label", values="price")


def as_settlements(frame: pd.DataFrame, expiries: Any = None) -> pd.DataFrame:
    """What ``read_settlements`` gives, from a table by trade date with a column for each contract or nearby."""
    if not isinstance(frame, pd.DataFrame) or not isinstance(frame.index, pd.DatetimeIndex) or frame.index.hasnans:
        raise ValueError(
            f"settlements must be a DataFrame with trade dates as its index, but got {frame!r:.60}. For a row a quote, "
            "use its pivot(index=DATE, columns=CONTRACT, values=PRICE), or read the file with read_settlements."
        )
    notes = list(frame.attrs.get("notes", []))
    if others := [name for name, kind in frame.dtypes.items() if kind.kind not in "fiu"]:
        raise ValueError(f"The settlements under {listing(others, 5)} are not numbers. Drop those columns.")
    frame = frame.astype(float).set_axis(frame.index.tz_localize(None).normalize()).sort_index().dropna(how="all")
    frame = frame[~frame.copy().reset_index(names="trade date").duplicated().to_numpy()]
    if frame.index.has_duplicates or frame.empty or np.isinf(frame).any(axis=None):
        day = frame.index[frame.index.duplicated() | np.isinf(frame).any(axis=1)]
        cause = f"{day[0].date()} has two rows, or an infinite price" if len(day) else "there are none"
        raise ValueError(f"The settlements need one row of prices for each trade date, but {cause}. Correct that.")
    labels = in_english(name for name in frame.columns if isinstance(name, str))
    periods = [_period_of_column(labels.get(name, name)) for name in frame.columns]
    numbers = nearby_numbers(list(frame.columns))
    if all(periods) and not (numbers and _outlive(frame, periods)):
        frame = frame.set_axis([label_of(*period) for period in periods if period], axis=1)
    elif numbers:
        frame = by_contract(frame.set_axis(numbers, axis=1).sort_index(axis=1), expiries, notes)
    else:
        unknown = [name for name, period in zip(frame.columns, periods, strict=True) if not period]
        raise ValueError(
            f"The columns must all be contracts, such as Jan-27, or all nearby months, such as M1, but have "
            f"{listing(unknown, 5)}. Rename or drop them. If each row is one quote, pass delivery with the column of "
            "contracts."
        )
    if frame.columns.has_duplicates:
        raise ValueError(f"There are two columns for {frame.columns[frame.columns.duplicated()][0]}. Keep one.")
    if zeros := int((frame == 0).to_numpy().sum()):
        notes.append(f"Took {counted(zeros, 'price')} of exactly 0 as missing.")
    frame = frame.mask(frame == 0).dropna(axis=1, how="all")
    frame = frame[sorted(frame.columns, key=lambda label: period_of(label) or ())].rename_axis(index=None, columns=None)
    frame.attrs = {"notes": notes}
    return frame


def _outlive(frame: pd.DataFrame, periods: list[Any]) -> bool:
    """Whether a column has prices long after its delivery, so that NG01 is no contract for February 2001."""
    last_quotes = frame.apply(pd.Series.last_valid_index)
    return bool((last_quotes - pd.DatetimeIndex([end for _, end in periods]) > pd.Timedelta(days=45)).any())


def _period_of_column(name: Any) -> tuple[datetime.date, datetime.date] | None:
    """A label, a pandas period, or the first day of a month."""
    if isinstance(name, pd.Period):
        return name.start_time.date(), (name + 1).start_time.date()
    if isinstance(name, datetime.date):
        name = f"{name:%Y-%m-%d}"
    name = str(name)
    return None if needs_today(name) else period_of(name[:7] if len(name) == 10 and name[7:] == "-01" else name)
