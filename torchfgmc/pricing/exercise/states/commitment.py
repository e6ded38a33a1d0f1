"""The states of a plant: off for so many decisions, or on for so many."""

import numpy as np

from torchfgmc.contracts.control import CommitmentProblem
from torchfgmc.pricing.exercise.states.grid import Moves, StateGrid


class CommitmentGrid(StateGrid):
    """A state is whether it runs, and its node's number. The moves are to be off, or at the least or most output."""

    terms: CommitmentProblem

    def __init__(self, terms: CommitmentProblem, size: int, is_for_known_prices: bool) -> None:
        self.terms = terms
        self.is_exact = True
        self.levels = np.array([0.0, 1.0])
        self.step = 1.0
        down, up = terms.least_down, terms.least_up
        number = np.arange(down + up)
        runs = number >= down
        is_free = number == np.where(runs, down + up - 1, down - 1)
        will_run = np.where(is_free[:, None], [False, True, True], runs[:, None])
        after_a_switch = np.where(runs, 0, down)
        self._next = np.where(will_run == runs[:, None], (number + ~is_free)[:, None], after_a_switch[:, None])
        self._nodes = np.column_stack([runs, number]).astype(float)
        self._will_run = will_run
        self._first = down * terms.is_running + terms.age - 1

    def nodes(self, t: int) -> np.ndarray:
        return self._nodes if t else self._nodes[self._first, None]

    def moves(self, t: int, states: np.ndarray) -> Moves:
        terms = self.terms
        rows = states[:, 1].astype(int)
        n = len(states)
        output = self._will_run[rows] * terms.outputs[t, [0, 0, 1]]
        starts = self._will_run[rows] & (states[:, :1] == 0)
        flows = output[..., None] * np.append(terms.running[t], 1) + starts[..., None] * np.append(terms.starting[t], 0)
        corners = self._next[rows, :, None].repeat(2, 2).astype(np.int32)
        no_runs = np.zeros((n, 2, 2), np.int32)
        lines = np.zeros((4, flows.shape[-1]))
        return Moves(
            self._nodes[self._next[rows]],
            corners,
            np.full(corners.shape, 0.5),
            flows,
            no_runs,
            np.zeros(n),
            self.levels,
            lines,
        )

    def settlement(self, states: np.ndarray) -> np.ndarray:
        return np.zeros((len(states), len(self.terms.prices) + 2))

    def terms_by_time(self) -> np.ndarray:
        return np.column_stack(
            [np.arange(len(self.terms)) == 0, self.terms.outputs, self.terms.running, self.terms.starting]
        )
