"""An asset's decisions by day and time of day."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.timeline import DAY
from torchfgmc.contracts.control import ControlProblem

YEAR = 365.25  # days
_MOST_SLOTS = 288
HALF_A_SECOND = 0.5 / 86400  # in days, so that midnight falls on the right side


class SlotTable:
    """A row for each day with a decision, and a slot for each time of day.

    Attributes:
        moments: ``[times]``, in local days since 1970, or since today if there is no calendar.
        days: ``[days]``, the whole part of those.
        cells: ``[times]``, the place of each decision in the flattened table. A repeated hour has one place.
        sources: ``[days, slots]``, the decision of each cell. An empty cell has a neighbour's from the same day.
    """

    def __init__(self, terms: ControlProblem) -> None:
        in_days = terms.times.numpy() / DAY
        self.moments = in_days if terms.clock is None else terms.clock.astype("datetime64[s]").astype(int) / 86400
        whole, part = np.divmod(self.moments + HALF_A_SECOND, 1)
        self.days, firsts, rows = np.unique(whole, return_index=True, return_inverse=True)
        self.n_slots = (
            1 if len(self.days) == len(terms) else min(math.ceil(1 / np.diff(in_days).min() - 1e-3), _MOST_SLOTS)
        )
        self.cells = rows * self.n_slots + (part * self.n_slots).astype(int)
        sources = firsts.repeat(self.n_slots)
        filled, decisions = np.unique(self.cells, return_index=True)
        sources[filled] = decisions
        self.sources = np.maximum.accumulate(sources).reshape(-1, self.n_slots)


def on_circles(days: Tensor, *periods: float) -> Tensor:
    """``[..., 2 * periods]``: the sine and the cosine of where each moment is in each period, all in days."""
    angles = torch.stack([2 * math.pi * (days % period) / period for period in periods], -1)
    return torch.stack([angles.sin(), angles.cos()], -1).flatten(-2)
