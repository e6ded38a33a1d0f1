"""From the volumes that a strategy asks for, to a plan that keeps the terms."""

from collections.abc import Iterable

import numpy as np

from torchfgmc.contracts.control import LevelProblem
from torchfgmc.evaluation.trading.job import TradingJob
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.grid import VOLUME
from torchfgmc.pricing.exercise.states.induction import OperatingPlan

_LEVELS = 16
_ROUNDING = 1e-6  # of the largest volume


class Operator:
    """Makes each move that is asked for, or the nearest that the terms allow."""

    def __init__(self, job: TradingJob) -> None:
        self._job = job
        self._grid = grid_of(job.terms, _LEVELS)
        self._state = self._grid.nodes(0)[0]
        self._unseen = np.append(0.0, job.terms.unseen_level.numpy())
        self._flows: list[np.ndarray] = []
        self._states: list[np.ndarray] = []
        self._asked: list[float] = []

    @property
    def inventory(self) -> float:
        return float(self._state[0] + self._unseen[len(self._flows)])

    def move(self, volumes: Iterable[float]) -> "Operator":
        for volume in volumes:
            self._move(volume)
        return self

    def _move(self, volume: float) -> None:
        moves = self._grid.moves(len(self._flows), self._state[None])
        order = moves.flows[0, :, VOLUME].argsort()
        flows = moves.flows[0, order]
        targets = moves.target[0, order]
        place = float(np.interp(volume, flows[:, VOLUME], np.arange(len(order))))
        low = int(place)
        high = min(low + 1, len(order) - 1)
        share = place - low
        if not isinstance(self._job.terms, LevelProblem) and (targets[low] != targets[high]).any():
            share = round(share)  # a plant is off, or above its least output
        self._state = targets[low] + share * (targets[high] - targets[low])
        self._flows.append(flows[low] + share * (flows[high] - flows[low]))
        self._states.append(self._state)
        self._asked.append(volume)

    def plan(self) -> OperatingPlan:
        flows = np.stack(self._flows)
        flows[-1, :VOLUME] += self._grid.settlement(self._state[None])[0, :VOLUME]
        made = flows[: self._job.n_priced, VOLUME]
        changed = np.flatnonzero(np.abs(made - self._asked[: len(made)]) > _ROUNDING * np.abs(made).max())
        if len(changed):
            first = self._job.timeline.describe(self._job.terms.times[changed[0]].item())
            self._job.note(f"The terms changed {len(changed):,} of {len(made):,} decisions, the first on {first}.")
        return OperatingPlan(flows[..., None], np.stack(self._states)[:, None], np.zeros((len(flows), 1), np.int32))
