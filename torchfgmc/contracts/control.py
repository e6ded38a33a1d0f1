"""Swing, storage, battery and plant as one problem: a state, moves that change it, and cash linear in some prices."""

import dataclasses
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.dates import Times
from torchfgmc.calendars.grids import runs_of
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.market.indices import MonthlyIndex
from torchfgmc.market.underlyings import Underlying

RELATIVE_SLACK = 1e-9  # volumes closer than this share of the largest are equal


class Site(NamedTuple):
    """A plant beside a store, behind one grid connection. Each array is ``[times]``, in MWh.

    Attributes:
        output: The plant's. If it ``is_modelled``, this is for a unit of the problem's last price, which is a volume.
    """

    output: np.ndarray
    is_modelled: bool
    most_sold: np.ndarray
    most_bought: np.ndarray


@dataclass(frozen=True, kw_only=True)
class ControlProblem:
    """What every engine needs to know of a contract with decisions.

    Attributes:
        times: ``[times]``, in years, on the CPU.
        clock: Their local dates and times, if there is a calendar.
        prices: What the cash is linear in. The first is the spot that is bought or sold.
        margin: ``[times, prices]``, the weights of the one spread that matters most to a decision.
        spot_paid_at, fixed_paid_at: ``[times]``, in years: when the cash that follows prices is paid, and the rest.
        titles: What the volume and the level are, for a reader.
        triggers: The name and direction of each kind of decision that has a boundary in the spot.
        round_trips: The first decision of each period, if the level is back at its start after every period.
        sees_round_trip: Whether the holder plans each such period whole, at its start.
        bids_ahead: Whether that plan is fixed before the period's prices are known. If not, it is made on them.
        site: If there is one, only what crosses its connection is traded, and the cash is not linear in the moves.
        hours: ``[times]``, the length of each period, if the terms are rates such as MW.
        name: Of the kind of contract, for warnings.
        schedule: The times as the contract has them, which says whether they stand for days.
    """

    times: Tensor
    clock: np.ndarray | None
    prices: tuple[Underlying | MonthlyIndex, ...]
    margin: np.ndarray
    spot_paid_at: Tensor
    fixed_paid_at: Tensor
    titles: tuple[str, str]
    triggers: dict[str, int] = field(default_factory=dict)
    round_trips: np.ndarray | None = None
    sees_round_trip: bool = False
    bids_ahead: bool = False
    site: Site | None = None
    hours: np.ndarray | None = None
    name: str = "contract"
    schedule: Times | None = None

    def __len__(self) -> int:
        return len(self.times)

    @property
    def commodity(self) -> str | None:
        return self.prices[0].commodity

    @property
    def n_traded(self) -> int:
        """How many of the ``prices`` are paid. One after those is a plant's output."""
        return len(self.prices) - bool(self.site and self.site.is_modelled)

    @property
    def days(self) -> np.ndarray:
        """``[times]``, a rising number for each decision's day. It needs a clock or round trips."""
        if self.clock is not None:
            return self.clock.astype("datetime64[D]").astype(int)
        assert self.round_trips is not None
        return np.searchsorted(self.round_trips, np.arange(len(self)), side="right")

    @property
    def bid_at(self) -> Tensor:
        """``[times]``, in years: the last decision before each one's day, or today."""
        return torch.cat([self.times.new_zeros(1), self.times])[np.searchsorted(self.days, self.days)]

    @property
    def unseen_level(self) -> Tensor:
        """``[times]``, what a reader counts in the level and the state does not."""
        return torch.zeros_like(self.times)

    @property
    def months(self) -> tuple[list[str], np.ndarray]:
        """Their names, and the position of each time's month among them."""
        if self.clock is None:
            names = np.array(Timeline().month_names(self.times))
        else:
            names = np.datetime_as_string(self.clock, "M")
        return runs_of(names)


class Side(NamedTuple):
    """Moves up or down: at most ``rate[time, knot]``, each unit for ``spot[time] . prices + fixed[time]`` of cash.

    A negative rate forces a move the other way.
    """

    rate: Tensor
    spot: Tensor
    fixed: Tensor

    @staticmethod
    def of(rate: np.ndarray, spot: np.ndarray, fixed: np.ndarray) -> "Side":
        return Side(*map(torch.from_numpy, (rate, spot.reshape(len(rate), -1), fixed)))


class Budget(NamedTuple):
    """A second state, which counts how far the level has moved away from ``pivot`` in this period."""

    lower: np.ndarray  # [times + 1], as for the level, and before any reset
    upper: np.ndarray
    resets: np.ndarray  # [times]: whether the count starts again after the decision
    pivot: float = -np.inf  # by default it counts every rise
    is_alone: bool = False  # whether the level itself has no bearing on the value


@dataclass(frozen=True, kw_only=True)
class LevelProblem(ControlProblem):
    """The level is an inventory, or the volume that a swing has taken above its daily minimum.

    Attributes:
        lower, upper: ``[times + 1]``, the levels that can be reached and still meet every later term; entry 0 is the
            start, and entry t + 1 follows decision t.
        knots: The levels between which the rates are linear.
        base: ``[times]``, a volume that is always taken, at the price of a move up.
        kept: ``[times]``, the share of the level that is not lost before a decision.
        holding: ``[times]``, the cash for each unit of the level after a decision.
        end_spot: The share of the last spot that is paid for each unit of the last level.
        end_slope: The cash for each unit of the last level.
        penalties: (level, side, cash for each unit that the last level is on that side of it).
    """

    lower: Tensor
    upper: Tensor
    knots: Tensor
    up: Side
    down: Side
    base: Tensor
    kept: Tensor
    holding: Tensor
    budget: Budget | None = None
    end_spot: float = 0.0
    end_slope: float = 0.0
    penalties: tuple[tuple[float, int, float], ...] = ()

    @property
    def unseen_level(self) -> Tensor:
        return self.base.cumsum(0)

    @property
    def slack(self) -> float:
        return RELATIVE_SLACK * (self.upper.max().item() or 1.0)

    def to(self, device: torch.device, dtype: torch.dtype) -> "LevelProblem":
        names = "lower", "upper", "knots", "base", "kept", "holding"
        moved = {name: getattr(self, name).to(dtype).to(device) for name in names}
        up, down = (Side(*(x.to(dtype).to(device) for x in side)) for side in (self.up, self.down))
        return dataclasses.replace(self, up=up, down=down, **moved)

    def end_cash(self, level: Tensor) -> Tensor:
        """The part of the final settlement that does not depend on the spot."""
        penalties = (cash * torch.relu(side * (level - limit)) for limit, side, cash in self.penalties)
        return sum(penalties, self.end_slope * level)


@dataclass(frozen=True, kw_only=True)
class CommitmentProblem(ControlProblem):
    """The state is whether a plant runs, and for how many decisions it has been so.

    Attributes:
        outputs: ``[times, 2]``, the least and the most energy of a decision to run.
        running, starting: ``[times, prices + 1]``, the weight of each price in the cash, and last the fixed cash: for
            a unit of output, and for a start.
        least_up, least_down: In decisions.
        is_running, age: Before the first decision.
    """

    outputs: np.ndarray
    running: np.ndarray
    starting: np.ndarray
    least_up: int
    least_down: int
    is_running: bool
    age: int


def locate(nodes: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For linear interpolation: each point's two neighbours, and the share of the second."""
    left = (torch.searchsorted(nodes, points.detach().contiguous(), right=True) - 1).clamp(min=0)
    right = (left + 1).clamp(max=len(nodes) - 1)
    gap = torch.where(right > left, nodes[right] - nodes[left], torch.inf)
    return left, right, ((points - nodes[left]) / gap).clamp(0, 1)
