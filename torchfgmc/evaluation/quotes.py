"""The quotes that were known at an origin."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from torchfgmc._common.checks import check_keys
from torchfgmc.calendars import Timeline
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.evaluation.history import DAY, History
from torchfgmc.io.reading.settlements import as_settlements
from torchfgmc.market.curves.bootstrap import buckets_of

_FRESH = 7 * DAY  # a contract stops trading some days before its delivery
_OLDEST = 60 * DAY


class Quote(NamedTuple):
    start: pd.Timestamp
    end: pd.Timestamp
    label: str
    price: float


def settlements_by_series(quotes: Any, history: History) -> dict[str, pd.DataFrame]:
    if quotes is None:
        return {}
    if not isinstance(quotes, Mapping):
        if len(history.prices) > 1:
            raise ValueError(f"history has the prices {history.prices}, so quotes must map their names to settlements.")
        quotes = {history.prices[0]: quotes}
    check_keys("quotes, which goes by the history's prices,", quotes, history.prices)
    return {name: as_settlements(table) for name, table in quotes.items()}


def last_quotes(
    name: str, settlements: pd.DataFrame, origin: pd.Timestamp, end: pd.Timestamp, notes: list[str]
) -> list[Quote]:
    """Each contract's last price before ``origin``, for deliveries that start from then to ``end`` and leave no gap."""
    found = []
    stale = defaultdict(list)
    for label, prices in settlements[settlements.index < origin].items():
        start, after = map(pd.Timestamp, delivery_period(label))
        day = prices.last_valid_index()
        if day is None or not origin <= start < end:
            continue
        if origin - day > _FRESH:
            stale[day].append(label)
        if origin - day <= _OLDEST:
            found.append(Quote(start, after, label, float(prices[day])))
    for day, labels in stale.items():
        action = "used" if origin - day <= _OLDEST else "left out"
        notes.append(f"{name}: {action} the stale quote of {', '.join(labels)} from {day:%Y-%m-%d}.")
    joined: list[Quote] = []
    for quote in sorted(found):
        if joined and quote.start > max(earlier.end for earlier in joined):
            notes.append(f"{name}: left out the quotes from {quote.label} on, since a gap comes before them.")
            break
        joined.append(quote)
    if not joined:
        notes.append(f"{name}: there are no quotes, so the forecast is the fit's own.")
        return []
    # Last prices may be from different days, so a quote that shorter ones determine need not agree with them.
    buckets = buckets_of([quote.label for quote in joined], Timeline(origin))
    return [joined[i] for i in buckets.binding(range(len(joined)))]
