"""Where the prices of an asset's episodes come from: a model, given paths, or a history."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, as_finite, has_dated_index
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars import Calendar
from torchfgmc.calendars.days import days_named
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.learn.clock import HALF_A_SECOND, SlotTable
from torchfgmc.learn.data.history import as_table, on_slots
from torchfgmc.learn.data.slots import DAY, LENGTHS, Slots, Step
from torchfgmc.market import MarketModel, Underlying
from torchfgmc.market.factor_dynamics import narrowed
from torchfgmc.pricing.exercise.dispatch import column_for, known_prices, timeline_of
from torchfgmc.pricing.exercise.prices import PriceReader
from torchfgmc.pricing.exercise.problem import ExerciseProblem, control_problem_of
from torchfgmc.sampling.uniforms import Uniforms


class EpisodePrices(NamedTuple):
    prices: Tensor  # [paths, times, prices]
    earlier: Tensor  # [paths or 1, context * slots, prices], of the days before the first
    days_moved: Tensor | None = None  # [paths], from the asset's own dates


class ModelPrices:
    """New paths for each episode, read as the engines read them. The ``instruments`` follow the asset's prices."""

    def __init__(self, asset: Contract, model: MarketModel, instruments: Sequence[Underlying]) -> None:
        model = model.detached()
        problem = ExerciseProblem.of(asset, model)
        self.terms = problem.terms
        self.discounts = problem.discounts[..., 0]
        self.device = model.device
        seen = dataclasses.replace(self.terms, prices=(*self.terms.prices, *instruments))
        dynamics = narrowed(model.prepare(), [price.commodity for price in seen.prices])
        self._reader = PriceReader(dynamics, seen)
        self._sampler = dynamics.sampler(self._reader.read_at)
        self._first_day = self._reader.expected()[SlotTable(self.terms).sources[0]]
        self.n_values = len(self._sampler.grid) * dynamics.n_states

    def draw(self, n_paths: int, context: int, random: np.random.Generator) -> EpisodePrices:
        states = self._sampler.draw(Uniforms(int(random.integers(2**63))), range(n_paths))
        prices = torch.stack(self._reader.prices(states, self._sampler.grid), -1)
        return EpisodePrices(prices, self._first_day.repeat(1, context, 1))


class GivenPrices:
    """A user's paths, or windows of a history, in a new order for each episode. Nothing is discounted."""

    n_values = 0

    def __init__(self, asset: Contract, prices: Any, calendar: Calendar | str | None, every: float | None) -> None:
        timeline = timeline_of(asset, prices, calendar)
        self.terms = terms = control_problem_of(asset, timeline)
        self.discounts = np.ones((len(terms), len(terms.prices) + 1))
        self.device = CPU
        self._table = SlotTable(terms)
        has_dates = every is not None or terms.clock is not None
        columns = _dated_columns(prices, terms) if has_dates else None
        self._history = history = None if columns is None else _History(columns, terms, timeline)
        self._moves = None
        if every is not None:
            if history is None:
                raise ValueError("every cuts windows from prices by date. Give a Series or a table, or leave it out.")
            self._moves = history.whole_moves(as_count("every", every))
        elif history is not None and history.step == "day" and history.is_whole(0):
            self._paths = torch.from_numpy(history.at(self._table.moments[None]))
        else:
            given = known_prices(prices, terms, timeline)
            if len({tuple(one.shape) for one in given if one.ndim > 1}) > 1:
                shapes = [list(one.shape) for one in given]
                raise ValueError(f"The prices have the shapes {shapes}. Give each the same.")
            self.device = given[0].device
            alike = torch.broadcast_tensors(*(one.detach().cpu().double() for one in given))
            self._paths = torch.stack(alike, -1).reshape(-1, len(terms), len(given))

    def draw(self, n_paths: int, context: int, random: np.random.Generator) -> EpisodePrices:
        if self._history is None or self._moves is None:
            chosen = np.resize(random.permutation(len(self._paths)), n_paths)
            return EpisodePrices(self._paths[torch.from_numpy(chosen)], self._earlier(context, np.zeros(1)))
        moves = np.resize(random.permutation(self._moves), n_paths)
        prices = self._history.at(moves[:, None] + self._table.moments)
        return EpisodePrices(torch.from_numpy(prices), self._earlier(context, moves), torch.from_numpy(moves))

    def _earlier(self, context: int, moves: np.ndarray) -> Tensor:
        table = self._table
        back = np.arange(-context * table.n_slots, 0)
        if self._history is None:
            return torch.from_numpy(np.zeros((1, len(back), len(self.terms.prices))))
        if table.n_slots > 1:
            moments = table.days[0] + back / table.n_slots
        else:
            usual_gap = np.median(np.diff(table.days)) if len(table.days) > 1 else 1
            moments = table.moments[0] + back * round(usual_gap)
        return torch.from_numpy(np.nan_to_num(self._history.at(moves[:, None] + moments)))


def _dated_columns(prices: Any, terms: ControlProblem) -> list[Any] | None:
    """A Series or a number for each of the contract's prices; None if they are not by date."""
    by_name = dict(prices.items()) if isinstance(prices, Mapping | pd.DataFrame) else {None: prices}
    columns = [by_name[column_for(price, list(by_name), len(terms.prices))] for price in terms.prices]
    others = [one for one in columns if not has_dated_index(one)]
    return columns if len(others) < len(columns) and all(map(np.isscalar, others)) else None


class _History:
    """Prices on the steps of the local clock, as ``WindowDataModule`` reads them. Moments are local days since 1970."""

    def __init__(self, columns: Sequence[Any], terms: ControlProblem, timeline: Timeline) -> None:
        self._table = table = SlotTable(terms)
        self.step: Step = "hour" if table.n_slots <= 24 else "quarter_hour"
        if table.n_slots == 1 and (
            terms.clock is None or days_named(terms.schedule, terms.times, timeline) is not None
        ):
            self.step = "day"
        self._per_day = DAY // LENGTHS[self.step]

        dated = {u: as_table(one, timeline.zone) for u, one in enumerate(columns) if has_dated_index(one)}
        if table.n_slots > 1 and 0 in dated and dated[0].index.normalize().is_unique:
            raise ValueError("The asset decides within the day, but its prices are daily. Give finer ones.")
        ends = [stamp.tz_localize(None).normalize() for one in dated.values() for stamp in one.index[[0, -1]]]
        zone = timeline.zone or next(iter(dated.values())).index.tz
        slots = Slots(min(ends) - DAY, max(ends) + DAY, self.step, zone)  # so the first and the last are empty
        self._first_day = (slots.clock[0] - pd.Timestamp(0)).days
        self._values = np.empty((len(slots), len(columns)))
        for u, one in enumerate(columns):
            self._values[:, u] = on_slots(dated[u], slots, max(ends))[:, 0] if u in dated else as_finite("prices", one)

    def at(self, moments: np.ndarray) -> np.ndarray:
        """``[..., prices]``, NaN where there is none."""
        slots = np.floor((moments + HALF_A_SECOND - self._first_day) * self._per_day)
        return self._values.take(slots.astype(int), 0, mode="clip")

    def is_whole(self, days_moved: int) -> bool:
        return not np.isnan(self.at(self._table.moments + days_moved)).any()

    def whole_moves(self, every: int) -> np.ndarray:
        """The multiples of ``every`` days by which the term can move and have all its prices."""
        table = self._table
        if table.n_slots not in (1, self._per_day):
            raise ValueError(
                f"every needs decisions by the quarter-hour, hour or day, but there are {table.n_slots} a day. Give "
                "[paths, times] of your own."
            )
        moves = self._first_day - int(table.days[0]) + np.arange(len(self._values) // self._per_day)
        whole = [move for move in moves[moves % every == 0] if self.is_whole(move)]
        if not whole:
            raise ValueError(
                f"The history has no window of {table.days[-1] - table.days[0] + 1:.0f} days with a price for each "
                f"{self.step} of the asset's, at every={every}. Give a longer one, or fill its gaps."
            )
        return np.array(whole)
