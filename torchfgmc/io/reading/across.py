"""A table with a column for each hour or for each day, turned into one with a row for each hour."""

import re
from collections.abc import Iterator

import numpy as np

from torchfgmc.io.reading.cells import Grid
from torchfgmc.io.reading.headers import names_end, plain
from torchfgmc.io.reading.numbers import is_missing, is_number
from torchfgmc.io.reading.stamps import is_date

_FEWEST_HOURS = 23
_LABEL = re.compile(
    r"[^\W\d]{0,8}[\s_.-]{0,2}(?:end(?:ing)?\s?)?"
    r"(?P<time>(?P<hour>\d{1,3})(?::(?P<minute>\d\d)(?::00)?)?(?:\s?[-\u2013]\s?\d\d?(?::\d\d)?)?)"
    r"(?:\s?q(?P<quarter>[1-4])|\s?[abhx*]|\.0)?",
    re.IGNORECASE,
)
_DATE_IN_TEXT = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}|\d\d? \w{3,9} \d{4}|\w{3,9} \d\d?, \d{4}")


def hour_columns(row: list[str]) -> dict[int, str]:
    """If the row heads a day's periods, the time or number of each, by column."""
    labels = (
        {i: found for i, cell in enumerate(row) if (found := _LABEL.fullmatch(cell))}
        if len(row) >= _FEWEST_HOURS
        else {}
    )
    hours = [int(label["hour"]) for label in labels.values()]
    if len(set(hours)) < _FEWEST_HOURS or set(hours) != set(range(min(min(hours), 1), max(hours) + 1)):
        return {}
    return {
        i: str(4 * int(label["hour"]) + int(label["quarter"]) - 4) if label["quarter"] else label["time"]
        for i, label in labels.items()
    }


def days_down(grid: Grid) -> Grid | None:
    """Days across and periods down, turned on its side. None if the table is not so."""
    head = grid.head()
    for header, names in enumerate(head[:20]):
        days = [i for i, name in enumerate(names) if is_date(name)]
        if len(days) < 2 or any(map(is_number, names)):
            continue
        below = np.arange(header + 1, len(grid.lines))
        for column in range(days[0]):
            labels = grid.column(column, below[:300]).tolist()
            if not (hours := hour_columns(labels)) or is_date(grid.column(days[0], below)[min(hours)]):
                continue
            if len(below) > len(hours) + 10 or len(hours) > 12 * len({labels[i] for i in hours}) // 11:
                raise ValueError("The table has a column for each day, and several series. Keep the rows of one.")
            rows = below[list(hours)]
            ends = "HE" * (names_end(names[column]) and labels[min(hours)][0].isdigit())
            titles = [(int(grid.lines[row]), head[row]) for row in range(header)]
            turned = [["Date", *(ends + labels[i] for i in hours)], *([names[i], *grid.column(i, rows)] for i in days)]
            return Grid([*titles, *((int(grid.lines[header]), row) for row in turned)], grid.separator)
    return None


def hours_down(grid: Grid, series: str | None) -> Grid | None:
    """None if there are no such columns, or ``series`` names one of them. Otherwise it picks rows by their label."""
    head = grid.head()
    header = next((row for row, cells in enumerate(head) if hour_columns(cells)), None)
    if header is None or (series is not None and any(plain(series) in plain(cell) for cell in head[header])):
        return None
    names = head[header]
    hours = hour_columns(head[header])
    below = [(int(grid.lines[row]), grid.row(row)) for row in range(header + 1, len(grid.lines))]
    below = [(line, [*cells, *[""] * (len(names) - len(cells))]) for line, cells in below]
    filled = [cells for _, cells in below if _has_prices(cells, hours)]
    others = [i for i in range(len(names)) if i not in hours and any(cells[i] for cells in filled)]
    dates = [
        i for i in others if is_date(filled[0][i]) or (i < min(hours) and re.fullmatch(r"[2-6]\d{4}", filled[0][i]))
    ]
    kept = [i for i in others if i < min(hours) or not is_number(filled[0][i])]  # the rest sum the day up
    has_dates = bool(dates) or any(plain(names[i]) in ("year", "jahr", "año") for i in kept)
    labels = sorted(
        {cells[i] for cells in filled for i in kept if i not in dates and plain(series or "") in plain(cells[i])}
    )
    labels = [label for label in labels if plain(label) == plain(series or "")] or labels
    if series is not None and len(labels) != 1:
        every = list(dict.fromkeys(cells[i] for cells in filled for i in kept if i not in dates))
        raise ValueError(f"column={series!r} must match the label of one row. They are {(labels or every)[:20]}.")

    def rows() -> Iterator[tuple[int, list[str]]]:
        titles = head[:header]
        yield from (
            (int(grid.lines[row]), [" ".join(filter(None, cells))])
            for row, cells in enumerate(titles)
            if not _dates_in([cells])
        )
        ends = "Hour ending" if any(re.match(r"he\b|he\d|.*end", names[i], re.IGNORECASE) for i in hours) else "Hour"
        own = [names[i] or ("Date" if i in dates else "Series") for i in kept]
        yield int(grid.lines[header]), [*own, *["Date"] * (not has_dates), ends, labels[0] if series else "Price"]
        day = None
        for line, cells in below:
            if not _has_prices(cells, hours):
                titles = [*(titles if day is None else []), cells]
                day = None
                continue
            if not has_dates:
                day = day or _title_date(titles, line)
            for i, hour in hours.items() if series is None or labels[0] in cells else ():
                if cells[i] and not is_missing(cells[i]):
                    yield line, [*(cells[k] for k in kept), *[day or ""] * (not has_dates), hour, cells[i]]

    return Grid(rows(), grid.separator)


def _has_prices(cells: list[str], hours: dict[int, str]) -> bool:
    return not hour_columns(cells) and any(is_number(cells[i]) for i in hours)


def _dates_in(titles: list[list[str]]) -> list[str]:
    """A cell that is a date and no more counts before a date within a text, such as that of issue."""
    cells = [cell for row in titles for cell in row]
    found = [cell for cell in cells if is_date(cell) and _DATE_IN_TEXT.fullmatch(cell.removesuffix(" 00:00:00"))]
    return list(dict.fromkeys(found or filter(is_date, _DATE_IN_TEXT.findall(" ; ".join(cells)))))


def _title_date(titles: list[list[str]], line: int) -> str:
    found = _dates_in(titles)
    if len(found) != 1:
        raise ValueError(
            f"Line {line} has a price for each hour but no date, and the lines above it name {found or 'none'}. Add a "
            "column with the day of delivery."
        )
    return found[0]
