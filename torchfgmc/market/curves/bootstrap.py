"""From quotes for periods that may overlap, to prices that reprice them. Everything is linear in the quotes."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

from torchfgmc._common.autograd import as_array
from torchfgmc._common.checks import as_finite
from torchfgmc._common.transforms import transformable
from torchfgmc.calendars import Timeline
from torchfgmc.calendars.labels import delivery_period

MOST_QUOTES = 2000  # the bootstrap takes seconds beyond this


class Buckets(NamedTuple):
    """The stretches between the starts and ends of some quotes."""

    days: list[datetime.date]  # their edges
    edges: np.ndarray  # the same in years, and never past
    covers: np.ndarray  # [quotes, buckets]

    def binding(self, quotes: Sequence[int]) -> list[int]:
        """Those of some quotes that shorter ones do not determine, in their order."""
        chains, found = np.arange(len(self.edges)), []
        lengths = self.covers @ np.diff(self.edges)
        # Shorter quotes determine one exactly when a chain of them already joins its start to its end.
        for quote in sorted(quotes, key=lambda quote: lengths[quote]):
            covered = np.flatnonzero(self.covers[quote])
            low = chains[covered[0]]
            high = chains[covered[-1] + 1]
            if low != high:
                chains[chains == high] = low
                found.append(quote)
        return sorted(found)


def quoted_prices(name: str, quotes: Any) -> tuple[list[str], Tensor]:
    """The labels of a mapping or Series, and its prices as ``[*batch, quotes]``."""
    if not (isinstance(quotes, Mapping) or hasattr(quotes, "iloc")) or not 0 < len(quotes) <= MOST_QUOTES:
        raise ValueError(
            f"{name} must map 1 to {MOST_QUOTES:,} labels such as 'Jan-27' to prices, but got {quotes!r:.80}."
        )
    pairs = [(str(label), as_finite(f"the quote {label!r}", price)) for label, price in quotes.items()]
    labels, prices = zip(*pairs, strict=True)
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has the label {max(labels, key=labels.count)!r} twice. Keep one price for it.")
    return list(labels), torch.stack(torch.broadcast_tensors(*prices), -1)


def buckets_of(
    labels: Sequence[str], timeline: Timeline, n_base: int | None = None, allow_gaps: bool = False
) -> Buckets:
    """The first ``n_base`` quotes, by default all, must leave no gap. A period in delivery stands for what is left."""
    today = timeline.dated_origin("The quotes are for dates").date()
    periods = []
    for label in labels:
        start, end = delivery_period(label, today)
        if end <= today:
            raise ValueError(f"The quote {label!r} ended before the valuation date {today}. Leave it out.")
        periods.append((max(start, today), end))
    days = sorted({day for period in periods for day in period})
    ordinals = np.array([day.toordinal() for day in days])
    spans = np.array([[day.toordinal() for day in period] for period in periods])
    covers = (spans[:, :1] <= ordinals[:-1]) & (ordinals[:-1] < spans[:, 1:])
    first, last = np.flatnonzero(covers[:n_base].any(0))[[0, -1]]
    for label, (start, end) in zip(labels, periods, strict=True):
        if not allow_gaps and (start < days[first] or end > days[last + 1]):
            raise ValueError(
                f"The peak quote {label!r} reaches beyond the base quotes, which run from {days[first]} until "
                f"{days[last + 1]}. Add a base quote for its period, or leave it out."
            )
    if not allow_gaps and len(gaps := np.flatnonzero(~covers[:n_base].any(0))):
        kind = "quote" if n_base is None or n_base == len(labels) else "base quote"
        raise ValueError(
            f"No {kind} covers {days[gaps[0]]} to {days[gaps[0] + 1]}. Add one, or drop the quotes after the gap."
        )
    return Buckets(days, as_array(timeline.years(days, signed=True).clamp(min=0)), covers)


def flattest(means: Tensor, sizes: Tensor) -> Tensor:
    """``[buckets, quotes]``: the prices of least variance, by ``sizes``, whose ``means`` are the quotes."""
    # They are a constant plus a step for each quote, with multipliers that leave the constant as their mean.
    shapes = torch.column_stack([(means / sizes).T, torch.ones_like(sizes)])
    system = torch.vstack([means @ shapes, pad(means.sum(1), (0, 1))])
    return shapes @ torch.linalg.inv(system)[:, :-1]


def smoothest(means: Tensor) -> Tensor:
    """``[days, quotes]``: the prices of least squared second differences whose ``means`` are the quotes."""
    n_quotes, n_days = means.shape
    ones = means.new_ones(n_days)
    line = torch.column_stack([ones, (ones.cumsum(0) - 1) / n_days])[:, : min(n_quotes, 2)]
    # The prices are a line plus the double sum of their second differences, which are a mix of the quotes' own.
    bends = means.flip(1).cumsum(1).cumsum(1).flip(1) / n_days**1.5
    curves = bends.cumsum(1).cumsum(1).T / n_days**1.5
    of_line = means @ line
    system = torch.vstack([torch.hstack([means @ curves, of_line]), pad(of_line.T, (0, line.shape[1]))])
    prices = torch.hstack([curves, line]) @ torch.linalg.pinv(system, rtol=1e-15)[:, :n_quotes]
    # The system is badly conditioned where short quotes stand beside long ones, so put right what it misses.
    return prices + flattest(means, ones) @ (means.new_ones(n_quotes).diag() - means @ prices)


@transformable
def check_consistent(labels: Sequence[str], quoted: Tensor, implied: Tensor, tolerance: float) -> None:
    """Both are ``[*batch, quotes]``."""
    misses = (implied - quoted).abs() > as_finite("tolerance", tolerance, constraints.nonnegative) + 1e-9
    if misses.any():
        where = tuple(misses.nonzero()[0].tolist())
        raise ValueError(
            f"The quote {labels[where[-1]]!r} is {quoted[where]:g}, but the others imply {implied[where]:g}. "
            "Correct or drop it, or raise tolerance."
        )
