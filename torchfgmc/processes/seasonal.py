"""An OU process whose activity follows the calendar."""

import copy
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.parameters import Parameterized
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.profiles import Profile
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.processes.base import OUProcess
from torchfgmc.processes.factor import Factor
from torchfgmc.processes.formulas import StepFormulas
from torchfgmc.processes.pieces import MOST_PIECES, cut
from torchfgmc.processes.transition import Transition


class SeasonalOU(Factor):
    """An OU process whose driver runs ``activity(t)`` times as fast: dX = -b X dt + dL(integral of activity).

    The variance and the rate of jumps are both multiplied by the activity. The sizes of the jumps, the tail rates and
    the speed of mean reversion stay as they are. Steps are exact, also across a change of activity.

    Args:
        process: The process at an activity of 1.
        activity: A ``Profile`` that is constant in stretches, and never negative.
        valuation_date: Today, for simulating it on its own. In a model, the model's date and calendar apply.

    >>> import torchfgmc as fg
    >>> winter = fg.Profile.by_month([3, 3, 1, 0, 0, 0, 0, 0, 0, 0, 1, 3])
    >>> factor = fg.SeasonalOU(fg.GaussianOU(b=0, sigma=1.0), winter, valuation_date="2027-01-01")
    >>> round(365 * factor.transition("2027-02-27", "2027-03-02").cumulant(2).item(), 9)
    7.0
    """

    def __init__(self, process: OUProcess, activity: Profile, valuation_date: Time | None = None) -> None:
        if not isinstance(process, OUProcess):
            raise ValueError(f"process must be an OU process such as OUNTS(...), but got {process!r:.80}.")
        if not isinstance(activity, Profile) or not activity.is_stepwise:
            raise ValueError(
                f"activity must be a Profile that is constant in stretches, such as Profile.by_month(...), but got "
                f"{activity!r:.80}."
            )
        self.process, self.activity, self.valuation_date = process, activity, valuation_date
        self._model_timeline: Timeline | None = None
        super().__init__()

    def named_parts(self) -> dict[str, Parameterized]:
        return {"": self.process, "activity.": self.activity}

    def set_parts(self, parts: list[Any]) -> None:
        self.process, self.activity = parts

    def validate(self) -> None:
        super().validate()
        lowest, highest = self.activity.extremes()
        if (lowest < 0).any() or (highest == 0).any():
            raise ValueError(
                f"activity must be at least 0, and above 0 at some time, but runs from {lowest.min().item():g} to "
                f"{highest.min().item():g}."
            )
        has_gradient = any(value.requires_grad for value in self.activity.named_parameters().values())
        if has_gradient and torch.is_grad_enabled() and (lowest == 0).any():
            warnings.warn(
                "An activity of 0 switches the factor off, so the gradient in that entry is not the one-sided "
                "derivative. Make it positive to get one. The other gradients are right.",
                RuntimeWarning,
                stacklevel=2,
            )

    @property
    def steady(self) -> StepFormulas:
        return self.process

    @property
    def timeline(self) -> Timeline:
        return self._model_timeline or Timeline(self.valuation_date)

    def on(self, timeline: Timeline) -> Self:
        if timeline.origin is None:
            return self
        new = copy.copy(self)
        vars(new).update(_model_timeline=timeline)
        return new

    def activity_edges(self, end: float) -> Tensor:
        edges = self.activity.edges(end, self.timeline)
        if len(edges) < MOST_PIECES or is_tracked(*self.activity.named_parameters().values()):
            return edges
        # Entries that hold the same value, such as the working days, need no edge between them.
        ends = torch.cat([edges.new_zeros(1), edges, edges.new_tensor([end])])
        levels = self.activity.at((ends[1:] + ends[:-1]) / 2, self.timeline).reshape(-1, len(edges) + 1)
        return edges[(levels.diff() != 0).any(0).cpu()]

    def activity_at(self, years: Tensor, batch_shape: torch.Size) -> Tensor:
        levels = self.activity.at(years.flatten(), self.timeline).to(self.process.b.device)
        return levels.expand(*batch_shape, -1).movedim(-1, 0).reshape((*years.shape, *batch_shape))

    def activity_cells(self, years: Tensor) -> Tensor:
        return self.activity.cells(years, self.timeline)

    def steps(self, start: Tensor, end: Tensor, batch_shape: torch.Size) -> Transition:
        if not end.numel():
            return self.process.steps(start, end, batch_shape)
        pieces = cut(start, end, self.activity_edges(end.max().item()), self.process.b)
        activity = self.activity_at(pieces.middles, batch_shape)
        cells = self.activity_cells(pieces.middles)
        return Transition(self.process, end - start, pieces, batch_shape, activity, cells)
