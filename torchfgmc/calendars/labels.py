"""The labels of delivery periods."""

import contextlib
import datetime
import re

from torchfgmc.calendars.months import months_in_label, months_named

Period = tuple[datetime.date, datetime.date]

_DAY = datetime.timedelta(days=1)
_MONTH_CODES = "fghjkmnquvxz"
_YEAR = r"(?P<year>(?:19|20)?\d\d)"
_WEEK = r"(?:week|wk|kw|cw|w) ?(?P<week>\d\d?)"
_SPELLINGS = [
    rf"(?P<name>[^\W\d]{{3,12}}|gas year|q[1-4]|[1-4]q|h[12]|cy|gy|yr?) ?{_YEAR}",
    r"(?P<year>(?:19|20)\d\d) ?(?P<name>[^\W\d]{3,12}|q[1-4])",
    r"(?P<year>(?:19|20)\d\d) m?(?P<name>\d\d?)",
    r"m?(?P<name>\d\d?) (?P<year>(?:19|20)\d\d)",
    rf"(?P<name>win|winter|gy|gas year) ?{_YEAR} (?P<next>(?:19|20)?\d\d)",
]
# The first month and the number of months.
_SPANS = (
    {name: (month, 1) for month in range(1, 13) for name in (f"{month}", f"{month:02}")}
    | {name: (3 * q - 2, 3) for q in range(1, 5) for name in (f"q{q}", f"{q}q")}
    | dict.fromkeys(("cal", "cy", "y", "yr", "year"), (1, 12))
    | dict.fromkeys(("gy", "gas year"), (10, 12))
    | {"h1": (1, 6), "h2": (7, 6), "sum": (4, 6), "summer": (4, 6), "win": (10, 6), "winter": (10, 6)}
)
# Words that end in a month's code, and are no exchange's symbol.
_NOT_SYMBOLS = {"wk", "week", "bom", "boq", "mon", "sun", "thu", "mth", "mnth", "peak", "pk"}
# The exchanges' usual roots for energy, carbon and metals. Only these tell ngf-27 from an unknown month's name.
_ROOTS = re.compile(
    "ng|hh|hp|nn|qg|ln|on|ttf|tfm|tfu|tg|nbp|gwm|nf|the|peg|psv|ztp|jkm|lng"
    "|cl|mcl|qm|lo|wti|wbs|bz|cb|co|brn|lco|ho|rb|xb|qs|lgo|gas|uls|atw|mtf|ncf|api|eua|ecf|uka|pjm|pmi|deb|fdb|si|pa"
)
_RELATIVE = ("da", "day ahead", "bom", "balmo")


def needs_today(label: str) -> bool:
    """Whether its period depends on the valuation date."""
    return _words(label) in _RELATIVE or re.fullmatch(_WEEK, _words(label)) is not None


def delivery_period(label: str, today: datetime.date | None = None) -> Period:
    """The first day of delivery and the day after the last, for labels such as Jan-27, Q1 2027, Cal-28 and NGF27.

    Any other period is written with its first and last day, as '2027-01-04 to 2027-01-10'.
    """
    text = _words(label)
    if needs_today(label):
        if today is None:
            raise ValueError(f"{label!r} counts from today, but there is no valuation_date. Give one.")
        return _from_today(label, today)
    if re.fullmatch(rf"(?i:{_ROOTS.pattern})[{_MONTH_CODES.upper()}]\d\d", str(label).strip()):
        text = f"{text[:-3]} {text[-3:]}"  # so that LOK27 is May's contract, and not Finland's October
    with contextlib.suppress(ValueError):  # such as week 54
        if period := _days(str(label).strip()) or _week(text) or _months(text) or _symbol(text, str(label).isupper()):
            return period
    if len(months_in_label(text)) > 1:
        raise ValueError(f"{label!r} is another month in another language. Write it like Jan-27 or 2027-01.")
    raise ValueError(f"{label!r} is not a delivery period. Write it like Jan-27, 2027-01, Q1 2027, Win-27 or Cal-28.")


def _words(label: str) -> str:
    return re.sub(r"[\s\-_/'.]+", " ", str(label).strip().lower())


def _full_year(text: str) -> int:
    """Two digits stand for 1969 to 2068, as in dates."""
    return int(text) if len(text) > 2 else (int(text) + 31) % 100 + 1969


def _months_from(year: int, month: int, count: int) -> Period:
    end_year, end_month = divmod(12 * year + month - 1 + count, 12)
    return datetime.date(year, month, 1), datetime.date(end_year, end_month + 1, 1)


def _iso_week(year: int, week: int) -> Period:
    monday = datetime.date.fromisocalendar(year, week, 1)
    return monday, monday + 7 * _DAY


def _from_today(label: str, today: datetime.date) -> Period:
    """The day ahead; the rest of the month from then on; or the next week with that number that has not ended."""
    tomorrow, text = today + _DAY, _words(label)
    if text in ("da", "day ahead"):
        return tomorrow, tomorrow + _DAY
    if match := re.fullmatch(_WEEK, text):
        year, week, _ = today.isocalendar()
        with contextlib.suppress(ValueError):
            return _iso_week(year if int(match["week"]) >= week else year + 1, int(match["week"]))
        raise ValueError(f"{label!r} is not a week of the coming year. Write it like Wk18-2027.")
    return tomorrow, _months_from(tomorrow.year, tomorrow.month, 1)[1]


def _days(text: str) -> Period | None:
    match = re.fullmatch(r"(\d{4}-\d\d-\d\d) to (\d{4}-\d\d-\d\d)", text)
    if match is None:
        return None
    first, last = map(datetime.date.fromisoformat, match.groups())
    return (first, last + _DAY) if first <= last else None


def _week(text: str) -> Period | None:
    match = re.fullmatch(rf"{_WEEK} {_YEAR}", text) or re.fullmatch(rf"(?P<year>(?:19|20)\d\d) ?{_WEEK}", text)
    return match and _iso_week(_full_year(match["year"]), int(match["week"]))


def _months(text: str) -> Period | None:
    for spelling in _SPELLINGS:
        match = re.fullmatch(spelling, text)
        if match and (span := _SPANS.get(match["name"]) or _month(match["name"])):
            year = _full_year(match["year"])
            following = match.groupdict().get("next")
            is_consistent = following is None or _full_year(following) % 100 == (year + 1) % 100
            return _months_from(year, *span) if is_consistent else None
    return None


def _month(name: str) -> tuple[int, int] | None:
    months = months_named(name)
    return (min(months), 1) if len(months) == 1 else None


def _symbol(text: str, is_upper: bool) -> Period | None:
    """An exchange's root, a month's code and a year, as in NGF27."""
    match = re.fullmatch(rf"(?P<root>[a-z]{{1,3}}) ?(?P<code>[{_MONTH_CODES}]) ?{_YEAR}", text)
    if match is None or match["root"] + match["code"] in _NOT_SYMBOLS or months_in_label(text):
        return None
    if re.fullmatch(r"[a-z]{3,} \d+", text) and not (is_upper or _ROOTS.fullmatch(match["root"])):
        return None
    return _months_from(_full_year(match["year"]), _MONTH_CODES.index(match["code"]) + 1, 1)
