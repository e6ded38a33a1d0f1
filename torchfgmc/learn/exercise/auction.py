"""A battery that plans whole days. Its cash is linear in prices, so the best plan is the best one on their means."""

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torchfgmc._common.parameters import delivered
from torchfgmc.contracts.control import LevelProblem, Side
from torchfgmc.contracts.steps import LevelSteps, StoreStanding
from torchfgmc.learn.base import keep, perceptron
from torchfgmc.learn.clock import DayTable, on_circles
from torchfgmc.pricing.exercise.problem import weighted

MEMORY = 28  # days
_YEAR = 365.25
_LAGS = [1], [2], [7], range(1, 8), range(1, MEMORY + 1), range(7, MEMORY + 1, 7)  # each summary is a mean over some
_TABLE_SPEED = 0.1


class DayForecaster(nn.Module):
    """Each day's prices from those of the 28 days before it, the time of day, the weekday and the season.

    It works in units of last week's spread about last week's level, so it serves any level of prices and any date.
    Untrained, it gives the mean of last week's shape and last month's.
    """

    slots: Tensor

    def __init__(self, n_slots: int, width: int, depth: int) -> None:
        super().__init__()
        keep(self, slots=on_circles(torch.arange(n_slots) / n_slots, 1, 1 / 2, 1 / 3))
        n_own = 2 * len(_LAGS) + 4 + 7 + 2
        self.perceptron = perceptron(n_own + self.slots.shape[1], 1, width, depth)
        self.slopes = nn.Parameter(torch.zeros(n_slots, n_own, dtype=torch.float32))

    def forward(self, prices: Tensor, days: Tensor) -> Tensor:
        """``[paths, days, slots]``, from the prices from 28 days before the first of ``days`` to the eve of the last.

        ``days``, ``[paths or 1, days]``, count from 1970.
        """
        prices = prices.to(self.slopes)
        n_days = days.shape[1]

        def mean_over(values: Tensor, lags: range | list[int]) -> Tensor:
            return torch.stack([values[:, MEMORY - lag :][:, :n_days] for lag in lags]).mean(0)

        summaries = torch.stack([mean_over(prices, lags) for lags in _LAGS], -1)
        means = summaries.mean(2, keepdim=True)
        level = means[..., 3:4]
        spreads = (prices - prices.mean(2, keepdim=True)).abs().mean(2, keepdim=True)
        scale = mean_over(spreads, _LAGS[3])[..., None] + 0.01 * level.abs() + 1e-12
        shapes = (summaries - means) / scale
        yesterday = shapes[..., :1]
        of_day = torch.cat([means - level, level], -1) / scale
        neighbours = [yesterday.roll(1, 2), yesterday.roll(-1, 2), yesterday[:, :, -1:]]
        weekday = one_hot(days.long() % 7, 7).to(shapes)
        calendar = torch.cat([weekday, on_circles(days, _YEAR).to(shapes)], -1)[:, :, None]

        def joined(parts: list[Tensor]) -> Tensor:
            return torch.cat([part.expand(*shapes.shape[:3], -1) for part in parts], -1)

        own = joined([2 * torch.asinh(joined([shapes, *neighbours, of_day]) / 2), calendar])
        learnt = self.perceptron(joined([own, self.slots]))[..., 0] + _TABLE_SPEED * (own * self.slopes).sum(-1)
        return level[..., 0] + scale[..., 0] * (shapes[..., 3:5].mean(-1) + learnt)


def with_memory(days: Tensor, stand_in: Tensor) -> Tensor:
    """``days [paths, days, slots]`` after 28 more, for which the first week of ``stand_in`` is repeated."""
    earlier = stand_in[:, torch.arange(MEMORY, device=stand_in.device) % 7 % stand_in.shape[1]]
    return torch.cat([earlier.expand(len(days), -1, -1), days], 1)


class DayPlanner:
    """The exact plans, which are made on the CPU. Prices and forecasts are ``[paths, times]``."""

    def __init__(self, terms: LevelProblem, discounts: np.ndarray) -> None:
        self._terms = terms
        self._discounts = discounts

    def _plan(self, prices: Tensor) -> tuple[Any, np.ndarray]:
        from torchfgmc.pricing.exercise.hindsight import Hindsight  # loads Numba

        discounted = weighted([prices.detach().cpu().double().nan_to_num(0, 0, 0)], self._discounts)
        return Hindsight(self._terms).plan(discounted), discounted

    def follow(self, steps: LevelSteps, forecast: Tensor) -> list[StoreStanding]:
        """The best plan on a forecast."""
        visited = [steps.start(len(forecast))]
        for t, wanted in enumerate(steps.placed(self._plan(forecast)[0].states[..., 0])):
            visited.append(steps.move(t, visited[-1], wanted))
        return visited

    def best(self, prices: Tensor) -> tuple[Tensor, Tensor]:
        """The cash of the best plan, ``[paths]``, and its slope in each price."""
        plan, discounted = self._plan(prices)
        slopes = plan.flows[:, 0] * self._discounts[:, 0]
        cash = plan.cash(discounted).sum(0)
        return torch.from_numpy(cash), torch.from_numpy(slopes.T)

    def loss(self, forecast: Tensor, prices: Tensor) -> Tensor:
        """A bound on minus the cash that is convex in the forecast, where the cash itself has no gradient.

        With V the cash of the best plan, it is V(2 forecast - prices) - 2 (forecast - prices) . V'(prices) -
        2 V(prices). See Elmachtoub and Grigas, "Smart 'Predict, then Optimize'".
        """
        errors = forecast.cpu().double() - prices.cpu()
        hindsight, slopes = self.best(prices)
        mirrored, mirrored_slopes = self.best(prices.cpu() + 2 * errors)
        change = 2 * ((errors - errors.detach()) * mirrored_slopes - errors * slopes).sum(1)
        return delivered((mirrored + change - 2 * hindsight).mean(), forecast.device)


def one_day(terms: LevelProblem, table: DayTable) -> LevelProblem:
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
