"""Strategies that users bring: a function, or a trained policy. Their decisions are held to the terms."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchfgmc._common.progress import progress
from torchfgmc.contracts.control import LevelProblem
from torchfgmc.evaluation.history import DAY, dates_of
from torchfgmc.evaluation.trading.job import Trades, TradingJob
from torchfgmc.market import MarketPaths
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.grid import VOLUME
from torchfgmc.pricing.exercise.states.induction import OperatingPlan

_LEVELS = 16
_ROUNDING = 1e-6  # of the largest volume


class Known(NamedTuple):
    """What a user's function is handed. ``backtest_asset`` describes it."""

    times: pd.DatetimeIndex
    inventory: float
    prices: Any
    quotes: pd.DataFrame | None


class _Operator:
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

    def move(self, volume: float) -> None:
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
        made = flows[:, VOLUME]
        changed = np.flatnonzero(np.abs(made - self._asked) > _ROUNDING * np.abs(made).max())
        if len(changed):
            first = self._job.timeline.describe(self._job.terms.times[changed[0]].item())
            self._job.note(f"The terms changed {len(changed):,} of {len(made):,} decisions, the first on {first}.")
        return OperatingPlan(flows[..., None], np.stack(self._states)[:, None], np.zeros((len(flows), 1), np.int32))


def by_function(job: TradingJob, function: Callable[[Known], Any]) -> Trades:
    job.real_prices()  # so that a gap is named before any work
    operator = _Operator(job)
    times = job.times
    edges = [*np.unique(job.days, return_index=True)[1], len(times)] if _bids(job) else range(len(times) + 1)
    positions = {}
    for first, end in progress(list(pairwise(edges)), "decisions"):
        day = job.days[first]
        quotes = None if job.settlements is None else job.settlements.loc[: day - DAY].copy()
        answer = function(Known(times[first:end], operator.inventory, _seen(job, times[first]), quotes))
        if isinstance(answer, tuple) and len(answer) == 2 and hasattr(answer[1], "items"):
            answer, positions[day] = answer[0], dict(answer[1].items())
        for volume in _volumes(answer, end - first, day):
            operator.move(volume)
    return Trades(operator.plan(), _filled(job, positions) if positions else None)


def _bids(job: TradingJob) -> bool:
    """Whether a day's volumes are fixed together, before its prices are known."""
    return job.terms.hours is not None


def _seen(job: TradingJob, time: pd.Timestamp) -> Any:
    history = job.history
    zone = history.index.tz
    dates = dates_of(history.index)
    if zone is not None and time.tz is not None and dates.has_duplicates:
        dates = dates_of(history.index.tz_convert(time.tz))
    day = time.tz_localize(None).normalize()
    if not _bids(job):
        if not job.days.has_duplicates and time.tz_localize(None) == day:
            return history[dates <= day].copy()
        return history[history.index <= (time.tz_localize(None) if zone is None else time)].copy()
    if not job.volumes:
        return history[dates < day].copy()
    seen = history[dates <= day].astype(float)
    seen.loc[dates[dates <= day] == day, seen.columns.difference(list(job.volumes))] = np.nan
    return seen


def _volumes(answer: Any, count: int, day: pd.Timestamp) -> np.ndarray:
    try:
        volumes = np.array(answer.detach().cpu() if isinstance(answer, torch.Tensor) else answer, float).ravel()
    except (TypeError, ValueError):
        volumes = np.empty(0)
    if len(volumes) not in (1, count) or not np.isfinite(volumes).all():
        raise ValueError(
            f"The strategy must give one finite volume, or one for each of the {count} times of {day:%Y-%m-%d}, but "
            f"gave {answer!r:.60}."
        )
    return np.broadcast_to(volumes, count)


def _filled(job: TradingJob, orders: dict[pd.Timestamp, dict[str, float]]) -> pd.DataFrame:
    """Each order is filled at its contract's next settlement."""
    wanted = pd.DataFrame(list(orders.values()), pd.DatetimeIndex(list(orders)), dtype=float).fillna(0.0)
    quoted = [] if job.settlements is None else job.settlements.columns
    for label in wanted.columns.difference(quoted):
        raise ValueError(f"The strategy holds {label!r}, which is no column of quotes. Use a label of known.quotes.")
    if not np.isfinite(wanted.to_numpy()).all():
        raise ValueError("The strategy gave an infinite position. Give finite ones.")
    assert job.settlements is not None
    prices = job.settlements.loc[wanted.index[0] : job.days[-1], wanted.columns]
    return wanted.reindex(prices.index, method="ffill").where(prices.notna()).ffill().fillna(0.0)


def by_policy(job: TradingJob, policy: Any) -> Trades:
    """An ``ExercisePolicy`` reads the state off the spot so far."""
    if len(policy.times) != len(job.terms):
        raise ValueError(
            f"The policy makes {len(policy.times)} decisions, but the asset {len(job.terms)}. Train it on the asset."
        )
    spot = torch.from_numpy(job.real_prices()[:, 0].T.copy())
    if names := policy.market.commodities:
        spot = spot[..., None].expand(-1, -1, len(names))  # it reads its own alone
    with policy.evaluating():
        volumes = policy(MarketPaths(policy.times, spot, None, None))[0]
    operator = _Operator(job)
    for volume in volumes.tolist():
        operator.move(volume)
    return Trades(operator.plan())
