"""A command's files as the history to fit: one Series, or a table of several."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from torchfgmc.calibration.history.sample import HOURLY_ZONE, SAMPLE_FILES
from torchfgmc.cli.flags import TABLE, Flags, taken_by
from torchfgmc.io.reading import read_prices

FILE_HELP = f"a price file, or several that make one history; or a simulated one: {', '.join(SAMPLE_FILES)}"
READING: Flags = {
    "column": ("the prices' header, or a part of it", {}),
    "columns": ("several series: each a header, NAME=HEADER, or NAME=FILE for another file", {"nargs": "+"}),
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
}


def read_history(files: Any, given: dict[str, Any]) -> pd.Series | pd.DataFrame:
    """The readers' notes are in its ``attrs``."""
    if files in ("sample-hourly", "sample-table"):
        given.setdefault("timezone", HOURLY_ZONE)
    if files == "sample-table":
        given.setdefault("columns", ["power", "wind", "solar", "gas"])
        given.setdefault("volumes", [name for name in ("wind", "solar") if name in given["columns"]])
    files = SAMPLE_FILES.get(str(files), files)
    options = taken_by(read_prices, given)
    if "columns" not in given:
        if "volumes" in given:
            raise ValueError("--volumes names some of several series. Give them all with --columns.")
        return read_prices(files, **options)
    series = {}
    for text in given["columns"]:
        name, _, source = text.partition("=")
        if Path(source).is_file():
            series[name] = _from_own_file(name, source, given.get("timezone"))
        else:
            series[name] = read_prices(files, **options | {"column": source or name})
    zone = next((one.index.tz for one in series.values() if one.index.tz), None)
    if len(series) < len(given["columns"]) or not all(one.index.is_unique for one in series.values()):
        raise ValueError("--columns repeats a name, or a series repeats a time. For a clock change, give --timezone.")
    zoned = {name: one.tz_convert(zone) if one.index.tz else one.tz_localize(zone) for name, one in series.items()}
    table = pd.concat(zoned, axis=1, sort=True)
    table.attrs = {"notes": [f"{name}: {note}" for name, one in series.items() for note in one.attrs.get("notes", [])]}
    return table


def _from_own_file(name: str, path: str, timezone: str | None) -> pd.Series:
    """The column of that name, or else the file's one price."""
    with suppress(ValueError):
        return read_prices(path, column=name, timezone=timezone)
    try:
        return read_prices(path, timezone=timezone)
    except ValueError as error:
        raise ValueError(f"{error} In --columns, a file's column is chosen by the NAME before it.") from None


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
