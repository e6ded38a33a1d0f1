"""A command's files as the history to fit: one Series, or a table of several."""

import glob
import os
from typing import Any

import pandas as pd

from torchfgmc.calendars.calendar import MARKETS, Calendar
from torchfgmc.calibration.history.sample import HOURLY_ZONE, SAMPLE_FILES
from torchfgmc.cli.flags import SWITCH, TABLE, Flags, taken_by
from torchfgmc.io.reading import read_output, read_prices, read_table
from torchfgmc.io.reading.several import OPTIONS, OUTPUT_OPTIONS
from torchfgmc.io.reading.units import NO_UNIT, UNITS

FILE_HELP = f"a price file, or several that make one history; or a simulated one: {', '.join(SAMPLE_FILES)}"
READING: Flags = {
    "column": ("the prices' header, or a part of it", {}),
    "columns": (
        "several series: each a header, NAME=HEADER, or NAME=FILE for another file. 'A + B' sums two volumes, and "
        "FILE may go on with :HEADER, :COLUMN=VALUE for rows, or options such as :stamps=end and :cumulative=true",
        {"nargs": "+"},
    ),
    "timezone": ("such as Europe/Berlin", {}),
    "time": ("the column of times, or those of the date and the hour", {"nargs": "+"}),
    "stamps": ("which end of its period a time marks", {"choices": ["start", "end"]}),
    "repeated": ("what to keep of a time with several prices", {"choices": ["first", "last", "mean"]}),
    "skipped": ("leave out prices in the hour that the clocks skip", {"choices": ["drop"]}),
    **TABLE,
}
VOLUMES: Flags = {
    "volumes": (
        "the series that are output or load: each NAME, or NAME=CAPACITY with a number or a file by date",
        {"nargs": "+"},
    ),
    "unit": ("that of the volumes in their files, which become MW (default: as each says)", {"choices": list(UNITS)}),
}
CALENDAR: Flags = {
    "calendar": (f"a market's time zone, holidays and peak hours: {', '.join(MARKETS)}", {"metavar": "NAME"}),
    "holidays": ("the market's holidays, by a code such as DE or NERC", {}),
    "peak_on_holidays": ("whether holidays keep their peak hours, as at the EEX (default: no)", SWITCH),
}


def calendar_of(given: dict[str, Any]) -> Calendar | None:
    if "calendar" in given:
        if "holidays" in given or "peak_on_holidays" in given:
            raise ValueError("--calendar sets the holidays and the peak hours. Give it or --holidays, not both.")
        return Calendar.named(given["calendar"])
    if "holidays" in given:
        return Calendar(given.get("timezone"), given["holidays"], peak_on_holidays=bool(given.get("peak_on_holidays")))
    return None


def read_history(files: Any, given: dict[str, Any]) -> pd.Series | pd.DataFrame:
    """The readers' notes are in its ``attrs``."""
    if files in ("sample-hourly", "sample-table"):
        given.setdefault("timezone", HOURLY_ZONE)
    if "calendar" in given:
        given.setdefault("timezone", Calendar.named(given["calendar"]).timezone)
    if files == "sample-table":
        given.setdefault("columns", ["power", "wind", "solar", "gas"])
        given.setdefault("volumes", [name for name in ("wind", "solar") if name in given["columns"]])
    files = SAMPLE_FILES.get(str(files), files)
    options = taken_by(read_output, given)
    if "columns" not in given:
        if "volumes" in given or "unit" in given:
            raise ValueError("--volumes and --unit are for some of several series. Give them all with --columns.")
        return read_prices(files, **options)
    timezone = options.pop("timezone", None)
    options.pop("column", None)
    named = given.get("volumes") or []
    volumes = [name.partition("=")[0] for name in ([named] if isinstance(named, str) else named)]
    sources = {}
    for text in given["columns"]:
        name, _, source = text.partition("=")
        shared = {key: value for key, value in options.items() if key != "unit" or name in volumes}
        own = _own_file(source)
        unit = {"unit": shared["unit"]} if "unit" in shared else {}
        sources[name] = unit | own if own else shared | {"path": files, "column": _headers(source or name)}
    if len(sources) < len(given["columns"]):
        raise ValueError(f"--columns repeats a name in {given['columns']}. Give each series its own.")
    return _table(sources, volumes, timezone)


def _headers(text: str) -> str | list[str]:
    return text.split(" + ") if " + " in text else text


def _own_file(source: str) -> dict[str, Any]:
    """A reader's arguments, from FILE and any of :HEADER, :OPTION=VALUE and :COLUMN=VALUE. Empty if it is no file."""
    parts = source.split(":")
    count = next((n for n in range(len(parts), 0, -1) if _is_file(":".join(parts[:n]))), 0)
    if not count:
        return {}
    arguments: dict[str, Any] = {"path": ":".join(parts[:count])}
    for key, is_pair, value in (part.partition("=") for part in parts[count:]):
        if not is_pair:
            arguments["column"] = _headers(key)
        elif key in OPTIONS + OUTPUT_OPTIONS and key != "where":
            arguments[key] = {"true": True, "false": False}.get(value.lower(), value)
        else:
            arguments.setdefault("where", {})[key] = value
    return arguments


def _is_file(text: str) -> bool:
    return os.path.isfile(text) or ("*" in text and bool(glob.glob(text)))


def _table(sources: dict[str, dict[str, Any]], volumes: list[str], timezone: str | None) -> pd.DataFrame:
    """A fit is the same in any unit, so a volume that states none keeps its numbers, with a note."""
    try:
        return read_table(sources, volumes=volumes, timezone=timezone)
    except ValueError as error:
        name = str(error).partition(": ")[0]
        if NO_UNIT not in str(error) or name not in volumes:
            raise
    table = _table(sources | {name: sources[name] | {"unit": "MW"}}, volumes, timezone)
    table.attrs["notes"].insert(0, f"{name}: The file gives no unit, so took it as MW. If it is not, pass --unit.")
    return table


def volumes_of(given: dict[str, Any]) -> dict[str, Any] | None:
    """As ``calibrate`` takes them."""
    texts = given.get("volumes")
    if not isinstance(texts, list):
        return texts
    found: dict[str, Any] = {}
    for name, _, capacity in (text.partition("=") for text in texts):
        try:
            found[name] = float(capacity) if capacity else None
        except ValueError:
            found[name] = read_prices(capacity)
    return found
