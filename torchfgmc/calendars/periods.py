"""The days, hours or quarter-hours of a delivery period."""

import math
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_choice
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.timeline import DAY, HOUR, QUARTER_HOUR, Timeline

Load = Literal["base", "peak", "offpeak"]
Every = Literal["day", "hour", "quarter_hour"]

LENGTHS = {"day": DAY, "hour": HOUR, "quarter_hour": QUARTER_HOUR}
MOST_PARTS = 10**6


class Parts(NamedTuple):
    """``[n]``, in years."""

    starts: Tensor
    lengths: Tensor

    def select(self, chosen: Tensor) -> "Parts":
        return Parts(self.starts[chosen], self.lengths[chosen])

    def to_come(self) -> "Parts":
        """Without what is past. A part that is under way starts now."""
        ends = self.starts + self.lengths
        starts = self.starts.clamp(min=0)
        return Parts(starts, torch.where(self.starts < 0, ends, self.lengths)).select(ends > 1e-9)


def check_load(load: Load) -> None:
    check_choice("load", load, ("base", "peak", "offpeak"))


def equal_parts(start: float, end: float, count: int) -> Parts:
    if count > MOST_PARTS:
        raise ValueError(f"The period would have {count:,} parts, and the limit is {MOST_PARTS:,}. Use longer ones.")
    starts = start + (end - start) * torch.arange(count, dtype=torch.float64, device=CPU) / count
    return Parts(starts, torch.full_like(starts, (end - start) / count))


def parts_of(start: float, end: float, length: float, timeline: Timeline, load: Load = "base") -> Parts:
    """Parts of about ``length`` years, at most a day. Peak and off-peak ones are hours at most."""
    length = min(length, DAY if load == "base" else HOUR)
    parts = equal_parts(start, end, max(round((end - start) / length), 1))
    if length == DAY and timeline.zone is not None:
        first = timeline.wall_clock(parts.starts[:1])
        starts = timeline.from_wall_clock(first + np.arange(len(parts.starts)).astype("timedelta64[D]"))
        starts[0] = start
        parts = Parts(starts, starts.diff(append=starts.new_tensor([end])))
    if load == "base":
        return parts
    parts = parts.select(timeline.is_peak(parts.starts) == (load == "peak"))
    if not len(parts.starts):
        raise ValueError(f"There are no {load} hours from {timeline.describe(start)} to {timeline.describe(end)}.")
    return parts


def resolution_of(times: Tensor) -> float:
    """The longest of a day, an hour and a quarter-hour that some increasing times are apart; inf for a single one."""
    if len(times) < 2:
        return math.inf
    gap = times.diff().min().item()
    return next((length for length in (DAY, HOUR) if gap > 0.9 * length), QUARTER_HOUR)
