"""The model's rule on real spot prices, hedged with its deltas in real futures.

The rule is a least-squares policy on what a trader sees: the spot, the front future, and the mean of the later ones.
No model's factors explain a real curve for long, so at each roll the paths are moved onto that day's curve, and the
policy is fitted again.
"""

import dataclasses
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchfgmc._common.progress import progress
from torchfgmc.evaluation.history import DAY, dates_of
from torchfgmc.evaluation.trading.job import Trades, TradingJob, as_prices
from torchfgmc.evaluation.trading.strip import Strip, model_on
from torchfgmc.market.filtering import StateFilter
from torchfgmc.market.links import Link
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.regression import RegressionPolicy
from torchfgmc.pricing.exercise.sources import Sample
from torchfgmc.pricing.exercise.states import grid_of
from torchfgmc.pricing.exercise.states.grid import StateGrid
from torchfgmc.pricing.exercise.states.induction import OperatingPlan, follow

_PATHS = 2000  # for a fit
_CLAIM_PATHS = 1000
_LEVELS = 50
_ROLL = 6 * DAY  # before its delivery, a contract gives way to the next as the front
_TAIL = 0.01  # the share of the paths, at each end, that a fit pulls in
_BLUR = 0.01  # of the price: the noise on the later futures in a fit, since real ones stray from the model's

Start = tuple[np.ndarray, np.ndarray] | None  # one path's state and node


def spot(job: TradingJob) -> Trades:
    if job.days.has_duplicates or len(job.terms.prices) > 1:
        raise ValueError("'spot' takes an asset on one price, with a decision a day or fewer. Give a function instead.")
    prices = job.real_prices()[:, 0]
    job.note(
        "The claimed range is likely to be too narrow. For a NYMEX storage, hedged, such ranges held in about half "
        "of the years, and most often for a fit to ten years of spot prices (window=120)."
    )
    grid = grid_of(dataclasses.replace(job.terms, triggers={}), _LEVELS)
    with torch.no_grad():
        return _unhedged(job, grid, prices) if job.settlements is None else _hedged(job, grid, prices)


class _Rule:
    """A policy for the last decisions. Arrays are ``[times, paths]``.

    A regression says nothing beyond its paths, and a few extreme ones would decide it. So what it is fitted to, and
    what it reads, are kept within the range of most paths. For the spot that is a range about an ``anchor``, such as
    the front future.
    """

    def __init__(
        self, grid: StateGrid, spot: np.ndarray, anchor: Any, seen: list[np.ndarray], surprises: Sequence[np.ndarray]
    ) -> None:
        self._grid = grid
        self._first = len(grid.terms) - len(spot)
        inputs = np.stack([spot - anchor, *seen], 1)
        self._range = np.quantile(inputs, [_TAIL, 1 - _TAIL], axis=-1, keepdims=True)
        spot, *seen = self._within_range(spot, anchor, seen).swapaxes(0, 1)
        ones = torch.ones_like(grid.terms.times)
        sample = Sample(*([torch.from_numpy(one.T) for one in part] for part in ([spot], seen, surprises)))
        undiscounted = ExerciseProblem(grid.terms, ones, ones, ones, [])
        self._policy = RegressionPolicy(undiscounted, grid, [sample], spot.shape[1])

    def _within_range(self, spot: np.ndarray, anchor: Any, seen: list[np.ndarray]) -> np.ndarray:
        known = np.stack([spot - anchor, *seen], 1).clip(*self._range)
        known[:, 0] += anchor
        return known

    def plan(self, spot: np.ndarray, anchor: Any, seen: list[np.ndarray], start: Start) -> OperatingPlan:
        known = self._within_range(spot, anchor, seen)
        if start is not None:
            start = start[0].repeat(spot.shape[1], 0), start[1].repeat(spot.shape[1])
        return follow(self._grid, as_prices(spot), lambda t: self._policy.later(t, known[t - self._first]), start)


def _unhedged(job: TradingJob, grid: StateGrid, prices: np.ndarray) -> Trades:
    """On the model's own curve, and its state as filtered from the spot."""
    job.note("There are no quotes, so the rule stands on the model's own curve, and nothing is hedged.")
    model = model_on(job, job.days[0] - DAY)
    fitting, valuing = (model.simulate_market(job.days, _PATHS, job.seed, stream=stream) for stream in (1, 0))
    link = model.series[0].link
    if prices.min() <= link.floor:
        raise ValueError(f"The spot is {prices.min():g} on {job.days[prices.argmin()]:%Y-%m-%d}. Fit form='additive'.")
    state = StateFilter(link.scaled(fitting.spot)[..., None], fitting.factors)

    def view(spot: torch.Tensor) -> tuple[np.ndarray, float, list[np.ndarray]]:
        return spot.T.numpy(), 0.0, list(state(link.scaled(spot)[..., None]).double().permute(2, 1, 0).numpy())

    rule = _Rule(grid, *view(fitting.spot), ())
    claim = rule.plan(*view(valuing.spot), None).cash(as_prices(valuing.spot.T.numpy())).sum(0)
    return Trades(rule.plan(*view(torch.tensor(prices.T)), None), claim=claim)


class _Paths(NamedTuple):
    """A contract that has expired keeps its last price."""

    days: pd.DatetimeIndex
    spot: np.ndarray  # [days, paths]
    curves: np.ndarray  # [days, contracts, paths]

    def moved(self, strip: Strip, link: Link, date: pd.Timestamp, curve: np.ndarray) -> "_Paths":
        """From ``date`` on, with each path shocked so that it has that day's ``curve [contracts]``."""
        first = self.days.get_loc(date)
        days = self.days[first:]
        curves = torch.from_numpy(self.curves[first:])
        shocks = link.scaled(torch.tensor(curve)[:, None]) - link.scaled(curves[0])
        contract = np.maximum(_contracts(strip, days), _fronts(strip, days)[0] - 1)
        spot = link.moved(torch.from_numpy(self.spot[first:]), shocks[contract])
        return _Paths(days, spot.numpy(), link.moved(curves, shocks).numpy())


class _Period:
    """The rule for the days after the first of some paths, and its hedge for ``n_days`` of them."""

    def __init__(
        self, job: TradingJob, grid: StateGrid, strip: Strip, paths: _Paths, start: Start, n_days: int, link: Link
    ) -> None:
        self._job = job
        self._start = start
        self._n_days = n_days
        self.first_decision = job.days.searchsorted(paths.days[0], side="right")
        self._at = paths.days.get_indexer(job.days[self.first_decision :])
        self._front = _fronts(strip, paths.days)
        spot = paths.spot[self._at]
        seen = self._seen(paths.curves[self._at - 1], self._at)
        blur = _BLUR * np.abs(seen[0]).mean() * np.random.default_rng(job.seed).standard_normal(spot.shape)
        moves = self._seen(np.diff(paths.curves[np.append(0, self._at)], axis=0), self._at)
        self._rule = _Rule(grid, spot, seen[0], [seen[0], seen[1] + blur], moves)
        plan = self._rule.plan(spot, seen[0], seen, start)
        self._fit_hedge(plan, paths, _contracts(strip, paths.days), link.elasticity)

    def _seen(self, curves: np.ndarray, days: np.ndarray) -> list[np.ndarray]:
        """``[days, paths]``: the front contract of each of those days, and how far the later ones are above it."""
        front = np.stack([curve[self._front[day]] for curve, day in zip(curves, days, strict=True)])
        rest = np.stack([curve[self._front[day] :].mean(0) for curve, day in zip(curves, days, strict=True)])
        return [front, rest - front]

    def plan(self, spot: np.ndarray, curves: np.ndarray) -> OperatingPlan:
        """From the spot at each decision, and the curve that is seen then."""
        seen = self._seen(curves, self._at)
        return self._rule.plan(spot, seen[0], seen, self._start)

    def _states(self, plan: OperatingPlan, curves: np.ndarray) -> np.ndarray:
        """``[days, 3, paths]``: the level after each day's decision, and what is seen of that day's curve."""
        curves = curves[: self._n_days]
        days = np.arange(len(curves))
        level = self._job.terms.lower[0].item() if self._start is None else self._start[0][0, 0]
        levels = np.vstack([np.full(curves.shape[-1], level), plan.states[..., 0]])
        return np.stack([levels[np.searchsorted(self._at, days, side="right")], *self._seen(curves, days)], 1)

    def _fit_hedge(self, plan: OperatingPlan, paths: _Paths, contract: np.ndarray, elasticity: float) -> None:
        """A contract's delta is E[sum of its days' sales x (spot / future)^elasticity], here linear in the states.

        The days before the front contract's own are hedged in it too.
        """
        sales = np.zeros_like(paths.spot)
        sales[self._at] = plan.flows[:, 0] * paths.spot[self._at] ** elasticity
        states = self._states(plan, paths.curves)
        self._range = states.min(-1, keepdims=True), states.max(-1, keepdims=True)
        functions = self._functions(states)
        inverses = np.linalg.pinv(functions @ functions.swapaxes(1, 2), 1e-6)
        to_come = np.zeros(paths.curves.shape[1:])
        self._weights = np.zeros((len(states), len(to_come), functions.shape[1]))
        for day in reversed(range(len(sales))):
            if day < len(states):
                front = self._front[day]
                deltas = to_come[front:].copy()
                deltas[0] += to_come[:front].sum(0)
                deltas /= paths.curves[day, front:] ** elasticity
                self._weights[day, front:] = deltas @ functions[day].T @ inverses[day]
            to_come[contract[day]] += sales[day]

    def _functions(self, states: np.ndarray) -> np.ndarray:
        """A constant, and the states as shares of their range."""
        low, high = self._range
        width = np.where(high - low > 1e-9 * np.abs(high), high - low, np.inf)
        shares = (states.clip(low, high) - low) / width
        return np.concatenate([np.ones_like(shares[:, :1]), shares], 1)

    def positions(self, plan: OperatingPlan, curves: np.ndarray) -> np.ndarray:
        """``[days, contracts, paths]``."""
        return 0.0 - self._weights @ self._functions(self._states(plan, curves))

    def cash(self, paths: _Paths) -> np.ndarray:
        """``[paths]``, with the hedge and its costs."""
        spot = paths.spot[self._at]
        plan = self.plan(spot, paths.curves[self._at - 1])
        positions = self.positions(plan, paths.curves)
        margin = (positions[:-1] * np.diff(paths.curves, axis=0)).sum((0, 1))
        traded = np.abs(np.diff(positions, axis=0, prepend=0)).sum((0, 1))
        return plan.cash(as_prices(spot)).sum(0) + margin - self._job.cost * traded


def _hedged(job: TradingJob, grid: StateGrid, prices: np.ndarray) -> Trades:
    strip = Strip(job, with_next=True)
    strip.note_gaps()
    model = model_on(job, strip.start)
    link = model.series[0].link
    fitting, valuing = _simulated(job, strip, model)
    settled = strip.prices.ffill().reindex(fitting.days, method="ffill")
    for day in settled.index[(settled <= link.floor).any(axis=1)][:1]:
        raise ValueError(f"A future's price is not positive on {day:%Y-%m-%d}. Correct it, or fit form='additive'.")
    # A day's spot is traded before its futures settle, so it is set beside the settlement before.
    spot_dates = dates_of(job.history.dropna(how="all").index)
    traded_on = spot_dates[spot_dates.searchsorted(job.days, side="right") - 1]
    before = settled.to_numpy()[(settled.index.searchsorted(traded_on) - 1).clip(min=0), :, None]

    plans = []
    positions = []
    start: Start = None
    for date, end in progress(list(pairwise([*_rolls(strip, job.days[-1]), job.days[-1] + DAY])), "rolls"):
        curves = settled[date:].to_numpy()
        if date == strip.start:
            period = _Period(job, grid, strip, fitting, start, len(curves), link)
            claim = period.cash(valuing)
        else:
            paths = fitting.moved(strip, link, date, curves[0])
            period = _Period(job, grid, strip, paths, start, (end - date).days, link)
        first = period.first_decision
        plan = period.plan(prices[first:], before[first:])
        positions.append(period.positions(plan, curves[..., None])[: (end - date).days, :, 0])
        if count := job.days.searchsorted(end, side="right") - first:
            plans.append(OperatingPlan(*(part[:count] for part in plan)))
            start = plan.states[count - 1], plan.nodes[count - 1].astype(np.int64)
    wanted = pd.DataFrame(np.vstack(positions), settled.index, strip.labels)
    filled = wanted.loc[strip.prices.index].where(strip.prices.notna()).ffill()
    return Trades(OperatingPlan(*map(np.concatenate, zip(*plans, strict=True))), filled, claim=claim)


def _simulated(job: TradingJob, strip: Strip, model: Any) -> list[_Paths]:
    """For the fits, and for the claim."""
    days = pd.date_range(strip.start, job.days[-1])
    spot, curves = strip.simulated(model, days, _PATHS + _CLAIM_PATHS)
    for day in range(1, len(days)):
        np.copyto(curves[day], curves[day - 1], where=np.isnan(curves[day]))
    return [_Paths(days, spot[:, part], curves[..., part]) for part in (slice(_PATHS), slice(_PATHS, None))]


def _contracts(strip: Strip, days: pd.DatetimeIndex) -> np.ndarray:
    return (strip.starts.searchsorted(days, side="right") - 1).clip(min=0)


def _fronts(strip: Strip, days: pd.DatetimeIndex) -> np.ndarray:
    return strip.starts.searchsorted(days + _ROLL, side="right").clip(max=len(strip.starts) - 1)


def _rolls(strip: Strip, last: pd.Timestamp) -> pd.DatetimeIndex:
    """The start, and the first trade date of each new front. No Friday is one, whose spot serves the weekend too."""
    dates = strip.prices.index
    dates = dates[(dates == strip.start) | ((dates.day_of_week < 4) & (dates < last))]
    return dates[np.unique(_fronts(strip, dates), return_index=True)[1]]
