"""Strategies that users bring: a function, or a trained policy. Their decisions are held to the terms."""

import dataclasses
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_number
from torchfgmc._common.progress import progress
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.series import LONGEST_CLOSURE
from torchfgmc.evaluation.history import DAY, dates_of
from torchfgmc.evaluation.trading.job import Trades, TradingJob
from torchfgmc.evaluation.trading.moves import Operator
from torchfgmc.market import Future, MarketPaths, Spot

_DAYS_FOR_A_BID = 28


class Known(NamedTuple):
    """What a user's function is handed. ``backtest_asset`` describes it."""

    times: pd.DatetimeIndex
    inventory: float
    prices: Any
    quotes: pd.DataFrame | None


def by_function(job: TradingJob, function: Callable[[Known], Any]) -> Trades:
    job.real_prices()  # so that a gap is named before any work
    operator = Operator(job)
    times = job.times
    edges = [*np.unique(job.days, return_index=True)[1], len(times)] if _bids(job) else range(len(times) + 1)
    positions = {}
    for first, end in progress(list(pairwise(edges)), "decisions"):
        day = job.days[first]
        if first >= job.n_priced:
            operator.move([0.0])
            continue
        quotes = None if job.settlements is None else job.settlements.loc[: day - DAY].copy()
        try:
            answer = function(Known(times[first:end], operator.inventory, _seen(job, times[first]), quotes))
        except Exception as error:
            error.add_note(f"The strategy was deciding {day:%Y-%m-%d}.")
            raise
        if isinstance(answer, tuple) and len(answer) == 2 and hasattr(answer[1], "items"):
            positions[day] = _order(job, answer[1], day)
            answer = answer[0]
        operator.move(_volumes(answer, end - first, day))
    return Trades(operator.plan(), _filled(job, positions) if positions else None)


def _bids(job: TradingJob) -> bool:
    """Whether a day's volumes are fixed together, before its prices are known."""
    return job.terms.hours is not None


def _seen(job: TradingJob, time: pd.Timestamp) -> Any:
    history = job.history
    zone = history.index.tz
    dates = dates_of(history.index)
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
        volumes = np.array(answer.tolist() if isinstance(answer, torch.Tensor) else answer, float).ravel()
    except (TypeError, ValueError):
        volumes = np.empty(0)
    if len(volumes) not in (1, count) or not np.isfinite(volumes).all():
        raise ValueError(
            f"The strategy must give one finite volume, or one for each of the {count} times of {day:%Y-%m-%d}, but "
            f"gave {answer!r:.60}."
        )
    return np.broadcast_to(volumes, count)


def _order(job: TradingJob, holdings: Any, day: pd.Timestamp) -> dict[str, float]:
    order = {}
    for label, size in holdings.items():
        if job.settlements is None or label not in job.settlements:
            raise ValueError(f"The strategy holds {label!r}, no column of quotes. Use a label of known.quotes.")
        order[label] = as_number(f"The strategy's position in {label} on {day:%Y-%m-%d}", size, constraints.real)
    return order


def _filled(job: TradingJob, orders: dict[pd.Timestamp, dict[str, float]]) -> pd.DataFrame:
    """Each order is filled at its contract's next settlement."""
    wanted = pd.DataFrame(list(orders.values()), pd.DatetimeIndex(list(orders)), dtype=float).fillna(0.0)
    assert job.settlements is not None
    prices = job.settlements.loc[wanted.index[0] : job.days[-1], wanted.columns]
    return wanted.reindex(prices.index, method="ffill").where(prices.notna()).ffill().fillna(0.0)


def by_policy(job: TradingJob, policy: Any) -> Trades:
    """An ``ExercisePolicy`` reads the state off the spot prices so far."""
    foresight = getattr(policy.contract, "foresight", None)
    if foresight == "bid":
        return by_function(job, partial(_bid, policy))
    if foresight == "day":
        raise ValueError("The policy sees each day's prices before it bids. Train one with foresight='bid'.")
    if len(policy.times) != len(job.terms):
        raise ValueError(
            f"The policy makes {len(policy.times)} decisions, but the asset {len(job.terms)}. Train it on the asset."
        )
    if _bids(job):
        job.note("The policy decides each period once it sees that period's prices, as no bidder in an auction can.")
    job.note_hindsight(policy.market, job.days[0])
    names = policy.market.commodities
    terms = dataclasses.replace(job.terms, prices=tuple(map(Spot, names))) if len(names) > 1 else job.terms
    spot = torch.from_numpy(dataclasses.replace(job, terms=terms).real_prices()[None, :, :-1, 0])
    futures = np.array([_settled_before(job, future) for future in policy.quoted]).reshape(-1, len(job.days))
    paths = MarketPaths(policy.times, spot if names else spot[..., 0], spot[..., :0], torch.tensor(futures.T)[None])
    with policy.evaluating():
        volumes = policy(paths)[0]
    return Trades(Operator(job).move(volumes.tolist()).plan())


def _settled_before(job: TradingJob, future: Any) -> np.ndarray:
    """``[times]``: a future's last settlement before each decision's day."""
    quotes = pd.DataFrame() if job.settlements is None else job.settlements
    is_labelled = isinstance(future, Future) and future.end is None and future.load == "base"
    labels = [label for label in quotes if is_labelled and delivery_period(label) == delivery_period(future.start)]
    if not labels or future.commodity not in (None, job.terms.commodity):
        raise ValueError(f"The policy sees {future!r}, no column of quotes. Give those, or train it on the spot alone.")
    before = quotes[labels[0]].dropna().shift(freq=DAY)
    days = job.days[: job.n_priced]
    prices = before.reindex(days, method="ffill", tolerance=LONGEST_CLOSURE * DAY)
    for day in days[prices.isna()][:1]:
        raise ValueError(
            f"The policy sees {future!r}, which has no settlement just before {day:%Y-%m-%d}. Train it on futures "
            "that trade through the whole term."
        )
    job.note("The policy sees each future's settlement of the day before, where in training it saw the same day's.")
    return np.pad(prices.to_numpy(), (0, len(job.days) - len(days)), "edge")


def _bid(policy: Any, known: Known) -> np.ndarray:
    """The policy's days are all as long, so the hour that a clock repeats is idle, and one that it skips is lost."""
    prices = known.prices
    if isinstance(prices, pd.DataFrame):
        prices = prices.get(policy.contract.commodity or "power", prices.iloc[:, 0])
    day = dates_of(known.times)[0]
    step = known.times[1] - known.times[0]
    clock = pd.date_range(day - _DAYS_FOR_A_BID * DAY, day, freq=step, inclusive="left")
    recent = prices.iloc[prices.index.tz_localize(None) >= clock[0]].dropna().tz_localize(None)
    if recent.empty:
        raise ValueError(f"The policy bids on earlier prices, but there are none before {day:%Y-%m-%d}. Add a month.")
    earlier = recent.groupby(recent.index.floor(step)).mean().reindex(clock).ffill().bfill()
    with policy.evaluating():
        bids = policy.bid(torch.tensor(earlier.to_numpy()).reshape(1, _DAYS_FOR_A_BID, -1), f"{day:%Y-%m-%d}")[0]
    periods = (known.times.tz_localize(None) - day) // step
    return np.where(periods.duplicated(), 0.0, bids.detach().cpu().numpy()[periods])
