"""A history of prices."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from torchfgmc.io.reading.series import SeriesReader
from torchfgmc.io.reading.table import FilePath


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
    """Prices from CSV, Excel, Parquet, JSON or ENTSO-E's XML, oldest first, indexed by the start of each period.

    The layout is detected. What the file leaves open is a ValueError that names the option to pass.
    ``attrs["notes"]`` lists what was dropped or assumed.

    Args:
        path: A file of at most 500 MB, or for one history a list of files or a pattern such as "prices/*.csv".
        column: The prices' header, a part of it that no other has, or a place such as 'column 3'. Where the hours
            run across the columns, or the series are one below another, it is the label of the rows.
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
    reader = SeriesReader(
        column, where, timezone, time, date_order, stamps, repeated, decimal, missing, sheet, encoding, skipped
    )
    return reader.read(path)
