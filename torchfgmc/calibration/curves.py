"""The curve that a fitted model stands on, from quotes that may leave gaps."""

import datetime

import pandas as pd

from torchfgmc.calendars.labels import delivery_period
from torchfgmc.market import QuotedCurve


def bridged_curve(quotes: pd.Series, today: str, notes: list[str]) -> QuotedCurve:
    """From prices by label. A period between them that has no quote gets the mean of its neighbours."""
    covered = None
    kept = dict[str, float]()
    gaps = []
    for label in sorted(quotes.index, key=delivery_period):
        start, end = delivery_period(label)
        if covered is not None and start > covered:
            gaps.append(f"{covered} to {start - datetime.timedelta(days=1)}")
            kept[gaps[-1]] = (float(quotes[label]) + next(reversed(kept.values()))) / 2
        kept[label] = float(quotes[label])
        covered = max(end, covered or end)
    if gaps:
        notes.append(f"The curve has no quote for {', '.join(gaps[:3])}, so it takes the mean of the neighbours there.")
    return QuotedCurve(kept, today, tolerance=0.02 * float(quotes.abs().max()))
