"""What every strategy is given, and what it gives back."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchfgmc.calendars import Timeline
from torchfgmc.calendars.series import LONGEST_CLOSURE
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import CommitmentProblem, ControlProblem, LevelProblem
from torchfgmc.evaluation.history import DAY, dates_of
from torchfgmc.market import MarketModel
from torchfgmc.pricing.exercise.dispatch import known_prices
from torchfgmc.pricing.exercise.states.grid import VOLUME
from torchfgmc.pricing.exercise.states.induction import OperatingPlan


class Trades(NamedTuple):
    """What a strategy did.

    Attributes:
        plan: On ``job.terms``, for one path.
        positions: By trade date and contract, the futures that are held after that day's settlement.
        delivered_at: ``[times, 2, 1]``, the prices at which those futures deliver the plan. By default it is traded at
            the spot.
        claim: ``[paths]``, draws of the whole cash as the model saw it at the start, or one value without a range.
        locked_in: By trade date, the whole cash if nothing more were traded.
    """

    plan: OperatingPlan
    positions: pd.DataFrame | None = None
    delivered_at: np.ndarray | None = None
    claim: np.ndarray | None = None
    locked_in: pd.Series | None = None


@dataclass(frozen=True)
class TradingJob:
    """The checked arguments of ``backtest_asset``. A strategy is a function from this to ``Trades``.

    Attributes:
        terms: The asset's, on ``timeline``, with ``cost`` charged on each unit that is bought or sold.
        timeline: From the midnight before the first decision that is left.
        history: The whole of the spot prices, in order; None if only settlements were given.
        window: None for the strategy's own default.
        notes: For the result.
    """

    asset: Contract
    terms: Any
    timeline: Timeline
    history: Any
    settlements: pd.DataFrame | None
    fit: Any
    window: int | None
    volumes: Any
    start: pd.Timestamp | None
    cost: float
    seed: int
    notes: list[str] = field(default_factory=list)

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """Of the decisions, in the market's time zone if it has one."""
        elapsed = pd.to_timedelta((365 * 86400 * self.terms.times).round().numpy(), "s")
        return pd.Timestamp(self.timeline.origin) + elapsed

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        """The local date of each decision."""
        return pd.DatetimeIndex(self.terms.clock).normalize()

    @cached_property
    def n_priced(self) -> int:
        """The decisions that a history of daily prices reaches, which may end before a storage or a swing does."""
        if self.terms.hours is not None or self.history is None:
            return len(self.days)
        dates = dates_of(self.history.dropna(how="all").index)
        if dates.has_duplicates or dates[-1] < self.days[0] or self.days[-1] <= dates[-1] + LONGEST_CLOSURE * DAY:
            return len(self.days)
        return int(self.days.searchsorted(dates[-1], side="right"))

    def real_prices(self) -> np.ndarray:
        """``[times, prices + 1, 1]``, as plans take them. They are for payment: a decision may read only the past.

        After ``n_priced`` decisions the last price stands in, and nothing is paid at it.
        """
        if self.history is None:
            raise ValueError(
                "This strategy trades at the spot. Give spot prices as history, and settlements as quotes."
            )
        history = self.history if self.terms.hours is not None else self._carried()
        return as_prices(*(price.numpy()[:, None] for price in known_prices(history, self.terms, self.timeline)))

    def _carried(self) -> Any:
        """A daily price holds while its market is closed."""
        known = self.history.dropna(how="all")
        dates = dates_of(known.index)
        if dates.has_duplicates:
            return known
        closed = self.days[: self.n_priced].difference(dates)
        if len(closed):
            self.note(f"Days without a spot price take the last one: {len(closed)} from {closed[0]:%Y-%m-%d} on.")
        every = pd.date_range(dates[0], max(dates[-1], self.days[-1]))
        carried = known.set_axis(dates).reindex(every).ffill(limit=LONGEST_CLOSURE)
        if self.n_priced < len(self.days):
            carried.loc[dates[-1] :] = carried.loc[dates[-1] :].ffill()
        return carried

    def note(self, text: str, warn: bool = False) -> None:
        if text not in self.notes:
            self.notes.append(text)
            if warn:
                warnings.warn(text, UserWarning, stacklevel=4)

    def model(self, before: pd.Timestamp, default: Callable[[Any], Any], window: int) -> MarketModel:
        """The user's model, or their fit or else ``default`` on the months of history before that local date."""
        fitted = default if self.fit is None else self.fit
        if callable(fitted) and not isinstance(fitted, MarketModel):
            rows: Any = self.settlements if self.history is None else self.history
            dates = dates_of(rows.index)
            past = rows[(dates >= before - pd.DateOffset(months=self.window or window)) & (dates < before)].copy()
            if len(past) < 2:
                raise ValueError(f"history has no prices to fit before {before:%Y-%m-%d}. Give a later start=.")
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(self.seed)
                fitted = fitted(past)
        model = fitted if isinstance(fitted, MarketModel) else getattr(fitted, "model", None)
        if not isinstance(model, MarketModel):
            raise ValueError(f"fit must be a model, a fit, or a function that gives one, but gave {fitted!r:.60}.")
        self.note_hindsight(model, before)
        return model.detached().on_host()

    def note_hindsight(self, model: MarketModel, before: pd.Timestamp) -> None:
        origin = model.timeline.origin
        if origin is not None and origin.date() > before.date():
            self.note(
                f"The model is of {origin.date()}, but is used from {before:%Y-%m-%d}, so it may have seen the prices "
                "that it trades. Fit it to the past alone, which is all that a function given as fit is handed.",
                warn=True,
            )


def on_the_assets_clock(job: TradingJob) -> TradingJob:
    """On any other, the history's day before would reach into the day that is decided."""
    is_by_date = job.history is None or dates_of(job.history.index).is_unique
    if is_by_date or job.history.index.tz is None or job.times.tz is None:
        return job
    for zone in job.times.tz, job.history.index.tz:
        if (job.times.tz_convert(zone).tz_localize(None) == job.terms.clock).all():
            return dataclasses.replace(job, history=job.history.tz_convert(zone))
    raise ValueError(f"The {job.terms.name}'s times have offsets, but no time zone. Give the market's calendar.")


def units_traded(terms: ControlProblem, plan: OperatingPlan) -> np.ndarray:
    """``[times, paths]``: what is bought or sold, on which ``with_cost`` charges."""
    volume = plan.flows[:, VOLUME]
    if not isinstance(terms, LevelProblem):
        return volume
    bought, sold = (side.spot[:, :1].abs().numpy() for side in (terms.up, terms.down))
    return np.maximum(bought * volume, -sold * volume)


def with_cost(terms: ControlProblem, cost: float) -> ControlProblem:
    """Each unit of the first price that is bought or sold costs that much more."""
    if isinstance(terms, CommitmentProblem):
        running = terms.running.copy()
        running[:, -1] -= cost
        return dataclasses.replace(terms, running=running)
    assert isinstance(terms, LevelProblem)
    up, down = (side._replace(fixed=side.fixed - cost * side.spot[:, 0].abs()) for side in (terms.up, terms.down))
    return dataclasses.replace(terms, up=up, down=down)


def as_prices(*prices: np.ndarray) -> np.ndarray:
    """``[times, prices + 1, paths]`` as plans take them, undiscounted, from ``[times, paths]`` for each price."""
    return np.stack([*prices, np.ones_like(prices[0])], 1)
