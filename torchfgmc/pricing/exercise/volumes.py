"""A grid of levels, and the best move from each."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc.contracts.control import ControlProblem, locate

_MOST_EXACT_MOVES = 30_000  # levels times the moves from each
_MOST_KEPT_MOVES = 2 * 10**6


class Moves(NamedTuple):
    """The moves worth trying from some levels. Each field is ``[levels, moves]``.

    A move leads to ``target``, which is ``share`` of the way from node ``left`` to node ``right`` of the next grid,
    and pays ``exposure`` * S + ``fixed``.
    """

    target: Tensor
    left: Tensor
    right: Tensor
    share: Tensor
    exposure: Tensor
    fixed: Tensor


class VolumeGrid:
    """Levels that hold every optimal move if the rates have a common step, and else ``size`` to twice that."""

    def __init__(self, terms: ControlProblem, size: int) -> None:
        self.terms, self._slack = terms, terms.slack
        self._low, self._high = terms.lower.min().item(), terms.upper.max().item()
        span, fastest = self._high - self._low, max(terms.up.rate.max().item(), terms.down.rate.max().item())
        corners = terms.lower.new_tensor([terms.lower[0].item(), *(limit for limit, _, _ in terms.penalties)])
        exact = self._exact(torch.cat([corners, terms.lower, terms.upper]), fastest)
        self.is_exact = exact is not None
        if exact is None:
            step = span / size
            step = fastest / round(fastest / step) if fastest > step else step
            even = self._lattice(corners.new_tensor([self._low]), step)
            exact = step, torch.cat([even, terms.knots, self._kinks(corners, size)])
        self.step, self.levels = exact[0], self._distinct(exact[1])
        self._stages: dict[int, Moves] = {}

    def _distinct(self, levels: Tensor) -> Tensor:
        levels = levels.clamp(self._low, self._high).unique()
        return levels[torch.cat([levels.new_ones(1, dtype=torch.bool), levels.diff() > self._slack])]

    def _lattice(self, origins: Tensor, step: float) -> Tensor:
        count = math.ceil((self._high - self._low) / step) + 1
        return (origins[:, None] + step * torch.arange(count, dtype=origins.dtype, device=origins.device)).flatten()

    def _kinks(self, corners: Tensor, most: int) -> Tensor:
        """The levels that are a few full moves from a bound, which is where the value bends most."""
        terms = self.terms
        kinks = self._distinct(torch.cat([corners, corners.new_tensor([self._low, self._high]), terms.upper[-1:]]))
        knots = (terms.knots if len(terms.knots) > 1 else corners.new_tensor([self._low, self._high])).cpu().numpy()
        up, down = (side.rate.median(0).values.cpu().numpy() for side in (terms.up, terms.down))
        maps = [(knots, knots + up), (knots + up, knots), (knots, knots - down), (knots - down, knots)]

        def moved(levels: Tensor, ends: tuple[np.ndarray, np.ndarray]) -> Tensor:
            return levels.new_tensor(np.interp(levels.cpu().numpy(), *ends))

        runs = [kinks] * len(maps)
        for is_mixed in False, True:  # runs in one direction bend it more than mixtures do
            for _ in range(min(len(terms), most)):
                runs = [moved(kinks if is_mixed else run, ends) for run, ends in zip(runs, maps, strict=True)]
                more = self._distinct(torch.cat([kinks, *runs]))
                if len(more) > most:
                    return kinks
                kinks = more
        return kinks

    def _exact(self, corners: Tensor, fastest: float) -> tuple[float, Tensor] | None:
        """With constant rates, an optimal level is always a whole number of common steps from some bound."""
        span = self._high - self._low
        if span <= self._slack:
            return 1.0, corners[:1]
        rates = torch.cat([self.terms.up.rate, self.terms.down.rate]).clamp(max=span).unique()
        rates = rates[(rates > self._slack) & (rates < span)].tolist() or [span]  # a rate of the span never binds
        ratios = [Fraction(rate / rates[-1]).limit_denominator(1000) for rate in rates]
        parts = math.lcm(*(ratio.denominator for ratio in ratios))
        is_common = all(abs(q * rates[-1] - rate) < 1e-11 * rate for q, rate in zip(ratios, rates, strict=True))
        if len(self.terms.knots) > 1 or not is_common or parts > 1000:
            return None
        step = rates[-1] / parts
        origins = self._distinct(corners - step * ((corners - self._low + self._slack) / step).floor())
        if len(origins) ** 2 * (span / step + 1) * (2 * min(fastest, span) / step + 1) > _MOST_EXACT_MOVES:
            return None
        return step, self._lattice(origins, step)

    @cached_property
    def nodes(self) -> list[Tensor]:
        """The levels before each decision, and after the last."""
        found = []
        for low, high in zip(self.terms.lower[:, None], self.terms.upper[:, None], strict=True):
            inside = self.levels[(self.levels > low + self._slack) & (self.levels < high - self._slack)]
            found.append(torch.cat([low, inside, high]) if high - low > self._slack else low)
        return found

    def moves(self, t: int, levels: Tensor) -> Moves:
        """To each node within reach, to the ends of the reach, and to where the level is."""
        nodes, (low, high) = self.nodes[t + 1], self.terms.reach(t, levels)
        first = (torch.searchsorted(nodes, low + self._slack) - 1).clamp(min=0)
        last = torch.searchsorted(nodes, high - self._slack).clamp(max=len(nodes) - 1)
        offsets = torch.arange(max(int((last - first).max()), 0) + 1, device=nodes.device)
        left = torch.minimum(first[:, None] + offsets, last[:, None])
        target, before = nodes[left], levels[:, None]
        if self.is_exact:
            return Moves(target, left, left, torch.zeros_like(target), *self.terms.flows(t, before, target))
        target = torch.cat([before, target], 1).clamp(low[:, None], high[:, None])
        return Moves(target, *locate(nodes, target), *self.terms.flows(t, before, target))

    def stage(self, t: int) -> Moves:
        """The moves from the nodes. Dates on the same terms share them."""
        kind = self._kinds[t]
        moves = self._stages.get(kind) or self.moves(t, self.nodes[t])
        if len(self._stages) * self.size[1] * len(self.levels) < _MOST_KEPT_MOVES:
            self._stages[kind] = moves
        return moves

    @cached_property
    def _kinds(self) -> list[int]:
        terms = self.terms
        bounds = [terms.lower[:-1], terms.lower[1:], terms.upper[:-1], terms.upper[1:]]
        rows = torch.column_stack([*bounds, *terms.up, *terms.down, terms.base])
        return [*rows[:-1].unique(dim=0, return_inverse=True)[1].tolist(), -1] if len(rows) > 1 else [-1]

    @cached_property
    def size(self) -> tuple[int, int]:
        """The number of nodes over all dates, and about how many moves each has."""
        fastest = (self.terms.up.rate.max() + self.terms.down.rate.max()).item()
        share = min(fastest / max(self._high - self._low, self._slack), 1.0)
        return sum(map(len, self.nodes)), int(share * len(self.levels)) + 2


def best_moves(moves: Moves, spot: Tensor, discount: Tensor, later: Tensor, choose: bool) -> tuple[Tensor, Tensor]:
    """The value ``[levels, states]`` from ``spot [states]`` and the value of the next levels, and if asked the move."""
    prices = discount * torch.stack([spot, torch.ones_like(spot)])
    cash, between = torch.stack([moves.exposure, moves.fixed], -1), moves.share.any(0).tolist()

    def worth(a: int) -> Tensor:
        value = later.index_select(0, moves.left[:, a])
        if between[a]:
            value.lerp_(later.index_select(0, moves.right[:, a]), moves.share[:, a, None])
        return value.addmm_(cash[:, a], prices)

    best = worth(0)
    dtype = torch.uint8 if len(between) < 256 else torch.int32
    choice = torch.zeros(best.shape if choose else (), dtype=dtype, device=best.device)
    for a in range(1, len(between)):
        value = worth(a)
        if choose:
            torch.maximum(choice, (value > best).to(dtype).mul_(a), out=choice)
        torch.maximum(best, value, out=best)
    return best, choice


def induct(
    grid: VolumeGrid,
    spot: Callable[[int], Tensor],
    discount: Tensor,
    expect: Callable[[int, Tensor], Tensor] = lambda _, values: values,
    choices: list[Tensor] | None = None,
) -> Tensor:
    """Backward induction, to the value ``[states]`` at the first date. Without ``expect``, each state is a known path.

    ``expect(t, values)`` turns the values before decision t + 1 into their expectation at decision t. ``choices``
    is filled with the best move from each level and state.
    """
    n_times = len(grid.terms)
    values = discount.new_zeros(len(grid.nodes[-1]), len(spot(n_times - 1)))
    for t in reversed(range(n_times)):
        later = values if t == n_times - 1 else expect(t, values)
        values, choice = best_moves(grid.stage(t), spot(t), discount[t], later, choices is not None)
        if choices is not None:
            choices.insert(0, choice)
    return values[0]
