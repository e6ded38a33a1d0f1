"""What curves share: nodes in time, which are placed once the valuation date and the calendar are known."""

import copy
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchfgmc._common.checks import has_dated_index
from torchfgmc._common.parameters import Parameterized
from torchfgmc.calendars import Schedule, Timeline
from torchfgmc.calendars.dates import Time, as_moment, has_dates

ROUNDING = 1e-10  # years, or 3 ms: a time this close to a node is on it


class Curve(Parameterized, ABC):
    """Values at ``times``. A curve with dates but no valuation date waits for a model to give it one."""

    placing_terms: ClassVar[tuple[str, ...]] = ("times", "valuation_date")
    times: Any
    valuation_date: Time | None
    timeline: Timeline
    _nodes: Tensor | None = None

    @abstractmethod
    def _place(self) -> None:
        """Work out ``_nodes``, and whatever else follows from the timeline."""

    def _place_on(self, timeline: Timeline) -> None:
        self.timeline = timeline
        if timeline.origin is not None or not has_dates(self.times):
            self._place()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.placing_terms or "timeline" not in vars(self):
            super().__setattr__(name, value)
            return
        changed = copy.copy(self)
        vars(changed)[name] = value
        Curve._place_on(changed, Timeline(changed.valuation_date, self.timeline.calendar))
        changed.validate()
        vars(self).update(vars(changed))

    def on(self, timeline: Timeline) -> Self:
        """The curve with its dates read in a model's time zone and calendar."""
        is_timeless = self.valuation_date is None and not has_dates(self.times)
        if is_timeless or timeline == self.timeline:
            return self
        timeline.dated_origin("The curve has dates")
        if self.valuation_date is not None and timeline.years(self.valuation_date, signed=True) != 0:
            raise ValueError(
                f"valuation_date is {timeline.valuation_date}, but a curve's is {self.valuation_date}. "
                "Make them the same."
            )
        new = copy.copy(self)
        vars(new)["valuation_date"] = self.valuation_date or timeline.valuation_date
        Curve._place_on(new, timeline)
        new.validate()
        return new

    @property
    def nodes(self) -> Tensor:
        """``times`` in years."""
        if self._nodes is None:
            self.timeline.dated_origin("The curve has dates")
        assert self._nodes is not None
        return self._nodes

    def _nodes_of_times(self, name: str) -> Tensor:
        nodes = torch.atleast_1d(self._years_of_times(name))
        if nodes.requires_grad or nodes.ndim != 1 or not len(nodes):
            raise ValueError(
                f"{name} must be a list of at least one time, with no gradient, but got {self.times!r:.80}."
            )
        if len(disorder := (nodes.diff() <= 0).nonzero()):
            earlier, later = (self.timeline.describe(nodes[int(disorder[0]) + i].item()) for i in (0, 1))
            raise ValueError(
                f"{name} must be strictly increasing, but {later} follows {earlier}. Sort them and drop repeats."
            )
        return nodes

    def _years_of_times(self, name: str) -> Tensor:
        """A schedule that has begun keeps its past points, since each has a value."""
        timeline = self.timeline
        start = self.times.start if isinstance(self.times, Schedule) else None
        if start is None or not has_dates(start) or (since := timeline.years(start, name, signed=True)) >= 0:
            return timeline.years(self.times, name, signed=True)
        moment = as_moment(start, name)
        then = Timeline(moment.replace(tzinfo=moment.tzinfo or timeline.zone), timeline.calendar)
        return since + then.years(self.times)

    def _node_before(self, years: Tensor) -> Tensor:
        return (torch.searchsorted(self.nodes, years.contiguous() + ROUNDING, right=True) - 1).clamp(min=0)

    def _linear(self, values: Tensor, years: Tensor) -> Tensor:
        """Between the nodes, and flat beyond them."""
        nodes, left = self.nodes, self._node_before(years)
        right = (left + 1).clamp(max=len(nodes) - 1)
        share = ((years - nodes[left]) / (nodes[right] - nodes[left]).clamp(min=1e-300)).clamp(0, 1)
        device = values.device
        return torch.lerp(values[..., left.to(device)], values[..., right.to(device)], share.to(device))


def in_order_of(times: Any, values: Any, name: str) -> Any:
    """A dated Series in the order of ``times``, if they are its dates; anything else as it is."""
    if not has_dated_index(values) or values.index.is_monotonic_increasing:
        return values
    if not has_dates(times):
        raise ValueError(f"{name} is a Series whose dates are not in order, but the times are. Use its sort_index().")
    return values.sort_index()
