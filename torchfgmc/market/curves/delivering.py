"""Quotes for periods that are in delivery. An exchange settles the whole period, and a curve needs what is left."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from torchfgmc.calendars import Timeline
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.periods import Load, parts_of
from torchfgmc.calendars.series import as_series, prices_at, prices_of_days
from torchfgmc.calendars.timeline import HOUR


def long_begun(quotes: Mapping[str, Any], timeline: Timeline) -> list[str]:
    """The labels whose periods began before yesterday."""
    today = timeline.dated_origin("The quotes are for dates").date()
    return [
        label
        for label, _ in quotes.items()
        if delivery_period(str(label), today)[0] < today - datetime.timedelta(days=1)
    ]


def of_what_is_left(quotes: Mapping[str, Any], load: Load, delivered: Any, timeline: Timeline) -> dict[str, Any]:
    """From quotes that are the means of their whole periods, and the spot prices that were ``delivered`` so far."""
    if not hasattr(delivered, "items"):
        raise ValueError(f"delivered must be a Series of spot prices by date, but got {delivered!r:.80}.")
    series = as_series("delivered", delivered)
    is_daily = load == "base" and len(series) and (series.index == series.index.normalize()).all()
    today = timeline.dated_origin("The quotes are for dates").date()
    found = dict(quotes.items())
    for label, price in quotes.items():
        start, end = timeline.years(list(delivery_period(str(label), today)), signed=True).tolist()
        if not start < 0 < end:
            continue
        hours = parts_of(start, end, HOUR, timeline, load).starts
        past = hours[hours < -HOUR / 2]
        if len(past) in (0, len(hours)):
            continue
        prices = prices_of_days(series, past, timeline) if is_daily else prices_at(series, past, timeline, HOUR)
        for missing in np.flatnonzero(np.isnan(prices))[:1]:
            raise ValueError(
                f"delivered has no price for {timeline.describe(past[missing].item())}, which the {load} quote "
                f"{label!r} has delivered. Add it, or quote only the rest of the period, as 'BOM'."
            )
        found[label] = (price * len(hours) - prices.sum()) / (len(hours) - len(past))
    return found
