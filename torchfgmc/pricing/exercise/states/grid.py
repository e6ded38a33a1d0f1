"""What the engines need of a grid of states."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

_MOST_KEPT_BYTES = 6e7
FIXED, VOLUME = -2, -1  # a move's flows are its exposure to each price, then these


class Moves(NamedTuple):
    """The moves worth trying from some states: a few listed ones, and those to two runs of the next levels.

    A choice below ``columns`` is a listed move, and any other leads to node ``choice - columns + runs[0, 0]``.
    """

    target: np.ndarray  # [states, columns, 2]
    corners: np.ndarray  # [states, columns, corners] of int32: the next nodes around the target, the lowest first
    weights: np.ndarray  # [states, columns, corners]
    flows: np.ndarray  # [states, columns, flows]
    runs: np.ndarray  # [states, 2, 2] of int32: the first and the end of the nodes below ``kept``, then of those above
    kept: np.ndarray  # [states], the level after no move
    nodes: np.ndarray  # the next levels
    lines: np.ndarray  # [4, flows] to a node of a run: for each unit of change down, and up; always; for its level


class StateGrid(ABC):
    """A state is two numbers, of which the first is the level that results report.

    Attributes:
        is_exact: Whether every move worth making leads to a node.
        levels: All the levels of its nodes.
        step: A small change of level.
    """

    terms: Any
    is_exact: bool
    levels: np.ndarray
    step: float

    @abstractmethod
    def nodes(self, t: int) -> np.ndarray:
        """``[nodes, 2]`` before decision ``t``, or after the last."""

    @abstractmethod
    def moves(self, t: int, states: np.ndarray) -> Moves:
        """From any ``[states, 2]`` that can occur."""

    @abstractmethod
    def settlement(self, states: np.ndarray) -> np.ndarray:
        """``[states, flows]`` after the last decision."""

    @abstractmethod
    def terms_by_time(self) -> np.ndarray:
        """``[times, any]``, equal where two decisions have the same moves."""

    def stage(self, t: int) -> Moves:
        """The moves from the nodes. Decisions on the same terms share them."""
        kind, is_repeated = self._kinds[t]
        moves = self._stages.get(kind) or self.moves(t, self.nodes(t))
        if is_repeated and len(self._stages) * 3 * moves.flows.nbytes < _MOST_KEPT_BYTES:
            self._stages[kind] = moves
        return moves

    @cached_property
    def _stages(self) -> dict[int, Moves]:
        return {}

    @cached_property
    def _kinds(self) -> list[tuple[int, bool]]:
        rows = np.ascontiguousarray(self.terms_by_time())
        _, kinds, counts = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_inverse=True, return_counts=True)
        return list(zip(kinds.tolist(), (counts[kinds] > 1).tolist(), strict=True))

    @cached_property
    def n_nodes(self) -> int:
        """Over all the decisions."""
        return sum(len(self.nodes(t)) for t in range(len(self.terms)))

    @cached_property
    def work(self) -> float:
        """For one state of the market, in nodes that have the usual three listed moves."""
        times = np.linspace(0, len(self.terms) - 1, 7).astype(int)
        return self.n_nodes * max(self.stage(t).corners[0].size for t in times) / 6

    @property
    def most_nodes(self) -> int:
        return max(len(self.nodes(t)) for t in range(len(self.terms) + 1))
