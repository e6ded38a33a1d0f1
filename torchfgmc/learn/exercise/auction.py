"""A battery that plans whole days. Its cash is linear in prices, so the best plan is the best one on their means."""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchfgmc._common.checks import as_real
from torchfgmc._common.parameters import delivered
from torchfgmc.contracts.control import LevelProblem, Side
from torchfgmc.contracts.steps import AssetFlows, StepsByDevice
from torchfgmc.learn.clock import SlotTable
from torchfgmc.learn.data import NumberedDataModule
from torchfgmc.learn.data.base import open_at_once
from torchfgmc.learn.data.cutting import WindowBatch
from torchfgmc.learn.data.sources import held_out
from torchfgmc.learn.exercise.forecaster import MEMORY, DayForecaster, with_memory
from torchfgmc.learn.exercise.view import HolderView, check_finite
from torchfgmc.pricing.exercise.problem import ExerciseProblem, weighted

_SECONDS_A_DAY = 86400
ONLY_BIDS = "Only a Battery with foresight='bid' runs on any dates. Give MarketPaths at the contract's times."


class DayPlanner:
    """The exact plans, which are made on the CPU. Prices and forecasts are ``[paths, times]``."""

    def __init__(self, terms: LevelProblem, discounts: np.ndarray) -> None:
        self._terms = terms
        self._discounts = discounts
        self.steps = StepsByDevice(terms, discounts[..., 0])

    def _plan(self, prices: Tensor) -> tuple[Any, np.ndarray]:
        from torchfgmc.pricing.exercise.hindsight import Hindsight  # loads Numba

        discounted = weighted([prices.detach().cpu().double()], self._discounts)
        return Hindsight(self._terms).plan(discounted), discounted

    def flows(self, forecast: Tensor, prices: Tensor) -> AssetFlows:
        """Of the best plan on a forecast."""
        if not forecast.isfinite().all():
            raise ValueError("The network's forecast is not finite. Check its weights, and the sizes of the prices.")
        steps = self.steps[forecast.device]
        visited = [steps.start(len(forecast))]
        for t, wanted in enumerate(steps.placed(self._plan(forecast)[0].states[..., 0])):
            visited.append(steps.move(t, visited[-1], wanted))
        return steps.flows(0, visited, steps.placed(prices)[..., None])

    def best(self, prices: Tensor) -> tuple[Tensor, Tensor]:
        """The cash of the best plan, ``[paths]``, and its slope in each price."""
        plan, discounted = self._plan(prices)
        slopes = plan.flows[:, 0] * self._discounts[:, 0]
        return torch.from_numpy(plan.cash(discounted).sum(0)), torch.from_numpy(slopes.T)

    def loss(self, forecast: Tensor, prices: Tensor) -> Tensor:
        """A bound on minus the cash that is convex in the forecast, where the cash itself has no gradient.

        With V the cash of the best plan, it is V(2 forecast - prices) - 2 (forecast - prices) . V'(prices) -
        2 V(prices). See Elmachtoub and Grigas, "Smart 'Predict, then Optimize'".
        """
        prices = prices.cpu().double()
        errors = forecast.cpu().double() - prices
        hindsight, slopes = self.best(prices)
        mirrored, mirrored_slopes = self.best((prices + 2 * errors).nan_to_num(0, 0, 0))
        change = 2 * ((errors - errors.detach()) * mirrored_slopes - errors * slopes).sum(1)
        return delivered((mirrored + change - 2 * hindsight).mean(), forecast.device)


class AuctionPolicy(nn.Module):
    """A batch is paths at the contract's times or, for a battery that bids, a ``WindowBatch`` of any dates.

    With foresight there is nothing to learn: its only weights are added to the day's prices, and are best at 0.
    """

    def __init__(self, problem: ExerciseProblem, view: HolderView, width: int, depth: int) -> None:
        super().__init__()
        assert isinstance(problem.terms, LevelProblem)
        self._terms = problem.terms
        self._curve = problem.forward[None, :, 0]
        self._view = view
        self._table = SlotTable(problem.terms)
        self._whole_term = DayPlanner(self._terms, problem.discounts)
        self._n_series = len(view.focus.dynamics.series)
        if self._terms.bids_ahead:
            self.forecaster = DayForecaster(self._table.n_slots, width, depth)
        else:
            self.offsets = nn.Parameter(torch.zeros(len(self._terms), dtype=torch.float32))

    @cached_property
    def _any_day(self) -> DayPlanner:
        return DayPlanner(_one_day(self._terms, self._table), np.ones((self._table.n_slots, 2, 1)))

    def _read(self, batch: Any) -> tuple[DayPlanner, Tensor, Tensor]:
        """The planner, what it plans on, and the prices that are paid. Windows have a row for each of their days."""
        if isinstance(batch, WindowBatch):
            return self._any_day, *self._read_windows(batch)
        steps = self._whole_term.steps[next(self.parameters()).device]
        prices = steps.placed(self._view.prices(self._view.at_own_times(batch))[..., 0])
        check_finite(prices)
        if not self._terms.bids_ahead:
            return self._whole_term, prices + self.offsets, prices
        table = self._table
        sources, cells = (torch.from_numpy(part).to(steps.device) for part in (table.sources, table.cells))
        known = with_memory(prices[:, sources[:-1]], steps.placed(self._curve)[:, sources])
        forecast = self.forecaster(known, steps.placed(table.days[None]))
        return self._whole_term, forecast.flatten(1)[:, cells], prices

    def _read_windows(self, batch: WindowBatch) -> tuple[Tensor, Tensor]:
        n_slots = self._table.n_slots
        parts = [part.reshape(*part.shape[:2], -1) for part in (batch.context, batch.target)]
        if parts[0].shape[2] != self._n_series:
            raise ValueError(
                f"The windows have {parts[0].shape[2]} series. Give the model's {self._n_series}, in order."
            )
        if any(part.shape[1] % n_slots for part in parts) or (batch.start % _SECONDS_A_DAY).any():
            raise ValueError(
                f"Windows must start at midnight, and hold whole days of {n_slots} prices. Use align='day'."
            )
        earlier, prices = (part[..., self._view.commodity].unflatten(1, (-1, n_slots)) for part in parts)
        check_finite(prices.flatten(1))
        forecast = self._forecast(earlier, prices[:, :-1], batch.start // _SECONDS_A_DAY)
        return forecast.flatten(0, 1), prices.flatten(0, 1)

    def _forecast(self, earlier: Tensor, later: Tensor, first_days: Tensor) -> Tensor:
        """Of the day after the ``earlier`` ones, and of the day after each of the ``later`` ones."""
        n_slots = self._table.n_slots
        if not self._terms.bids_ahead:
            raise ValueError(ONLY_BIDS)
        if earlier.ndim != 3 or earlier.shape[2] != n_slots or not earlier.numel():
            raise ValueError(f"Earlier prices must be [paths, days, {n_slots}], but have shape {list(earlier.shape)}.")
        if first_days.numel() not in (1, len(earlier)):
            raise ValueError(
                f"There are {first_days.numel()} days for {len(earlier)} paths. Give one, or one for each."
            )
        check_finite(earlier.flatten(1))
        known = torch.cat([with_memory(earlier, earlier)[:, -MEMORY:], later], 1)
        days = first_days.reshape(-1, 1) + torch.arange(later.shape[1] + 1, device=first_days.device)
        return self.forecaster(known, days.float().to(self.forecaster.slopes.device))

    def flows(self, batch: Any) -> AssetFlows:
        planner, forecast, prices = self._read(batch)
        cash, levels, volumes = (part.unflatten(0, (_n_rows(batch), -1)) for part in planner.flows(forecast, prices))
        levels = torch.cat([levels[:, 0, :1], levels[..., 1:].flatten(1)], 1)
        return AssetFlows(cash.flatten(1), levels, volumes.flatten(1))

    def loss(self, batch: Any) -> Tensor:
        planner, forecast, prices = self._read(batch)
        return planner.loss(forecast, prices) * (len(prices) / _n_rows(batch))

    def hindsight(self, batch: Any) -> Tensor:
        """``[paths]``, on the CPU."""
        planner, _, prices = self._read(batch)
        return planner.best(prices)[0].view(_n_rows(batch), -1).sum(1)

    def overlap(self, batch: WindowBatch) -> int:
        """How many of its real windows bid for the same day."""
        starts = batch.start[batch.is_real].cpu().numpy()
        return open_at_once(starts, starts + batch.target.shape[1] * _SECONDS_A_DAY // self._table.n_slots)

    def bid(self, earlier: Any, day: Any) -> Tensor:
        earlier = as_real("earlier", earlier)
        days = np.asarray(day.cpu() if isinstance(day, Tensor) else day).astype("datetime64[D]").astype(int)
        forecast = self._forecast(earlier, earlier[:, :0], torch.from_numpy(np.asarray(days)))[:, 0].detach()
        return self._any_day.flows(forecast, forecast).volumes

    @staticmethod
    def held_out(data: Any) -> Iterable[Any]:
        if isinstance(data, WindowBatch):
            return [data]
        return data.test_dataloader() if isinstance(data, NumberedDataModule) else held_out(data)


def _n_rows(batch: Any) -> int:
    return len(batch[1])


def _one_day(terms: LevelProblem, table: SlotTable) -> LevelProblem:
    """The terms of the first day that has one decision in every slot."""
    edges = np.searchsorted(table.cells, table.n_slots * np.arange(len(table.days) + 1))
    whole = np.flatnonzero(np.diff(edges) == table.n_slots)
    if not len(whole):
        raise ValueError("The battery's times hold no whole day, so it has no terms for other days. Give it one.")
    day = slice(edges[whole[0]], edges[whole[0] + 1])
    ends = slice(day.start, day.stop + 1)
    budget = terms.budget
    changes: dict[str, Any] = {name: getattr(terms, name)[day] for name in ("times", "base", "kept", "holding")}
    changes |= {name: getattr(terms, name)[ends] for name in ("lower", "upper")}
    changes |= {name: Side(*(part[day] for part in getattr(terms, name))) for name in ("up", "down")}
    if budget is not None:
        changes["budget"] = budget._replace(
            lower=budget.lower[ends], upper=budget.upper[ends], resets=budget.resets[day]
        )
    return dataclasses.replace(terms, round_trips=np.zeros(1, int), **changes)
