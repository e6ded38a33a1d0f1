"""Swing and storage as one problem: a level that moves within limits, for cash that is linear in the spot."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

RELATIVE_SLACK = 1e-9  # volumes closer than this share of the largest are equal


class Side(NamedTuple):
    """Moves up or down: at most ``rate[time, knot]``, each unit for ``spot[time] * S + fixed[time]`` of cash."""

    rate: Tensor
    spot: Tensor
    fixed: Tensor

    @staticmethod
    def of(*parts: np.ndarray) -> "Side":
        return Side(*map(torch.from_numpy, parts))


@dataclass(frozen=True)
class ControlProblem:
    """The level is a storage's inventory, or the volume that a swing has taken above its daily minimum.

    Attributes:
        times: ``[times]``, in years, on the CPU.
        lower, upper: ``[times + 1]``, the levels that can be reached and still meet every later term; entry 0 is the
            start, and entry t + 1 follows decision t.
        knots: The levels between which the rates are linear.
        base: ``[times]``, a volume that is always taken, at the price of a move up.
        end_spot: The share of the last spot that is paid for each unit of the last level.
        end_slope: The cash for each unit of the last level.
        penalties: (level, side, cash for each unit that the last level is on that side of it).
        triggers: The name of each kind of decision, and its direction.
        commodity: Whose spot it is.
        spot_paid_at, fixed_paid_at: ``[times]``, in years: when the two parts of a move's cash are paid.
    """

    times: Tensor
    lower: Tensor
    upper: Tensor
    knots: Tensor
    up: Side
    down: Side
    base: Tensor
    triggers: dict[str, int]
    commodity: str | None
    spot_paid_at: Tensor
    fixed_paid_at: Tensor
    end_spot: float = 0.0
    end_slope: float = 0.0
    penalties: tuple[tuple[float, int, float], ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    @property
    def slack(self) -> float:
        return RELATIVE_SLACK * (self.upper.max().item() or 1.0)

    def to(self, device: torch.device, dtype: torch.dtype = torch.float64) -> "ControlProblem":
        lower, upper, knots, base = (x.to(dtype).to(device) for x in (self.lower, self.upper, self.knots, self.base))
        up, down = (Side(*(x.to(dtype).to(device) for x in side)) for side in (self.up, self.down))
        return dataclasses.replace(self, lower=lower, upper=upper, knots=knots, base=base, up=up, down=down)

    def cash_along(self, levels: Tensor, spot: Tensor) -> Tensor:
        """``[paths, times]``, with the final settlement, from levels ``[paths, times + 1]``."""
        exposure, fixed = self.flows(slice(None), levels[:, :-1], levels[:, 1:])
        settlement = self.end_spot * levels[:, -1] * spot[:, -1] + self.end_cash(levels[:, -1])
        return exposure * spot + fixed + torch.nn.functional.pad(settlement[:, None], (len(self) - 1, 0))

    def volumes_along(self, levels: Tensor) -> Tensor:
        return levels.diff() + self.base

    def with_spot_scaled(self, scale: Tensor) -> "ControlProblem":
        """With each time's spot counting ``scale[time]`` times, as a later payment makes it."""
        up, down = (side._replace(spot=side.spot * scale) for side in (self.up, self.down))
        return dataclasses.replace(self, up=up, down=down, end_spot=self.end_spot * scale[-1].item())

    def reach(self, t: int, level: Tensor) -> tuple[Tensor, Tensor]:
        """The lowest and highest level that decision ``t`` may lead to."""
        down, up = self.down.rate[t], self.up.rate[t]
        if len(self.knots) > 1:
            left, right, share = locate(self.knots, level)
            down, up = (torch.lerp(rate[left], rate[right], share) for rate in (down, up))
        lower, upper = self.lower[t + 1], self.upper[t + 1]
        return (level - down).clamp(lower, upper), (level + up).clamp(lower, upper)

    def flows(self, t: int | slice, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """(exposure, fixed): a move pays exposure * S + fixed. The last ``t``, unless in a slice, also settles."""
        rise, fall = torch.relu(after - before) + self.base[t], torch.relu(before - after)
        exposure = rise * self.up.spot[t] + fall * self.down.spot[t]
        fixed = rise * self.up.fixed[t] + fall * self.down.fixed[t]
        if t == len(self) - 1:
            return exposure + self.end_spot * after, fixed + self.end_cash(after)
        return exposure, fixed

    def end_cash(self, level: Tensor) -> Tensor:
        """The part of the final settlement that does not depend on the spot."""
        penalties = (cash * torch.relu(side * (level - limit)) for limit, side, cash in self.penalties)
        return sum(penalties, self.end_slope * level)


def locate(nodes: Tensor, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For linear interpolation: each point's two neighbours, and the share of the second."""
    left = (torch.searchsorted(nodes, points.detach().contiguous(), right=True) - 1).clamp(min=0)
    right = (left + 1).clamp(max=len(nodes) - 1)
    gap = torch.where(right > left, nodes[right] - nodes[left], torch.inf)
    return left, right, ((points - nodes[left]) / gap).clamp(0, 1)
