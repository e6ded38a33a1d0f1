"""The labels of delivery periods."""

import contextlib
import datetime
import re

Period = tuple[datetime.date, datetime.date]

_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTH_CODES = "fghjkmnquvxz"
_YEAR = r"(?P<year>(?:19|20)?\d\d)"
_SPELLINGS = [
    rf"(?P<name>[a-z]{{3,9}}|q[1-4]|[1-4]q|h[12]|cy|yr?) ?{_YEAR}",
    r"(?P<year>(?:19|20)\d\d) ?(?P<name>[a-z]{3,9}|q[1-4])",
    r"(?P<year>(?:19|20)\d\d) m?(?P<name>\d\d?)",
    r"m?(?P<name>\d\d?) (?P<year>(?:19|20)\d\d)",
    rf"(?P<name>)(?:[a-z]{{1,3}}) ?(?P<code>[{_MONTH_CODES}]) ?{_YEAR}",
]
# The first month and the number of months.
_SPANS = (
    {name[:size]: (i + 1, 1) for i, name in enumerate(_MONTH_NAMES.split()) for size in (3, 4, 9)}
    | {name: (month, 1) for month in range(1, 13) for name in (f"{month}", f"{month:02}")}
    | {name: (3 * q - 2, 3) for q in range(1, 5) for name in (f"q{q}", f"{q}q")}
    | dict.fromkeys(("cal", "cy", "y", "yr", "year"), (1, 12))
    | {"h1": (1, 6), "h2": (7, 6), "sum": (4, 6), "summer": (4, 6), "win": (10, 6), "winter": (10, 6)}
)


def delivery_period(label: str) -> Period:
    """The first day of delivery and the day after the last, for labels such as Jan-27, Q1 2027, Cal-28 and NGF27.

    Any other period is written with its first and last day, as '2027-01-04 to 2027-01-10'.
    """
    if days := re.fullmatch(r"(\d{4}-\d\d-\d\d) to (\d{4}-\d\d-\d\d)", str(label).strip()):
        with contextlib.suppress(ValueError):
            first, last = map(datetime.date.fromisoformat, days.groups())
            if first <= last:
                return first, last + datetime.timedelta(days=1)
    text = re.sub(r"[\s\-_/'.]+", " ", str(label).strip().lower())
    for spelling in _SPELLINGS:
        parts = match.groupdict() if (match := re.fullmatch(spelling, text)) else None
        span = parts and ((_MONTH_CODES.index(parts["code"]) + 1, 1) if "code" in parts else _SPANS.get(parts["name"]))
        if parts and span:
            year = int(parts["year"]) + 2000 * (len(parts["year"]) == 2)
            end_year, end_month = divmod(12 * year + span[0] - 1 + span[1], 12)
            return datetime.date(year, span[0], 1), datetime.date(end_year, end_month + 1, 1)
    raise ValueError(f"{label!r} is not a delivery period. Write it like Jan-27, 2027-01, Q1 2027, Win-27 or Cal-28.")
