"""The flattest step curve that reprices a set of quotes."""

import datetime
from collections.abc import Sequence

import numpy as np

from torchfgmc.calendars.labels import delivery_period


def bootstrap(labels: Sequence[str], today: datetime.date) -> tuple[list[datetime.date], np.ndarray, np.ndarray]:
    """The edges of the buckets, the matrix from quotes to bucket prices, and the one from those back to quotes.

    The curve is the flattest that reprices the quotes. One that shorter quotes determine is only a check on them.
    """
    periods = []
    for label in labels:
        start, end = delivery_period(label)
        if end <= today:
            raise ValueError(f"The quote {label!r} ended before the valuation date {today}. Leave it out.")
        periods.append((max(start, today), end))
    edges = sorted({day for period in periods for day in period})
    ordinals = np.array([day.toordinal() for day in edges])
    spans = np.searchsorted(ordinals, [[day.toordinal() for day in period] for period in periods])
    buckets = np.arange(len(edges) - 1)
    days = np.diff(ordinals) * ((spans[:, :1] <= buckets) & (buckets < spans[:, 1:]))
    for gap in np.flatnonzero(~days.any(0))[:1]:
        raise ValueError(
            f"No quote covers {edges[gap]} to {edges[gap + 1]}. Add one, or drop the quotes after the gap."
        )

    means = days / days.sum(1, keepdims=True)
    binding: list[int] = []
    # Shorter quotes determine one exactly when a chain of them already joins its start to its end.
    chains = np.arange(len(edges))
    for quote in np.argsort(days.sum(1), kind="stable").tolist():
        low, high = chains[spans[quote]]
        if low != high:
            chains[chains == high] = low
            binding.append(quote)
    # The prices of least variance are a constant plus a step for each binding quote, with multipliers that sum to 0.
    shapes = np.column_stack([(means[binding] / days.max(0)).T, np.ones(days.shape[1])])
    system = np.vstack([means[binding] @ shapes, [*np.ones(len(binding)), 0]])
    prices = np.zeros(means.T.shape)
    prices[:, binding] = shapes @ np.linalg.inv(system)[:, :-1]
    return edges, prices, means
