"""Which column holds power or energy, and in what unit."""

import re
from collections.abc import Collection
from typing import Any

import pandas as pd

from torchfgmc.io.reading.headers import plain
from torchfgmc.io.reading.numbers import is_number
from torchfgmc.io.reading.table import TextTable

# How many make a MW or a MWh.
UNITS = {f"{prefix}W{hours}": 1000.0 ** (2 - i) for hours in ("", "h") for i, prefix in enumerate(["", "k", "M", "G"])}
NO_UNIT = "no unit"
_SPELLINGS = {name.lower(): name for name in UNITS}
# Not EUR/MWh, W/m2 or kWp, and not the size in 'Turbine 3 MW'.
_UNIT = re.compile(
    r"(?<![^\W_])(?<![/\d])(?<![/\d] )(?<!\b[kKMG][ _])(?<![pP]er )((?i:[kmg]wh?|wh)"
    r"|(?<=[(\[_])[Ww]|(?<=in )W|^W$)(?:el?)?"
    r"(?:(/h)|/hh|/\d+ ?min)?(?![^\W_]| ?/)"
)
_NAMES_UNIT = r"\b(?:units?|uom|(?:mess|ma\w+)?einheit|unit[éeà]|unidad|eenheid|enhet|values in|werte in)\b"
_NOT_OUTPUT = re.compile(r"capacity|install|nominal|rated|^KW$", re.I)  # KW is also the German for a week


def as_unit(unit: Any) -> str:
    if str(unit).lower() not in _SPELLINGS:
        raise ValueError(f"unit must be one of {', '.join(UNITS)}, but got {unit!r:.40}.")
    return _SPELLINGS[unit.lower()]


def units_in(text: str) -> set[str]:
    text = re.sub(r"(?<=[a-z])(?=(?:KWh?|[MG]Wh?)\b)", " ", text)  # SolarMW
    text = re.sub(r"(?i)(?<=[kmg]w)[ _·⋅*.-]?h(?:rs?|ours?)?\b", "h", text)  # kW·h
    return {_SPELLINGS[name.lower()].removesuffix("h" if per_hour else "") for name, per_hour in _UNIT.findall(text)}


def _own_units(table: TextTable, column: int) -> set[str]:
    header = table.descriptions[column]
    below = header.removeprefix(table.names[column]).strip()
    return units_in(header) or units_in(below) or units_in(table.legend(column))


def _has_other_unit(table: TextTable, column: int) -> bool:
    said = f"{table.descriptions[column]} ({table.legend(column)})"
    return bool(re.search(r"[(\[].*[/%°]", said)) and not _own_units(table, column)


def stated_units(table: TextTable, column: int) -> set[str]:
    """By its header or legend; or else by a column of units, or a title such as 'Unit: kWh'."""
    if found := _own_units(table, column):
        return found
    if _has_other_unit(table, column):
        return set()
    holders = [i for i, name in enumerate(table.names) if re.search(_NAMES_UNIT, name.replace("_", " "), re.I)]
    holders += [i for i, name in enumerate(table.names) if name.lower().endswith("type")]  # as in 'Import (kW)'
    holders = [i for i in holders if not table.names[i].count(".") or table.names[column] in table.names[i].split(".")]
    said = [cell for i in holders for cell in pd.unique(table.cells(i))]
    said += re.findall(rf"{_NAMES_UNIT}\W{{0,4}}(\S+)", table.remarks, re.I)
    return {unit for text in said for unit in units_in(text)}


def output_column(table: TextTable, name: str | None, used: Collection[int]) -> int:
    if name is not None:
        column = table.price_column(name, used)
        if _has_other_unit(table, column) and plain(name) not in (plain(table.names[column]), f"column {column + 1}"):
            raise ValueError(f"column names {name!r}, but {table.names[column]!r} is no power or energy. Name another.")
        return column
    others = [i for i in range(len(table.names)) if i not in [*used, *table.filtered]]
    numbers = [i for i in table.columns_of(is_number) if i in others]
    with_units = [i for i in others if _own_units(table, i) and not _NOT_OUTPUT.search(table.names[i])]
    varying = [i for i in numbers if len(set(table.sample(i))) > 1]
    choices = with_units or varying or numbers or others
    if len(choices) != 1:
        raise ValueError(f"The output may be under {table.listing(choices or others)}. Pass column with one name.")
    if left := [i for i in varying if i not in choices]:
        table.notes.append(f"Took the output from {table.names[choices[0]]!r}, and left {table.listing(left)}.")
    return choices[0]
