"""The time of each row, from whichever columns hold it."""

import re
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchfgmc.io.reading.headers import UTC, Zone, names_end, names_start, names_utc, words, zone_in
from torchfgmc.io.reading.shapes import CellError
from torchfgmc.io.reading.stamps import Stamps, is_date, is_time_of_day, parse_dates, parse_times_of_day
from torchfgmc.io.reading.table import NUMERIC_TIME, TextTable, counted

_HOUR = re.compile(
    r"\b(hours?|hr|he|hb|stunde|heures?|hora|ora|uur|period[eo]?|sp|time|zeit|uhrzeit)\b|^(h|column \d+)$"
)
_WITHIN = re.compile(r"([0-5]?\d|60)(\.0)?")
_PART = re.compile(r"interval|quarter|viertel|minute|\b(int|q|qh|min)\b")
_COUNT = re.compile(r"(?:h[eb]?|hour)?\s?(\d{1,3})(?:\.0|[ab*x]|(\s?[-\u2013]\s?\d\d?))?", re.I)
_DATE_PARTS = ("year|jahr|año|ano|année|anno", "month|monat|mes|mois|mese", "day|tag|d[ií]a|jour|giorno")
_ZONE_HEADER = re.compile(r"time[ _]?zone|^tz$|zeitzone", re.I)
_ZONE_IN_REMARK = re.compile(
    r"(?:(?:times?|stamps?|hours?|zeit|zone)\b[^,;.\n]{0,25}?(?:\bin\b|\bare(?= utc| gmt)|:|\()"
    r"|(?:time ?|zeit)zone\b)(.{2,24})",
    re.I,
)
_TIME_OF_EXPORT = re.compile(
    r"(?:export|creat|generat|updat|download|print)\w* (?:date.?)?time\W+(?:\w+\W+)?\d\d.*", re.I
)
# A line with one for winter and one for summer.
_TWO_OFFSETS = re.compile(r"^.*?(?:utc|gmt) ?([-+]\d+).*(?:utc|gmt) ?(?!\1)[-+]\d.*", re.I | re.M)
_REVISED = re.compile(r"update|created|modified|changed", re.I)
_TAIL = re.compile(r"[ (]([A-Z]{2,4}(?:/[A-Z]{3,4}|[-+][\d:]+)?|[A-Z][a-z]+/\w+)\)?$")
_DAY = np.timedelta64(86400, "s")


class Times(NamedTuple):
    stamps: Stamps
    columns: list[int]
    zone: str | None  # that of the file's clock, if it has no offsets


def read_times(
    table: TextTable, time: str | list[str] | None, stamps: str | None, timezone: str | None, is_strict: bool
) -> Times:
    """The start of each row's period. ``time`` names the date's column, and perhaps the hour's and its part's.

    If ``is_strict``, hours that may be ends are refused and not noted, and UTC counts wherever the file states it.
    """
    named = [table.find(name, "time") for name in ([time] if isinstance(time, str) else time or [])]
    if len(named) > 3:
        raise ValueError(
            f"time must name a column of dates, and at most one of hours and one of their parts, but got {time!r}."
        )
    dated = table.columns_of(is_date)
    column = named[0] if named else _date_column(table, dated, timezone)
    (wall, offsets, notes), used = _read_dates(table, column)
    table.notes.extend(notes)
    if offsets is not None:
        _mend_offsets(table, wall, offsets)

    hours = named[1:2]
    is_daily = bool((wall == wall.astype("datetime64[D]")).all())
    if not named and is_daily:
        hours = _hour_columns(table, used, has_repeats=len(np.unique(wall)) < len(wall))
    zone = _stated_zone(table, [column, *hours[:1]], dated)
    is_open = stamps is None and _may_be_ends(table, column, hours, dated)
    clock = timezone and ((zone and zone.changing) or timezone)
    changing = None if (offsets is not None and not hours) or (zone and zone.is_likely_fixed) else clock
    if hours:
        wall = _add_hours(table, hours[0], wall.astype("datetime64[D]").astype(wall.dtype), stamps, (clock, changing))
        offsets = None  # that of midnight, which may not last the day
        for part in named[2:] or _part_columns(table, [*used, *hours])[:1]:
            wall = wall + _within_the_hour(table, part)
            hours = [*hours, part]
    elif stamps == "end" or (stamps is None and not is_daily and _marks_ends(table, column, wall, dated, timezone)):
        wall = _starts(table, column, _with_closing_midnights(wall), changing, 0 if offsets is None else offsets)
        is_open = False
    if is_open:
        wall = _starts_of_whole_days(table, (hours or [column])[0], wall, changing, is_strict)

    clock = timezone
    is_utc = any(names_utc(table.names[i]) for i in [column, *hours[:1]]) or (is_strict and zone == UTC)
    if offsets is None and zone is not None and (is_utc or (timezone and (hours or not is_daily))):
        clock = _changing_clock(zone, wall)
        if clock is None:
            offsets = np.full(len(wall), zone.offset)
        if not is_utc and (clock is None or _differ(clock, timezone, wall)):
            table.notes.append(f"Took the times to be in {clock or f'UTC{zone.offset / 3600:+g}'}, as the file says.")
    return Times(Stamps(wall, offsets), [*used, *dated, *hours], clock)


def _stated_zone(table: TextTable, columns: list[int], dated: list[int]) -> Zone | None:
    """By the cells, the header, a legend or a column of zones; or else by remarks that speak of all the times."""
    said = [_zone_after_times(table, i) for i in columns]
    said += [table.descriptions[i] for i in columns] + [table.legend(i) for i in columns]
    said += [" ".join(pd.unique(table.cells(i))[:5]) for i, x in enumerate(table.names) if _ZONE_HEADER.search(x)]
    if (zone := next(filter(None, map(zone_in, said)), None)) or any(zone_in(table.legend(i)) for i in dated):
        return zone
    remarks = _TWO_OFFSETS.sub("", _TIME_OF_EXPORT.sub("", table.remarks))
    zones = set(filter(None, map(zone_in, _ZONE_IN_REMARK.findall(remarks))))
    if len({zone.changing or zone.offset for zone in zones}) > 1:
        table.notes.append("The titles name several time zones. Took none of them.")
        return None
    return min(zones, key=lambda zone: zone.is_likely_fixed, default=None)


def _zone_after_times(table: TextTable, column: int) -> str:
    """As in '00:00 - 01:00 (CET/CEST)'."""
    cells = table.cells(column)
    if not (_TAIL.search(cells[0]) and _TAIL.search(cells[-1])):
        return ""
    tails = {found[1] for cell in {cell[cell.rfind(" ") :] for cell in cells} if (found := _TAIL.search(cell))}
    if len({zone.changing or zone.offset for zone in map(zone_in, tails) if zone}) > 1:
        raise ValueError(f"{table.names[column]!r} has times in the zones {sorted(tails)}. Give each its own file.")
    if unknown := sorted(tail for tail in tails if cells[0].endswith(")") and not zone_in(tail)):
        table.notes.append(f"Left out the zone {unknown[0]!r}, which is unknown. Pass timezone with its full name.")
    return " ".join(sorted(tails))


def _may_be_ends(table: TextTable, column: int, hours: list[int], dated: list[int]) -> bool:
    """Whether the file has one time of day a row, and nothing says which end of its period that is."""
    own = (hours or [column])[0]
    first = table.cells(own)[0]
    is_interval = re.search(r":\d\d\D*(?:\s[-\u2013]\s|/|to|bis)", first)
    is_said = names_start(table.names[own]) or names_end(table.names[own])
    if is_interval or is_said or len(hours) > 1 or _COUNT.fullmatch(first) or table.is_pvgis:
        return False
    return not any(2 * len(set(table.sample(i))) > len(set(table.sample(column))) for i in dated if i != column)


def _starts_of_whole_days(
    table: TextTable, column: int, wall: np.ndarray, clock: str | None, is_strict: bool
) -> np.ndarray:
    """Times from 00:15 to a last midnight are ends. From 01:00, they may also be the starts of another zone's day."""
    step = abs(wall[2] - wall[1]) if len(wall) > 2 else _DAY
    if not 0 < step.astype(int) <= 3600:
        return wall
    ends = _with_closing_midnights(wall)
    first, last = (edge - edge.astype("datetime64[D]") for edge in (ends.min(), ends.max()))
    is_short = step.astype(int) < 3600
    if first == step and not last and (is_short or (ends != wall).any()):
        return _starts(table, column, ends, clock)
    name = table.names[column]
    if first == step and (is_short or not last):
        doubt = f"{name!r} begins one period after midnight, so it may mark the ends of periods."
        if is_strict:
            raise ValueError(f"{doubt} Pass stamps='end' or 'start'.")
        table.notes.append(f"{doubt} Took them as starts. If they are ends, pass stamps='end'.")
    elif is_strict and first:
        table.notes.append(f"Took {name!r} as the starts of periods. If they are ends, pass stamps='end'.")
    return wall


def _with_closing_midnights(wall: np.ndarray) -> np.ndarray:
    """Some files give the midnight that ends a day the date of that day, so that it follows the day's last hour."""
    back = -np.diff(wall, prepend=wall[0]).astype(np.int64)
    is_early = (back >= 23 * 3600) & (back < 24 * 3600) & (wall == wall.astype("datetime64[D]"))
    return wall + _DAY * is_early


def _changing_clock(zone: Zone, wall: np.ndarray) -> str | None:
    """None for a fixed offset. A name that may mean either does not, if the file leaves out a skipped hour."""
    if zone.changing is None or not zone.is_likely_fixed:
        return zone.changing
    hours = pd.date_range(wall.min(), wall.max(), freq="h").floor("h")
    skipped = hours[hours.tz_localize(zone.changing, ambiguous=True, nonexistent="NaT").isna()]
    doubled = hours[hours.tz_localize(zone.changing, ambiguous="NaT", nonexistent="shift_forward").isna()]
    counts = pd.Series(wall).value_counts()
    is_skipped = ~skipped.isin(wall) & (skipped - pd.Timedelta(hours=1)).isin(wall)
    return zone.changing if is_skipped.any() or (counts.reindex(doubled) > counts.median()).any() else None


def _differ(one: str, other: str | None, wall: np.ndarray) -> bool:
    first = pd.Timestamp(wall[0], tz="UTC")
    return first.tz_convert(one).utcoffset() != first.tz_convert(other).utcoffset()


def _part_columns(table: TextTable, used: list[int]) -> list[int]:
    """Those that number the parts of an hour."""
    columns = set(table.columns_of(lambda cell: bool(_WITHIN.fullmatch(cell)))) - {*used, *table.filtered}
    return [i for i in sorted(columns) if _PART.search(words(table.names[i])) and len(set(table.cells(i))) > 1]


def _within_the_hour(table: TextTable, column: int) -> np.ndarray:
    """Seconds, from parts that are numbered from 1, or from minutes."""
    with table.reading(column) as cells:
        for position in [i for i, cell in enumerate(cells) if not _WITHIN.fullmatch(cell)][:1]:
            raise CellError(position, "is not the number of a part of an hour. Correct it.")
        numbers = cells.astype(float).astype(int)
        if numbers.min() == 1 and numbers.max() in (2, 4, 6, 12):
            table.notes.append(f"Took {table.names[column]!r} as parts of {60 // numbers.max()} minutes.")
            return (numbers - 1) * (3600 // numbers.max())
        if (numbers % 5).any():
            raise CellError(
                int(numbers.argmax()),
                "does not end an hour's 2, 4, 6 or 12 parts. Pass time=[date, hour] to leave it out.",
            )
        return 60 * (numbers - (numbers.max() == 60) * numbers.min())


def _mend_offsets(table: TextTable, wall: np.ndarray, offsets: np.ndarray) -> None:
    """Overrule an offset that lasts a row or two while the clock ticks on evenly: no time zone does that."""
    mended: list[int] = []
    for start, end in pairwise(np.flatnonzero(np.diff(offsets)) + 1):
        if end - start <= 2 and offsets[start - 1] == offsets[end]:
            steps = np.diff(wall[start - 1 : end + 1]).astype(np.int64)
            if np.ptp(steps) == 0 and 0 < abs(steps[0]) <= 3600:
                offsets[start:end] = offsets[end]
                mended.extend(range(start, end))
    if mended:
        table.notes.append(
            f"Gave {counted(len(mended), 'row')} with a stray offset from UTC that of the rows on both sides, "
            f"from line {table.line(mended[0])}."
        )


def _marks_ends(table: TextTable, column: int, wall: np.ndarray, dated: list[int], timezone: str | None) -> bool:
    name = table.names[column]
    ends = [other for other in dated if names_end(table.names[other])]
    if column in ends or any(re.search(r"[ T]24:00(:00)?$", cell) for cell in _midnights(table, column, wall)):
        return True
    for other in ends if not names_start(name) and len(table.cells(column)[0]) < 21 else ():
        their_wall = parse_dates(table.cells(other), table.date_order).wall
        if not names_utc(table.names[other]) or names_utc(name):
            return bool((their_wall == wall).all())
        if timezone is None:
            raise ValueError(
                f"{name!r} may start its periods, or end them as {table.names[other]!r} does. Pass timezone, or "
                "stamps='start' or 'end'."
            )
        return bool((pd.DatetimeIndex(their_wall, tz="UTC").tz_convert(timezone).tz_localize(None) == wall).all())
    return False


def _midnights(table: TextTable, column: int, wall: np.ndarray) -> list[str]:
    """The cells at midnight that are not intervals."""
    return [cell for cell in table.cells(column)[wall == wall.astype("datetime64[D]")] if len(cell) < 21]


def _starts(
    table: TextTable, column: int, ends: np.ndarray, clock: str | None, offsets: np.ndarray | int = 0
) -> np.ndarray:
    """From the ends of periods, which last the usual step between them."""
    steps, counts = np.unique(np.diff(np.unique(ends - offsets)), return_counts=True)
    if not len(steps) or steps[counts.argmax()] != steps[0]:
        raise ValueError(
            f"{table.names[column]!r} marks the ends of periods whose length is unclear. "
            "Pass stamps='start' to keep the times as written."
        )
    minutes = steps[0].astype(int) / 60
    table.notes.append(
        f"Took {table.names[column]!r} as the ends of periods of {minutes:g} minutes, and gave their starts."
    )
    # The period before a clock change ends by the old clock or by the new. Only the new gives times that all exist.
    if clock and minutes <= 60:
        wall = pd.DatetimeIndex(ends)
        is_summer = ~wall.duplicated("first" if ends[0] <= ends[-1] else "last")
        placed = wall.tz_localize(clock, ambiguous=is_summer, nonexistent="NaT")
        if placed.is_unique and not placed.hasnans:
            return (placed - steps[0]).tz_localize(None).to_numpy(ends.dtype)
    return ends - steps[0]


def _date_column(table: TextTable, dated: list[int], timezone: str | None) -> int:
    columns = [column for column in dated if column not in table.filtered] or dated or [table.key]
    columns = [column for column in columns if not _REVISED.search(table.names[column])] or columns
    columns = [column for column in columns if not names_end(table.names[column])] or columns
    in_utc = [column for column in columns if names_utc(table.names[column]) or names_utc(table.legend(column))]
    if len(columns) == 2 and len(in_utc) == 1:
        # UTC is exact, but without a time zone only the local clock keeps the daily pattern in place.
        columns = [column for column in columns if (column in in_utc) == (timezone is not None)]
    if len(columns) == 2:
        short, full = sorted(columns, key=lambda column: len(table.cells(column)[0]))
        if all(map(_adds_a_time, table.cells(short), table.cells(full))):
            columns = [full]
    if any((table.cells(column) != table.cells(columns[0])).any() for column in columns[1:]):
        raise ValueError(f"The times may be under {table.listing(columns)}. Pass time with part of one name.")
    if others := [column for column in dated if column not in [columns[0], *table.filtered]]:
        table.notes.append(f"Took the times from {table.names[columns[0]]!r}, and left {table.listing(others)}.")
    return columns[0]


def _adds_a_time(date: str, stamp: str) -> bool:
    return stamp.startswith(date) and ":" in stamp[len(date) :]


def _read_dates(table: TextTable, column: int) -> tuple[Stamps, list[int]]:
    with table.reading(column) as cells:
        if not (first := NUMERIC_TIME.fullmatch(cells[0])):
            return parse_dates(cells, table.date_order), [column]
        if first["year"]:
            parts = [
                [i for i, name in enumerate(table.names) if re.fullmatch(part, name, re.I)] for part in _DATE_PARTS
            ]
            if table.names[column].startswith("column") and len(table.names) > column + 3:
                parts = [[column], [column + 1], [column + 2]]
            if not all(parts[:2]):
                raise CellError(0, "is a year, but no column is named month. Write whole dates, like 2027-01-31.")
            year, month, *day = (table.cells(found[0]) for found in parts if found)
            dates = year + "-" + month + "-" + (day[0] if day else "1")
            return parse_dates(dates, None), [found[0] for found in parts if found]
        for position, cell in enumerate(cells):
            if not (match := NUMERIC_TIME.fullmatch(cell)) or match.lastgroup != first.lastgroup:
                raise CellError(position, "is not a time like those above. Correct it.")
    numbers = np.array([float(cell.replace(",", ".")) for cell in cells])
    if first["unix"]:
        wall = np.where(numbers > 1e11, numbers / 1000, numbers).astype(np.int64).astype("datetime64[s]")
        return Stamps(wall, np.zeros(len(wall), dtype=np.int64), (f"Read {cells[0]} as Unix time.",)), [column]
    wall = np.datetime64("1899-12-30", "s") + 60 * np.rint(1440 * numbers).astype(np.int64)
    return Stamps(wall, None, (f"Read {cells[0]} as Excel's number for {wall[0]}.",)), [column]


def _hour_columns(table: TextTable, used: list[int], has_repeats: bool) -> list[int]:
    """The column that gives the time of day, and then any that give the period's end."""
    columns = table.columns_of(is_time_of_day)
    columns = [c for c in columns if _HOUR.search(words(table.names[c])) or any(":" in x for x in table.sample(c))]
    columns = [c for c in columns if not table.names_price(c) and not _is_price(table.sample(c))]
    if not columns:
        counts = table.columns_of(lambda cell: bool((match := _COUNT.fullmatch(cell)) and int(match[1]) <= 100))
        columns = [
            column for column in counts if _HOUR.search(words(table.names[column])) and not table.names_price(column)
        ]
        if not has_repeats:  # then an unnamed number, or the same one every day, is something else
            columns = [c for c in columns if not table.names[c].startswith("column")]
            columns = [c for c in columns if len(set(table.cells(c))) > 1 or len(table.rows) == 1]
        columns = [c for c in columns if table.names[c] != f"column {len(table.names)}"]  # left for the prices
    parts = set(_part_columns(table, used)) if len(set(columns) - set(used)) > 1 else set()
    columns = sorted(set(columns) - set(used) - parts, key=lambda column: (names_end(table.names[column]), column))
    if len(columns) > 1 and not names_end(table.names[columns[1]]):
        raise ValueError(
            f"The time of day may be under {table.listing(columns)}. "
            f"Pass time={[table.names[used[0]], table.names[columns[0]]]!r} or the like."
        )
    return columns


def _is_price(cells: list[str]) -> bool:
    """Whether cells such as 12.35 are prices rather than times of day."""
    return not all(re.search(r"[:hm]|\.(00|15|30|45)", cell, re.I) for cell in cells)


def _add_hours(
    table: TextTable, column: int, days: np.ndarray, stamps: str | None, clocks: tuple[str | None, str | None]
) -> np.ndarray:
    """``clocks`` are the zone for numbered periods, and that for times of day."""
    with table.reading(column) as cells:
        if not _COUNT.fullmatch(cells[0]):
            seconds = parse_times_of_day(cells)
            is_interval = re.search(r"[-\u2013]|to|bis", cells[0])
            says_end = not is_interval and (names_end(table.names[column]) or seconds.max() == 86400)
            if stamps == "end" or (stamps is None and says_end):
                ends = _with_closing_midnights(days + seconds)
                if (first := int(ends.argmin())) in np.flatnonzero(seconds == 0):
                    raise CellError(
                        first, "may end this day or the one before. Write it as 24:00, or pass stamps='start'."
                    )
                return _starts(table, column, ends, clocks[1])
            return days + seconds
        codes, texts = pd.factorize(cells)
        matches = [_COUNT.fullmatch(text) for text in texts]
        counts = np.array([int(match[1]) if match else 999 for match in matches])[codes]
        for position in np.flatnonzero(counts > 100)[:1]:
            raise CellError(position, "is not the number of an hour or period. Correct it.")
        is_range = matches[0] and matches[0][2]
        return _count_periods(table, column, days, counts, "start" if is_range else stamps, clocks[0])


def _count_periods(
    table: TextTable, column: int, days: np.ndarray, counts: np.ndarray, stamps: str | None, timezone: str | None
) -> np.ndarray:
    """Times for hours, half hours or quarter hours that are numbered through the day."""
    name, most = table.names[column], counts.max()
    per_hour = 1 if most <= 25 else 2 if 46 <= most <= 50 else 4 if most >= 92 else 0
    if not per_hour or (per_hour > 1 and re.search(r"\b(hours?|he|stunde)\b", words(name)) and len(set(counts)) < 40):
        raise CellError(int(counts.argmax()), "does not end a day of hours, half hours or quarter hours. Correct it.")
    if stamps is None:
        if counts.min() > 0 and most < 24 and not names_end(name):
            raise CellError(0, "may count hours from 0 or from 1. Pass stamps='start' or stamps='end'.")
        stamps = "end" if counts.min() > 0 else "start"
    passed = counts - (stamps == "end")
    for position in np.flatnonzero(passed < 0)[:1]:
        raise CellError(position, "cannot end a period. Pass stamps='start'.")
    table.notes.append(f"Took {int(stamps == 'end')} under {name!r} as the {60 // per_hour} minutes from midnight.")
    elapsed = passed * (3600 // per_hour)

    # On the day of a clock change, numbers that run to 23 or 25 count the hours that pass, and not the clock's.
    by_day = pd.Series(passed).groupby(days)
    last = by_day.transform("max").to_numpy() + 1
    size = by_day.transform("nunique").to_numpy()
    is_long = last > 24 * per_hour
    is_short = (last == 23 * per_hour) & (size == last)
    if timezone is None:
        dates = pd.DatetimeIndex(days)
        is_short &= (dates.day_of_week == 6) & dates.month.isin([3, 4, 9, 10])
        for position in np.flatnonzero(is_long | is_short)[:1]:
            raise CellError(
                position,
                f"is on a day of {last[position] / per_hour:g} hours, so the clocks change. "
                "Pass timezone, such as 'Europe/Berlin'.",
            )
        return days + elapsed
    for position in np.flatnonzero(is_long)[:1]:
        table.notes.append(
            f"Took the numbers on {days[position].astype('datetime64[D]')} to run in order through a day of 25 hours."
        )
    odd, wall = is_long | is_short, days + elapsed
    midnights = pd.DatetimeIndex(days[odd]).tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")
    wall[odd] = (midnights + pd.to_timedelta(elapsed[odd], unit="s")).tz_localize(None).to_numpy()
    for position in np.flatnonzero(wall.astype("datetime64[D]") != days)[:1]:
        raise CellError(position, f"is past the end of that day in {timezone}. Correct it, or pass another timezone.")
    return wall
