"""Delivery periods of futures, and the step curve that reprices their quotes."""

import datetime as dt
import re
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from torchfgmc._checks import as_finite
from torchfgmc.market.dates import add_months

_NAMES = "january february march april may june july august september october november december".split()
# name -> (first month, number of months)
_PERIODS = (
    {name[:size]: (month, 1) for month, name in enumerate(_NAMES, 1) for size in (3, 4, 9)}
    | {name: (3 * q - 2, 3) for q in range(1, 5) for name in (f"q{q}", f"{q}q")}
    | {"cal": (1, 12), "sum": (4, 6), "summer": (4, 6), "win": (10, 6), "winter": (10, 6)}
)


def delivery_period(label: str) -> tuple[dt.date, dt.date]:
    """The first day of delivery and the day after the last. Summer starts in April, winter in October."""
    text = str(label).strip().lower()
    if (match := re.fullmatch(r"(q\d|\dq|[a-z]+)[-\s'/]*(\d\d|\d{4})", text)) and match[1] in _PERIODS:
        (month, length), year = _PERIODS[match[1]], int(match[2])
    elif match := re.fullmatch(r"(\d{4})-(0[1-9]|1[0-2])", text):
        month, length, year = int(match[2]), 1, int(match[1])
    elif match := re.fullmatch(r"(?:ng|cl|ho|rb|bz|ttf)?([fghjkmnquvxz])(\d\d)", text):
        month, length, year = "fghjkmnquvxz".index(match[1]) + 1, 1, int(match[2])
    else:
        raise ValueError(f"{label!r} is not a delivery period. Write it as Jan-27, 2027-01, Q1-27, Sum-27 or Cal-28.")
    first = dt.datetime(year + 2000 * (year < 100), month, 1)
    return first.date(), add_months(first, length).date()


def bootstrap(quotes: Mapping[str, float], today: dt.date, tolerance: float) -> tuple[list[dt.date], Tensor]:
    """Bucket edges and prices. Shorter periods are met exactly; one that they imply must agree within tolerance."""
    if not quotes:
        raise ValueError("quotes is empty. Give at least one, such as {'Jan-27': 30.0}.")
    periods = {}
    for label in quotes:
        first, end = delivery_period(label)
        if end <= today:
            raise ValueError(f"{label} has expired by the valuation date {today}. Drop that quote.")
        periods[label] = max(first, today), end
    edges = sorted({day for period in periods.values() for day in period})
    days = np.diff([day.toordinal() for day in edges])
    rows, prices = np.empty((0, len(days))), []
    for label, (first, end) in sorted(periods.items(), key=lambda item: item[1][1] - item[1][0]):
        row = days * np.array([first <= day < end for day in edges[:-1]]) / (end - first).days
        price = float(as_finite(f"The quote for {label}", quotes[label]))
        if np.linalg.matrix_rank(extended := np.vstack([rows, row])) > len(rows):
            rows = extended
            prices.append(price)
        elif abs((implied := row @ np.linalg.pinv(rows) @ prices) - price) > tolerance + 1e-9:
            raise ValueError(
                f"{label} is quoted at {price:g}, but the quotes that overlap it imply {implied:g}. "
                f"Drop one of them, or raise tolerance from {tolerance:g}."
            )
    for gap in np.flatnonzero(~rows.any(0)):
        raise ValueError(f"No quote covers {edges[gap]} up to {edges[gap + 1]}. Add one for that period.")
    # Where quotes leave freedom, take the curve of least variance over days.
    scale = days**-0.5
    return edges, torch.from_numpy(scale * (np.linalg.pinv(rows * scale) @ prices))
