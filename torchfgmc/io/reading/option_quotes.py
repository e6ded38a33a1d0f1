"""A day's European option quotes from a file."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_keys
from torchfgmc.calendars.dates import Time, as_day
from torchfgmc.io.reading.deliveries import (
    EXPIRY,
    date_columns,
    days_in,
    is_label,
    label_of,
    periods_in,
    valuation_date_in,
)
from torchfgmc.io.reading.headers import words
from torchfgmc.io.reading.numbers import is_number
from torchfgmc.io.reading.shapes import CellError
from torchfgmc.io.reading.stamps import is_date
from torchfgmc.io.reading.table import FilePath, TextTable, naming

_KINDS = {"c": "call", "call": "call", "calls": "call", "p": "put", "put": "put", "puts": "put"}
# In the order in which a header is tried, so that 'Strike price' is no premium.
_NUMBERS = {
    "strike": r"strike|exercise|basispreis|^k$",
    "forward": r"underl|forward|future|^f$",
    "volatility": r"volatil|\bvol\b|\biv\b|implied",
    "price": r"settle|premium|price|preis|\bmid\b",
}
_ROLES = [*_NUMBERS, "expiry", "kind", "contract"]


def read_option_quotes(
    path: FilePath,
    where: Mapping[str, Any] | None = None,
    valuation_date: Time | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] = (),
    sheet: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """A row a quote, with its ``expiry``, ``strike`` and ``forward``, and a ``price`` or a ``volatility``.

    Prices come with a ``kind``, 'call' or 'put'. There is a ``contract`` if the file labels the futures. ``attrs`` has
    the ``valuation_date``, and ``notes`` on what was dropped or assumed.

    Args:
        path, where, date_order, decimal, missing, sheet, encoding: As for ``read_prices``.
        valuation_date: Today. By default it is the file's trade date.
        columns: The file's header for any of those names that is not found, as in ``{"price": "Last"}``.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "options.csv")
    >>> _ = path.write_text("Contract,Expiry,Type,Strike,Future,Settle\\nMar-27,2027-02-23,C,32,30.5,1.8\\n")
    >>> read_option_quotes(path, valuation_date="2026-12-15")[["contract", "kind", "price"]].values.tolist()
    [['2027-03', 'call', 1.8]]
    >>> folder.cleanup()
    """
    check_keys("columns", columns or {}, _ROLES)
    with naming(path):
        table = TextTable.of_file(path, is_date, sheet, encoding, date_order)
        table.select(where)
        roles = _roles(table, columns or {})
        today = valuation_date_in(table, valuation_date, [i for i in date_columns(table) if i not in roles.values()])
        quotes = pd.DataFrame({"expiry": pd.DatetimeIndex(days_in(table, roles["expiry"]))})
        for role in (role for role in _NUMBERS if role in roles):
            quotes[role] = table.prices(roles[role], decimal, missing)
        if "kind" in roles:
            with table.reading(roles["kind"]) as cells:
                for position in [i for i, cell in enumerate(cells) if cell.lower() not in _KINDS][:1]:
                    raise CellError(position, "is neither a call nor a put. Write one of those.")
            quotes["kind"] = [_KINDS[cell.lower()] for cell in cells]
        if "contract" in roles:
            periods = periods_in(table, [roles["contract"]], as_day(today, "valuation_date"))
            quotes["contract"] = [label_of(*period) for period in periods]
    if "volatility" in quotes and np.nanmedian(quotes["volatility"]) > 5:
        quotes["volatility"] /= 100
        table.notes.append("Took the volatilities to be in per cent.")
    quotes = quotes.dropna().reset_index(drop=True)
    quotes.attrs = {"valuation_date": as_day(today, "valuation_date").isoformat(), "notes": table.notes}
    return quotes


def _roles(table: TextTable, named: Mapping[str, str]) -> dict[str, int]:
    roles = {role: table.find(name, "columns") for role, name in named.items()}

    def choose(role: str, candidates: list[int], pattern: str = "") -> None:
        found = [i for i in candidates if i not in roles.values() and re.search(pattern, words(table.names[i]))]
        if role in roles or not found:
            return
        if len({tuple(table.cells(i)) for i in found}) > 1:
            raise ValueError(f"The {role} may be under {table.listing(found)}. Pass columns={{'{role}': 'NAME'}}.")
        roles[role] = found[0]

    choose("expiry", date_columns(table), EXPIRY.pattern + "|maturity")
    choose("kind", table.columns_of(lambda cell: cell.lower() in _KINDS))
    choose("contract", table.columns_of(is_label))
    for role, pattern in _NUMBERS.items():
        choose(role, table.columns_of(is_number), pattern)
    if {"price", "volatility"} <= roles.keys():  # a premium is what was quoted, unless the user says otherwise
        del roles["price" if "volatility" in named or "kind" not in roles else "volatility"]
    needed = ["expiry", "strike", "forward", *([] if "volatility" in roles else ["price", "kind"])]
    for role in (role for role in needed if role not in roles):
        raise ValueError(
            f"None of {table.listing(range(len(table.names)))} seems to have the {role}. Add it, or pass "
            f"columns={{'{role}': 'NAME'}}."
        )
    return roles
