"""Backward induction on a grid, and the plans that follow from it."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchfgmc.pricing.exercise.states import loops
from torchfgmc.pricing.exercise.states.grid import VOLUME, Moves, StateGrid
from torchfgmc.sampling.fused import in_threads

_NOTHING = np.empty((0, 0))
_NO_CHOICES = np.empty((0, 0), np.uint8)
_MOST_KEPT_VALUES = 2 * 10**7


class OperatingPlan(NamedTuple):
    """What some paths do."""

    flows: np.ndarray  # [times, flows, paths], with the final settlement
    states: np.ndarray  # [times, paths, 2], after each decision
    nodes: np.ndarray  # [times, paths], the nodes nearest to them

    @staticmethod
    def join(parts: "list[OperatingPlan]") -> "OperatingPlan":
        if len(parts) == 1:
            return parts[0]
        return OperatingPlan(
            *(np.concatenate(part, axis) for part, axis in zip(zip(*parts, strict=True), (2, 1, 1), strict=True))
        )

    def cash(self, prices: np.ndarray) -> np.ndarray:
        """``[times, paths]``, from prices ``[times, prices + 1, paths]``."""
        return np.einsum("tup,tup->tp", self.flows[:, :VOLUME], prices)


def best_moves(
    moves: Moves, prices: np.ndarray, later: np.ndarray, room: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The value ``[nodes, states]`` from that of the next nodes, and the choices if there is ``room`` for them."""
    values = np.empty((len(moves.kept), later.shape[1]))
    choices = _NO_CHOICES
    if room is not None:
        most = moves.corners.shape[1] + (moves.runs[:, 1, 1] - moves.runs[:, 0, 0]).max()
        choices = room[: values.size].reshape(values.shape) if most < 256 else np.empty(values.shape, np.uint16)
    n_tiles = -(-later.shape[1] // loops.TILE)
    in_threads(lambda first, end: loops.search(values, choices, first, end, moves, prices, later), n_tiles, values.size)
    return values, choices


def last_values(grid: StateGrid, prices: np.ndarray) -> np.ndarray:
    """``[nodes, states]``, of the final settlement."""
    return grid.settlement(grid.nodes(len(grid.terms)))[:, :VOLUME] @ prices


def known_value(grid: StateGrid, prices: np.ndarray, penalty: Callable[[int], np.ndarray] | None = None) -> np.ndarray:
    """``[paths]``, with hindsight. ``penalty(t)`` is charged for being at each node before decision t."""
    values = last_values(grid, prices[-1])
    for t in reversed(range(len(prices))):
        values = best_moves(grid.stage(t), prices[t], values)[0]
        if penalty:
            values -= penalty(t)
    return values[0]


def follow(
    grid: StateGrid,
    prices: np.ndarray,
    later: Callable[[int], tuple[np.ndarray, np.ndarray]],
    start: tuple[np.ndarray, np.ndarray] | None = None,
    end: int | None = None,
) -> OperatingPlan:
    """Through the last ``len(prices)`` decisions, or those before ``end``, from the states and nodes of ``start``.

    ``later(t)`` gives the value of the nodes after decision t, in the two arrays that ``loops.choose`` takes.
    """
    n_times, n_rows, n = prices.shape
    first = (end or len(grid.terms)) - len(prices)
    states, nodes = start or (grid.nodes(0).repeat(n, 0), np.zeros(n, np.int64))
    plan = OperatingPlan(
        np.empty((n_times, n_rows + 1, n)), np.empty((n_times, n, 2)), np.empty((n_times, n), np.int32)
    )
    each = np.arange(n)
    for k, t in enumerate(range(first, first + n_times)):
        moves, rows = (grid.stage(t), nodes) if grid.is_exact else (grid.moves(t, states), each)
        states, nodes = loops.choose(plan.flows[k], moves, rows, prices[k], *later(t))
        plan.states[k], plan.nodes[k] = states, nodes
    if first + n_times == len(grid.terms):
        plan.flows[-1, :VOLUME] += grid.settlement(states).T[:VOLUME]
    return plan


def known_plan(
    grid: StateGrid, prices: np.ndarray, start: tuple[np.ndarray, np.ndarray] | None = None
) -> OperatingPlan:
    """The best plan for each path, with hindsight, through the last ``len(prices)`` decisions."""
    first = len(grid.terms) - len(prices)

    def solve(paths: slice) -> OperatingPlan:
        own = np.ascontiguousarray(prices[..., paths])
        later = [last_values(grid, own[-1])]
        for t in range(len(grid.terms) - 1, first, -1):
            later.append(best_moves(grid.stage(t), own[t - first], later[-1])[0])
        begun = start and (start[0][paths], start[1][paths])
        return follow(grid, own, lambda t: (later[len(grid.terms) - 1 - t], _NOTHING), begun)

    size = max(_MOST_KEPT_VALUES * len(grid.terms) // (grid.n_nodes * len(prices)), 1)
    return OperatingPlan.join([solve(slice(i, i + size)) for i in range(0, prices.shape[-1], size)])


def plan_by_day(grid: StateGrid, edges: np.ndarray, foreseen: Callable[[int], np.ndarray]) -> OperatingPlan:
    """Each day's part of the best plan on ``foreseen(day)``, which has prices from its first decision to past its last.

    Whatever is left after those prices counts for nothing.
    """
    days: list[OperatingPlan] = []
    for day, (first, end) in enumerate(pairwise(edges)):
        prices = foreseen(day)
        last = first + len(prices)
        values = np.zeros((len(grid.nodes(last)), prices.shape[-1]))
        later = {last - 1: (last_values(grid, prices[-1]) if last == len(grid.terms) else values, _NOTHING)}
        for t in range(last - 1, first, -1):
            later[t - 1] = best_moves(grid.stage(t), prices[t - first], later[t][0])[0], _NOTHING
        start = (days[-1].states[-1], days[-1].nodes[-1].astype(np.int64)) if days else None
        days.append(follow(grid, prices[: end - first], later.__getitem__, start, end))
    return OperatingPlan(*map(np.concatenate, zip(*days, strict=True)))
