"""ENTSO-E's XML documents of prices, generation and load, as a row for each period and a column for each series."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from torchfgmc.io.reading.cells import Grid, check_size

_MOST_CHARACTERS = 10**8
_PRODUCTION_TYPES = (  # B01, B02 and so on
    "Biomass,Fossil Brown coal/Lignite,Fossil Coal-derived gas,Fossil Gas,Fossil Hard coal,Fossil Oil,Fossil Oil shale,"
    "Fossil Peat,Geothermal,Hydro Pumped Storage,Hydro Run-of-river and poundage,Hydro Water Reservoir,Marine,Nuclear,"
    "Other renewable,Solar,Waste,Wind Offshore,Wind Onshore,Other,AC Link,DC Link,Substation,Transformer,Energy storage"
)
_KINDS = {f"B{number:02}": name for number, name in enumerate(_PRODUCTION_TYPES.split(","), 1)}
_UNITS = {"MAW": "MW", "MWH": "MWh", "KWT": "kW", "KWH": "kWh", "GWH": "GWh"}
# What else may tell two series apart, by the end of its tag.
_TRAITS = {
    "Domain.mRID": "area",
    "Component.position": "sequence",
    "MarketAgreement.type": "contract",
    "Direction.direction": "direction",
    "Price.category": "category",
    "Resource.mRID": "unit",
}


class _Period(NamedTuple):
    name: str
    unit: str
    traits: dict[str, str]
    start: np.datetime64
    end: np.datetime64
    minutes: int
    values: dict[int, str]  # by position, from 1
    holds: bool  # whether a value lasts until the next that is given


def check_no_entities(text: str) -> None:
    """Entities need a document type, so without one nothing expands and no other file is opened."""
    if "<!DOCTYPE" in text or "<!ENTITY" in text or "/2001/XInclude" in text:
        raise ValueError("The XML declares entities or refers to another file, which is unsafe. Download it again.")


def entsoe_grid(text: str, most_bytes: int, notes: list[str]) -> Grid:
    if not re.search(r"<!(DOCTYPE\s+html)|<html", text[:2000], re.I):
        check_no_entities(text)
    if not re.search(r"<[\w:]+_MarketDocument\b", text[:2000]):
        raise ValueError("The file is HTML, or XML that is not ENTSO-E's. Save its table as CSV or xlsx.")
    check_size(len(text), _MOST_CHARACTERS)
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"The file is not sound XML ({error}). Download it again.") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    periods = [_period(series, period) for series in root.iter("TimeSeries") for period in series.iter("Period")]
    if not periods:
        reason = root.findtext(".//Reason/text", "none is given")
        raise ValueError(f"The document has no series. Its reason: {reason!r:.200}. Download it again.")
    names = _names(periods)
    columns = list(dict.fromkeys(names))
    lengths = {(one.start, one.end, one.minutes): _length(one) for one in periods}
    check_size(8 * sum(map(_length, periods)), most_bytes)
    check_size(sum(lengths.values()) * (20 + len(columns)), most_bytes)
    if repeats := sum(_length(one) - len(one.values) for one in periods if one.holds):
        notes.append(f"Repeated the value before in {repeats:,} periods that the curve type A03 leaves out.")
    if root.findtext("process.processType") in ("A01", "A18", "A31", "A40") and root.tag.startswith("GL"):
        notes.append("The document is a forecast, and not what was metered.")
    return Grid(enumerate([["Start (UTC)", *columns], *_rows(periods, names, columns)]))


def _period(series: ElementTree.Element, period: ElementTree.Element) -> _Period:
    points = period.findall("Point")
    fields = {one.tag: (one.text or "").strip() for one in [*series, *period, *(points[0] if points else ())]}
    curve = fields.get("curveType", "A01")
    resolution = re.fullmatch(r"PT([1-9]\d{0,2})([MH])", fields.get("resolution", ""))
    if curve not in ("A01", "A03") or not resolution:
        raise ValueError(
            f"A series has the curve type {curve!r:.20} and the resolution {fields.get('resolution')!r:.20}. Download "
            "one of type A01 or A03, by hours or minutes."
        )
    tag = next((tag for tag in fields if tag.lower().endswith("price.amount")), "quantity")
    try:
        edges = [pd.Timestamp(period.findtext(f"timeInterval/{edge}", "?")) for edge in ("start", "end")]
        start, end = (np.datetime64(edge.tz_convert(None), "m") for edge in edges)
        values = {int(point.findtext("position", "")): point.findtext(tag, "") for point in points}
    except (ValueError, TypeError):
        raise ValueError("A period lacks its start or end in UTC, or a point its position. Correct it.") from None
    traits = dict.fromkeys(_TRAITS.values(), "")
    for field, text in fields.items():
        traits |= {trait: f"{traits[trait]} {text}".strip() for key, trait in _TRAITS.items() if field.endswith(key)}
    traits["unit"] = series.findtext("MktPSRType/PowerSystemResources/name", traits["unit"])
    minutes = int(resolution[1]) * (60 if resolution[2] == "H" else 1)
    found = _Period(*_heading(series, fields, tag), traits, start, end, minutes, values, curve == "A03")
    if len(values) < len(points) or not 1 <= min(values, default=1) <= max(values, default=1) <= _length(found):
        raise ValueError(f"The period from {start} to {end} repeats a position, or has one outside it. Correct it.")
    return found


def _heading(series: ElementTree.Element, fields: dict[str, str], tag: str) -> tuple[str, str]:
    """A name and a unit. What flows out of a bidding zone is consumed."""
    if tag != "quantity":
        per = fields.get("price_Measure_Unit.name", "MWH")
        return "Price", f"{fields.get('currency_Unit.name', '')}/{_UNITS.get(per, per)}"
    unit = fields.get("quantity_Measure_Unit.name", "")
    is_consumed = "outBiddingZone_Domain.mRID" in fields
    if code := series.findtext("MktPSRType/psrType", "").strip():
        return _KINDS.get(code, code) + " consumption" * is_consumed, _UNITS.get(unit, unit)
    name = "Load" if is_consumed else "Generation" if "inBiddingZone_Domain.mRID" in fields else "Quantity"
    return name, _UNITS.get(unit, unit)


def _length(period: _Period) -> int:
    return int((period.end - period.start).astype(int)) // period.minutes


def _names(periods: list[_Period]) -> list[str]:
    """Each with the traits that vary, and with its resolution if two of those run side by side, as auctions do."""
    varying = [trait for trait in _TRAITS.values() if len({one.traits[trait] for one in periods}) > 1]
    names = [", ".join([one.name, *(f"{x} {one.traits[x]}" for x in varying if one.traits[x])]) for one in periods]
    latest: dict[str, _Period] = {}
    doubled = set()
    for name, one in sorted(zip(names, periods, strict=True), key=lambda pair: pair[1].start):
        before = latest.setdefault(name, one)
        if one.start < before.end and one.minutes != before.minutes:
            doubled.add(name)
        latest[name] = max(before, one, key=lambda period: period.end)
    return [
        name + f", {one.minutes} minutes" * (name in doubled) + f" [{one.unit}]"
        for name, one in zip(names, periods, strict=True)
    ]


def _rows(periods: list[_Period], names: list[str], columns: list[str]) -> Iterator[list[str]]:
    """A series that gives a time twice has two rows for it."""
    places = {name: place for place, name in enumerate(columns)}
    by_time: dict[str, list[list[str]]] = defaultdict(list)
    for name, period in zip(names, periods, strict=True):
        place = places[name]
        value = ""
        times = np.datetime_as_string(period.start + period.minutes * np.arange(_length(period))).tolist()
        for position, time in enumerate(times, 1):
            value = period.values.get(position, value if period.holds else "")
            rows = by_time[time]
            if not rows or rows[-1][place]:
                rows.append([""] * len(columns))
            # A fourth decimal, so that 1.234 cannot pass for thousands.
            rows[-1][place] = value + "0" * (value[-4:-3] == ".")
    for time in sorted(by_time):
        yield from ([time, *row] for row in by_time[time])
