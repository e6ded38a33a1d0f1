"""One history from several files or sheets."""

import glob
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import pandas as pd

from torchfgmc.io.reading.containers import Page
from torchfgmc.io.reading.headers import plain
from torchfgmc.io.reading.table import FilePath, counted, listing, several_sheets

_MOST_NOTES = 8


def files_of(path: Any) -> list[FilePath]:
    """From a file, a list of them, or a pattern."""
    given = list(path) if isinstance(path, list | tuple) else [path]
    if not given or not all(isinstance(one, str | os.PathLike) for one in given):
        raise ValueError(f"path must be a file, a pattern or a list of files, but got {path!r:.80}.")
    return [
        file for one in given for file in ([one] if os.path.exists(one) else sorted(glob.glob(os.fspath(one))) or [one])
    ]


def in_one_date_order(read: Callable[[str | None], list[pd.Series]], order: str | None) -> list[pd.Series]:
    """Dates that one part leaves open may be settled by another."""
    try:
        return read(order)
    except ValueError as error:
        readings = []
        for candidate in ("dmy", "mdy") if "Pass date_order=" in str(error) else ():
            with suppress(ValueError):
                readings.append(read(candidate))
        if len(readings) != 1:
            raise
    return readings[0]


def joined(
    pages: Sequence[tuple[FilePath, Page]], parts: Sequence[pd.Series], repeated: str | None, are_named: bool
) -> pd.Series:
    """Sheets that nobody named are one history only if they have the same header, and follow one another."""
    names = [f"{os.fspath(file)} {page.name}".strip() for file, page in pages]
    headers = list({plain(part.name): part.name for part in parts[::-1]}.values())[::-1]
    in_order = sorted(parts, key=lambda part: part.index[0].value)
    if len({part.index.tz is None for part in parts}) > 1:
        raise ValueError(f"Only some of {listing(names, 5)} give their time zone. Pass timezone.")
    if len({file for file, _ in pages}) == 1 and not are_named:
        overlaps = any(later.index[0] <= earlier.index[-1] for earlier, later in pairwise(in_order))
        if len(headers) > 1 or (overlaps and pages[0][1].is_sheet):
            raise ValueError(f"{os.fspath(pages[0][0])}: {several_sheets([page for _, page in pages])}")
    zone = parts[0].index.tz
    # A local time that is doubled within one part is two times.
    keyed = [
        part.set_axis([part.index.tz_convert(zone) if zone else part.index, part.index.duplicated()]) for part in parts
    ]
    groups = pd.concat(keyed).groupby(level=[0, 1])
    prices = groups.agg(repeated or "first")
    for moment, _ in prices.index[groups.min() != groups.max()][:1] if repeated is None else ():
        holders = [name for name, part in zip(names, parts, strict=True) if moment in part.index]
        raise ValueError(
            f"{moment} has different prices in {listing(holders, 3)}. Leave one out, or pass repeated='first', 'last' "
            "or 'mean'."
        )
    notes = [f"Joined {counted(len(parts), 'part')}: {listing(names, 3)}."]
    if len(headers) > 1:
        notes.append(f"Their prices are under different headers: {listing(headers, 5)}.")
    if dropped := sum(map(len, parts)) - len(prices):
        notes.append(f"Dropped {counted(dropped, 'price')} where they overlap.")
    each = [f"{name}: {note}" for name, part in zip(names, parts, strict=True) for note in part.attrs["notes"]]
    notes += each[:_MOST_NOTES] + [f"There are {len(each) - _MOST_NOTES} more notes."] * (len(each) > _MOST_NOTES)
    prices = prices.droplevel(1).rename(parts[0].name).rename_axis("time")
    prices.attrs["notes"] = notes
    return prices
