"""A history of a plant's output, or of a load, in MW."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_choice
from torchfgmc.io.reading.periods import HOUR, is_daily, lengths_of
from torchfgmc.io.reading.series import SeriesReader
from torchfgmc.io.reading.table import FilePath, TextTable, counted
from torchfgmc.io.reading.units import NO_UNIT, UNITS, as_unit, output_column, stated_units

_REGISTER = re.compile(r"z(ä|ae)hlerstand|register|[ck]umul|meterstand|\b[12]\.8\.\d\b", re.I)


def read_output(
    path: FilePath | Sequence[FilePath],
    column: str | list[str] | None = None,
    where: Mapping[str, Any] | None = None,
    timezone: str | None = None,
    *,
    unit: Literal["W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "GWh"] | None = None,
    cumulative: bool | None = None,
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
    """Generation or load as the mean MW of each period, oldest first, indexed by the period's start.

    It reads ENTSO-E's tables and XML documents, SMARD, renewables.ninja, PVGIS and meter exports. ``attrs["notes"]``
    lists what was converted, dropped or assumed.

    Args:
        path, where, timezone, time, date_order, stamps, repeated, decimal, missing, sheet, encoding, skipped: As for
            ``read_prices``.
        column: The header, a part of it that no other has, or the rows' label, such as 'Solar'. A list is summed, at
            the times that all of them have.
        unit: That of the file's numbers, if it does not say. An energy, such as 'kWh', is that of each period.
        cumulative: Whether the numbers are a meter's running total, whose rise from row to row is the energy.

    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "meter.csv")
    >>> _ = path.write_text("Interval end,Export (kWh)\\n2027-06-01 12:15,500\\n2027-06-01 12:30,250\\n")
    >>> output = read_output(path)
    >>> output.tolist(), str(output.index[0])
    ([2.0, 1.0], '2027-06-01 12:00:00')
    >>> folder.cleanup()
    """
    check_choice("cumulative", cumulative, (None, True, False))
    reader = _OutputReader(
        column=None,
        where=where,
        timezone=timezone,
        time=time,
        date_order=date_order,
        stamps="start" if cumulative else stamps,  # a register is read at an instant
        repeated=repeated,
        decimal=decimal,
        missing=missing,
        sheet=sheet,
        encoding=encoding,
        skipped=skipped,
        unit=None if unit is None else as_unit(unit),
        cumulative=cumulative,
    )
    if not isinstance(column, list | tuple):
        return replace(reader, column=column).read(path)
    parts = [replace(reader, column=name).read(path) for name in column]
    if not parts or len({part.name for part in parts}) < len(parts):
        raise ValueError(f"column must list different columns to sum, but got {column!r:.80}.")
    keyed = [part.set_axis([part.index, part.index.duplicated()]) for part in parts]
    table = pd.concat(keyed, axis=1).sort_index().droplevel(1)
    total = table.dropna().sum(axis=1).rename(" + ".join(part.name for part in parts))
    notes = list(dict.fromkeys(note for part in parts for note in part.attrs["notes"]))
    if total.empty:
        raise ValueError(f"The columns {column!r:.80} have no time in common. Read each alone.")
    if len(total) < len(table):
        notes.append(f"Dropped {counted(len(table) - len(total), 'time')} that only some of the columns have.")
    total.attrs = {"notes": notes}
    return total


@dataclass(frozen=True)
class _OutputReader(SeriesReader):
    unit: str | None
    cumulative: bool | None
    noun: ClassVar[str] = "value"
    is_strict: ClassVar[bool] = True

    def choose(self, table: TextTable, used: list[int]) -> int:
        return output_column(table, self.column, used)

    def convert(self, table: TextTable, column: int, values: pd.Series, times: pd.DatetimeIndex) -> pd.Series:
        name = table.names[column]
        unit = self._unit_of(table, column)
        if table.is_pvgis:
            values = values.set_axis(values.index.tz_convert("UTC").floor("h").tz_convert(values.index.tz))
            table.notes.append("Took the times as PVGIS's, which are in UTC, and moved each to the start of its hour.")
        if not unit.endswith("h"):
            if self.cumulative:
                raise ValueError(f"A running total is an energy, but {name!r} is in {unit}. Pass unit='{unit}h'.")
            table.notes.extend([f"Converted {name!r} from {unit} to MW."] * (unit != "MW"))
            return values / UNITS[unit]
        if self.cumulative is None and (_REGISTER.search(name) or _keeps_rising(values)):
            raise ValueError(
                f"{name!r} looks like a meter's running total. Pass cumulative=True to take its rise from row to row, "
                "or cumulative=False if each number is the energy of one period."
            )
        lengths = pd.Series(lengths_of(times), times)
        lengths = lengths[~times.duplicated()].reindex(values.index)
        if len(values) > 24 and (lengths_of(values.index) > lengths.to_numpy()).mean() > 0.1:
            raise ValueError(
                f"{name!r} is filled at longer steps than the rows have, so the period of its {unit} is unclear. "
                "Remove its empty rows."
            )
        if self.cumulative:
            values = _rises(values, lengths, table.notes)
        if times.tz is None and is_daily(times.unique()):
            table.notes.append("Took every day to have 24 hours. Pass timezone to count the clock changes.")
        hours = lengths.to_numpy() / HOUR
        spans = " or ".join(f"{60 * length:g}" for length in np.unique(hours)[:4])
        table.notes.append(f"Converted {name!r} from {unit} in {spans} minutes to MW.")
        return (values / UNITS[unit] / hours).dropna()

    def _unit_of(self, table: TextTable, column: int) -> str:
        stated = stated_units(table, column)
        name = table.names[column]
        if self.unit is None and len(stated) != 1:
            raise ValueError(
                f"The file gives {' and '.join(sorted(stated)) or NO_UNIT} for {name!r}. Pass unit='MW' or 'kW' for "
                "a power, or 'MWh' or 'kWh' for the energy of each period."
            )
        if self.unit and stated - {self.unit}:
            table.notes.append(f"Took {name!r} in {self.unit}, as asked, though the file says {min(stated)}.")
        return self.unit or stated.pop()


def _keeps_rising(values: pd.Series) -> bool:
    """For half a day, but for resets; or by steps that are tiny beside the numbers."""
    moves = np.diff(values.to_numpy())
    rises = int((moves > 0).sum())
    falls = int((moves < 0).sum())
    is_long = values.index[-1] - values.index[0] >= 12 * HOUR
    return bool(rises >= max(3, 5 * falls) and (is_long or values.min() > 100 * moves.max()))


def _rises(readings: pd.Series, lengths: pd.Series, notes: list[str]) -> pd.Series:
    """From each reading to the next. It is NaN across a gap or a reset."""
    if readings.index.has_duplicates:
        raise ValueError("The readings run through a clock change. Pass timezone, such as 'Europe/Berlin'.")
    rises = readings.reindex(readings.index + lengths.to_numpy()).to_numpy() - readings
    rises = rises.where(rises >= 0)
    if rises.isna().all():
        raise ValueError("No two readings in a row rise or stay level. Pass cumulative=False, or another column.")
    if len(lost := rises.index[:-1][rises.isna()[:-1]]):
        notes.append(f"Dropped {counted(len(lost), 'period')} before a missing or lower reading, from {lost[0]}.")
    return rises
