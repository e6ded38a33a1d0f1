"""The holidays that a code stands for."""

import datetime
from functools import lru_cache

_MONDAY, _THURSDAY, _SUNDAY = 0, 3, 6
_DAY = datetime.timedelta(days=1)


@lru_cache(maxsize=64)
def holidays_of(code: str, first_year: int, last_year: int) -> tuple[datetime.date, ...]:
    years = range(first_year, last_year + 1)
    if code.upper() == "NERC":
        return tuple(day for year in years for day in _nerc_holidays(year))
    import holidays  # it takes a moment to load

    place, _, region = code.partition("-")
    place = place.upper()
    if place in ("GB", "GBR", "UK"):  # the market's working days are England's, and not only those that all share
        region = region or "ENG"
    find = holidays.financial_holidays if place in holidays.list_supported_financial() else holidays.country_holidays
    try:
        whole = find(place)
    except (NotImplementedError, TypeError):
        raise ValueError(
            "holidays must be the code of a country or an exchange, such as 'DE', 'DE-BY', 'NYSE' or 'NERC', or a list "
            f"of dates, but got {code!r}."
        ) from None
    regions = {name.casefold(): name for name in (*whole.subdivisions_aliases, *whole.subdivisions)}
    try:
        return tuple(find(place, subdiv=regions.get(region.casefold(), region.upper()) or None, years=years))
    except NotImplementedError:
        known = ", ".join(whole.subdivisions) or "none"
        raise ValueError(f"holidays has {code!r}, but the regions of {place} are {known}. Name one, or none.") from None


def _nerc_holidays(year: int) -> list[datetime.date]:
    """One that falls on a Sunday moves to the Monday, but one on a Saturday stays."""

    def first(weekday: int, month: int, earliest: int) -> datetime.date:
        day = datetime.date(year, month, earliest)
        return day + (weekday - day.weekday()) % 7 * _DAY

    fixed = [datetime.date(year, month, day) for month, day in ((1, 1), (7, 4), (12, 25))]
    memorial_day = first(_MONDAY, 5, 25)
    labor_day = first(_MONDAY, 9, 1)
    thanksgiving = first(_THURSDAY, 11, 22)
    return [*(day + _DAY * (day.weekday() == _SUNDAY) for day in fixed), memorial_day, labor_day, thanksgiving]
