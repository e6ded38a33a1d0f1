"""A history of prices."""

import datetime
import os
import zoneinfo
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_choice
from torchfgmc.io.reading.across import hours_down
from torchfgmc.io.reading.containers import Page
from torchfgmc.io.reading.joining import files_of, in_one_date_order, joined
from torchfgmc.io.reading.stamps import Stamps, is_date
from torchfgmc.io.reading.table import FilePath, TextTable, counted, naming, pages_of
from torchfgmc.io.reading.times import read_times

# Between them, these repeat every hour that the large power markets' clocks do.
_MARKET_ZONES = ("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney", "NZ")


def read_prices(
    path: FilePath | Sequence[FilePath],
    column: str | None = None,
    where: Mapping[str, Any] | None = None,
    timezone: str | None = None,
    *,
    time: str | list[str] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    stamps: Literal["start", "end"] | None = None,
    repeated: Literal["first", "last", "mean"] | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] = (),
    sheet: str | list[str] | None = None,
    encoding: str | None = None,
    skipped: Literal["drop"] | None = None,
) -> pd.Series:
    """Prices from CSV, Excel, Parquet or JSON files, oldest first, indexed by the start of each period.

    The layout is detected. What the file leaves open is a ValueError that names the option to pass.
    ``attrs["notes"]`` lists what was dropped or assumed.

    Args:
        path: A file of at most 500 MB, or for one history a list of files or a pattern such as "prices/*.csv".
        column: The prices' header, a part of it that no other has, or a place such as 'column 3'. Where the hours
            run across the columns, it is the label of a row.
        where: Values that rows must have, such as ``{"Country": "Germany"}``.
        timezone: A name such as 'Europe/Berlin'. Local times are placed in it, and others converted to it. Without
            it, local times stay as written, so the hour in which the clocks go back appears twice.
        time: The column of times, or the columns of the date, the hour, and the part of the hour.
        date_order: How to read 01/02/03.
        stamps: Whether the file's times and hour numbers mark the start or the end of a period.
        repeated: Which price to keep for a time that has several.
        decimal: The decimal mark.
        missing: Further marks for a missing price, such as -999.
        sheet: The name of a workbook's sheet or of a file in an archive, or a list of them.
        encoding: That of a text file, such as 'cp1250'.
        skipped: 'drop' leaves out prices in the hour that the clocks skip in spring.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "prices.csv")
    >>> _ = path.write_text("Datum;Preis\\n15.01.2027;1.022,5\\n14.01.2027;-\\n13.01.2027;98,25\\n")
    >>> prices = read_prices(path)
    >>> prices.tolist(), prices.attrs["notes"]
    ([98.25, 1022.5], ['Dropped 1 row with no price, from line 3.'])
    >>> folder.cleanup()
    """
    check_choice("stamps", stamps, (None, "start", "end"))
    check_choice("repeated", repeated, (None, "first", "last", "mean"))
    check_choice("skipped", skipped, (None, "drop"))
    _check_timezone(timezone)

    def read(file: FilePath, page: Page, order: str | None) -> pd.Series:
        with naming(f"{os.fspath(file)}, {page.name}" if len(pages) > 1 and page.name else file):
            reshaped = hours_down(page.grid, column)
            table = TextTable(page._replace(grid=reshaped or page.grid), is_date, order)
            table.select(where)
            times, used, clock = read_times(table, time, stamps, timezone)
            chosen = len(table.names) - 1 if reshaped else table.price_column(column, used)
            values = table.prices(chosen, decimal, missing)

            steps = np.diff(times.wall).astype(np.int64)
            positions = np.arange(len(values))[:: -1 if (steps < 0).sum() > (steps > 0).sum() else 1]
            index = _place(table, times, positions, values[positions], (clock, timezone), skipped == "drop")
            rows = pd.DataFrame({"price": values[positions], "position": positions}, index=index)
            rows = rows[index.notna()].dropna().sort_index(kind="stable")
            prices = _settle_repeats(table, rows, repeated, [*used, chosen])
        prices = prices.rename(table.names[chosen]).rename_axis("time")
        prices.index = prices.index.as_unit("ns")
        prices.attrs["notes"] = table.notes
        return prices

    pages: list[tuple[FilePath, Page]] = []
    for file in files_of(path):
        with naming(file):
            pages += [(file, page) for page in pages_of(file, is_date, sheet, encoding)]
    if len(pages) == 1:
        return read(*pages[0], date_order)
    parts = in_one_date_order(lambda order: [read(*page, order) for page in pages], date_order)
    return joined(pages, parts, repeated, are_named=sheet is not None)


def _check_timezone(timezone: str | None) -> None:
    try:
        if timezone is not None:
            zoneinfo.ZoneInfo(timezone)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
        raise ValueError(f"timezone={timezone!r} is unknown. Use a name such as 'Europe/Berlin' or 'UTC'.") from None


def _place(
    table: TextTable,
    times: Stamps,
    positions: np.ndarray,
    prices: np.ndarray,
    zones: tuple[str | None, str | None],
    drops_skipped: bool,
) -> pd.DatetimeIndex:
    """The index for the rows at ``positions``, from old to new. ``zones`` are the file's and the one asked for."""
    (clock, timezone), is_priced = zones, ~np.isnan(prices)
    wall = pd.DatetimeIndex(times.wall[positions])
    is_daily = (wall == wall.normalize()).all()
    if times.offsets is not None and not (is_daily and timezone is None):
        instants = pd.DatetimeIndex((times.wall - times.offsets)[positions], tz="UTC")
        standard = datetime.timezone(datetime.timedelta(seconds=int(times.offsets.min())))
        if timezone is None and np.ptp(times.offsets):
            table.notes.append(f"Gave all times in {standard}. Pass timezone to follow the local clock.")
        return instants.tz_convert(timezone or standard)
    if clock is None:
        return wall

    is_summer = ~wall.duplicated()
    index = wall.tz_localize(clock, ambiguous=is_summer, nonexistent="shift_forward" if is_daily else "NaT")
    for row in np.flatnonzero(is_skipped := index.isna() & is_priced)[:1]:
        if not (drops_skipped or _are_fillers(wall, prices, is_skipped)):
            hours = (wall[row] - pd.Timedelta(days=1)).tz_localize(clock).utcoffset() / pd.Timedelta(hours=1)
            raise ValueError(
                f"Line {table.line(positions[row])} has a price at {wall[row]}, which the clocks skip in {clock}. If "
                "the "
                "file follows the local clock and fills that hour in, pass skipped='drop'. If its times end their "
                "periods, pass stamps='end'. Only if it keeps winter time all year, pass "
                f"timezone='Etc/GMT{-hours:+.0f}'."
            )
        table.notes.append(
            f"Dropped {counted(int(is_skipped.sum()), 'price')} in the hour that the clocks skip, from {wall[row]}."
        )
    for row in np.flatnonzero(_is_doubled(wall, clock) & ~wall.duplicated(keep=False) & is_priced)[:1]:
        table.notes.append(f"{wall[row]} comes twice in {clock} but once in the file. Took it as the first.")
    return index.tz_convert(timezone)


def _are_fillers(wall: pd.DatetimeIndex, prices: np.ndarray, is_skipped: np.ndarray) -> bool:
    """Whether the skipped hours all copy the hour before, or all the hour after, or are all the mean of the two."""
    by_time = pd.Series(prices, wall).groupby(level=0).first()
    before, after = (by_time.reindex(wall[is_skipped] + pd.Timedelta(hours=side)).to_numpy() for side in (-1, 1))
    own = prices[is_skipped]
    return bool((own == before).all() or (own == after).all() or (np.abs(own - (before + after) / 2) < 0.0051).all())


def _is_doubled(wall: pd.DatetimeIndex, timezone: str) -> np.ndarray:
    return wall.tz_localize(timezone, ambiguous="NaT", nonexistent="shift_forward").isna()


def _settle_repeats(table: TextTable, rows: pd.DataFrame, repeated: str | None, used: list[int]) -> pd.Series:
    if rows.index.is_unique:
        return rows["price"]
    # A local time that comes exactly twice while some market's clocks go back is two times.
    is_second = np.zeros(len(rows), dtype=bool)
    if rows.index.tz is None:
        counts = rows.index.value_counts()
        twice = counts.index[counts == 2]
        doubled = max((twice[_is_doubled(twice, zone)] for zone in _MARKET_ZONES), key=len)
        is_second = rows.index.isin(doubled) & rows.index.duplicated()
        if len(doubled):
            table.notes.append(
                f"Kept both prices at {counted(len(doubled), 'time')} when the clocks go back, from {doubled.min()}. "
                "Pass timezone to tell them apart."
            )
    rows = rows.set_index(pd.Index(is_second), append=True).sort_values("position")
    groups = rows["price"].groupby(level=[0, 1])
    prices = groups.agg(repeated or "first")
    if repeated is None:
        for moment in prices.index[groups.min() != groups.max()][:1]:
            positions = rows["position"].to_numpy()[rows.index.get_level_values(0) == moment[0]]
            where = table.suggest_where(positions, used)
            raise ValueError(
                f"{moment[0]} has different prices, on lines {table.line(positions[0])} and "
                f"{table.line(positions[1])}. Pass {where or 'time=[date, hour] if a column holds the hour'}, "
                "or repeated='first', 'last' or 'mean'."
            )
    if dropped := len(rows) - len(prices):
        kept = f"kept the {repeated} price" if repeated else "each had the same price"
        first = rows.index[rows.index.duplicated()].get_level_values(0).min()
        table.notes.append(f"Dropped {counted(dropped, 'row')} with a repeated time, from {first}, and {kept}.")
    return prices.droplevel(1)
