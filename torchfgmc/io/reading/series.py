"""One column of a file, or of several, by time."""

import datetime
import os
import zoneinfo
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_choice
from torchfgmc.io.reading.across import days_down, hours_down
from torchfgmc.io.reading.containers import Page
from torchfgmc.io.reading.joining import files_of, in_one_date_order, joined
from torchfgmc.io.reading.periods import MARKET_ZONES, note_on_gaps
from torchfgmc.io.reading.stamps import Stamps, is_date
from torchfgmc.io.reading.table import FilePath, TextTable, counted, naming, pages_of
from torchfgmc.io.reading.times import read_times


@dataclass(frozen=True)
class SeriesReader:
    """The options of ``read_prices``. A subclass reads another quantity, through ``choose`` and ``convert``."""

    column: str | None
    where: Mapping[str, Any] | None
    timezone: str | None
    time: str | list[str] | None
    date_order: str | None
    stamps: str | None
    repeated: str | None
    decimal: str | None
    missing: Sequence[str | float]
    sheet: str | list[str] | None
    encoding: str | None
    skipped: str | None
    noun: ClassVar[str] = "price"
    is_strict: ClassVar[bool] = False  # as read_times takes it

    def __post_init__(self) -> None:
        check_choice("stamps", self.stamps, (None, "start", "end"))
        check_choice("repeated", self.repeated, (None, "first", "last", "mean"))
        check_choice("skipped", self.skipped, (None, "drop"))
        try:
            if self.timezone is not None:
                zoneinfo.ZoneInfo(self.timezone)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise ValueError(
                f"timezone={self.timezone!r} is unknown. Use a name such as 'Europe/Berlin' or 'UTC'."
            ) from None

    def choose(self, table: TextTable, used: list[int]) -> int:
        return table.price_column(self.column, used)

    def convert(self, table: TextTable, column: int, values: pd.Series, times: pd.DatetimeIndex) -> pd.Series:
        """``times`` are those of all rows, with or without a value."""
        return values

    def read(self, path: FilePath | Sequence[FilePath]) -> pd.Series:
        pages: list[tuple[FilePath, Page]] = []
        for file in files_of(path):
            with naming(file):
                pages += [(file, page) for page in pages_of(file, is_date, self.sheet, self.encoding)]

        def read_all(order: str | None) -> list[pd.Series]:
            parts = []
            for file, page in pages:
                with naming(f"{os.fspath(file)}, {page.name}" if len(pages) > 1 and page.name else file):
                    parts.append(self._read_page(page, order))
            return parts

        if len(pages) == 1:
            return read_all(self.date_order)[0]
        parts = in_one_date_order(read_all, self.date_order)
        return joined(pages, parts, self.repeated, are_named=self.sheet is not None)

    def _read_page(self, page: Page, order: str | None) -> pd.Series:
        reshaped = hours_down(days_down(page.grid) or page.grid, self.column)
        table = TextTable(page._replace(grid=reshaped or page.grid), is_date, order, noun=self.noun)
        table.select(self.where)
        label = None if reshaped else table.select_series(self.column)
        times, used, clock = read_times(table, self.time, self.stamps, self.timezone, self.is_strict)
        chosen = len(table.names) - 1 if reshaped else self._choose_in_rows(table, used, label)
        values = table.prices(chosen, self.decimal, self.missing)

        steps = np.diff(times.wall).astype(np.int64)
        positions = np.arange(len(values))[:: -1 if (steps < 0).sum() > (steps > 0).sum() else 1]
        index = _place(table, times, positions, values[positions], (clock, self.timezone), self.skipped == "drop")
        rows = pd.DataFrame({"price": values[positions], "position": positions}, index=index)
        rows = rows[index.notna()].sort_index(kind="stable")
        table.notes += note_on_gaps(rows.index)
        series = _settle_repeats(table, rows.dropna(), self.repeated, [*used, chosen])
        name = f"{label}, {table.names[chosen]}" if label else table.names[chosen]
        series = self.convert(table, chosen, series, rows.index).rename(name).rename_axis("time")
        series.index = series.index.as_unit("ns")
        series.attrs["notes"] = table.notes
        return series

    def _choose_in_rows(self, table: TextTable, used: list[int], label: str | None) -> int:
        """If ``column`` has named the rows, by their ``label``, the header is left to be found."""
        if label is None:
            return self.choose(table, used)
        try:
            return replace(self, column=None).choose(table, used)
        except ValueError as error:
            where = {table.names[table.filtered[-1]]: label}
            raise ValueError(f"{error} For the rows, pass where={where!r}.") from None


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
                f"Line {table.line(positions[row])} has a {table.noun} at {wall[row]}, which the clocks skip in "
                f"{clock}. If the file follows the local clock and fills that hour in, pass skipped='drop'. If its "
                "times end their periods, pass stamps='end'. Only if it keeps winter time all year, pass "
                f"timezone='Etc/GMT{-hours:+.0f}'."
            )
        table.notes.append(
            f"Dropped {counted(int(is_skipped.sum()), table.noun)} in the hour that the clocks skip, from {wall[row]}."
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
        doubled = max((twice[_is_doubled(twice, zone)] for zone in MARKET_ZONES), key=len)
        is_second = rows.index.isin(doubled) & rows.index.duplicated()
        if len(doubled):
            table.notes.append(
                f"Kept both {table.noun}s at {counted(len(doubled), 'time')} when the clocks go back, from "
                f"{doubled.min()}. Pass timezone to tell them apart."
            )
    rows = rows.set_index(pd.Index(is_second), append=True).sort_values("position")
    groups = rows["price"].groupby(level=[0, 1])
    prices = groups.agg(repeated or "first")
    if repeated is None:
        for moment in prices.index[groups.min() != groups.max()][:1]:
            positions = rows["position"].to_numpy()[rows.index.get_level_values(0) == moment[0]]
            where = table.suggest_where(positions, used)
            raise ValueError(
                f"{moment[0]} has different {table.noun}s, on lines {table.line(positions[0])} and "
                f"{table.line(positions[1])}. Pass {where or 'time=[date, hour] if a column holds the hour'}, "
                "or repeated='first', 'last' or 'mean'."
            )
    if dropped := len(rows) - len(prices):
        kept = f"kept the {repeated} {table.noun}" if repeated else f"each had the same {table.noun}"
        first = rows.index[rows.index.duplicated()].get_level_values(0).min()
        table.notes.append(f"Dropped {counted(dropped, 'row')} with a repeated time, from {first}, and {kept}.")
    return prices.droplevel(1)
