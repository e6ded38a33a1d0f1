"""A control problem one decision at a time, for many paths at once, in torch on any device."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfgmc._common.parameters import float64_device
from torchfgmc.contracts.control import CommitmentProblem, ControlProblem, LevelProblem, Side, locate


class AssetFlows(NamedTuple):
    """What some decisions in a row led to."""

    cash: Tensor  # [paths, times], discounted
    levels: Tensor  # [paths, times + 1], from before the first
    volumes: Tensor  # [paths, times]


class AssetSteps(ABC):
    """Whatever is asked of it, it makes only moves from which every later term can still be met.

    It works in float64 where the device has it, so that rounding does not break a limit.

    Args:
        discounts: ``[times, prices + 1]``, of the cash that follows each price, and last of the fixed cash.
    """

    shown_names: tuple[str, ...]

    def __init__(self, discounts: np.ndarray, device: torch.device) -> None:
        self.device = device
        self.dtype = torch.float64 if float64_device(device) == device else torch.float32
        self._discounts = self.placed(discounts)

    def placed(self, values: Tensor | np.ndarray) -> Tensor:
        values = values if isinstance(values, Tensor) else torch.from_numpy(values)
        return values.to(self.dtype).to(self.device)

    def _worth(self, when: slice, on_prices: Tensor, fixed: Tensor, prices: Tensor) -> Tensor:
        """``[paths, times]``: the discounted cash of one unit."""
        discounts = self._discounts[when]
        return (prices * (on_prices[when] * discounts[:, :-1])).sum(-1) + fixed[when] * discounts[:, -1]

    @abstractmethod
    def start(self, n_paths: int) -> Any:
        """Where the holder stands before the first decision. Each kind of standing has a ``level [paths]``."""

    @abstractmethod
    def act(self, t: int, standing: Any, action: Tensor) -> Any:
        """The standing after decision ``t``, from ``[paths]`` actions between -1 and 1."""

    @abstractmethod
    def shown(self, t: int, standing: Any) -> list[Tensor]:
        """The standing before decision ``t``, as ``[paths]`` shares for each of ``shown_names``."""

    @abstractmethod
    def flows(self, first: int, visited: Sequence[Any], prices: Tensor) -> AssetFlows:
        """From the standing before decision ``first`` and those after it, and ``[paths, decisions, prices]``."""


class StoreStanding(NamedTuple):
    level: Tensor
    used: Tensor  # of this period's budget


class LevelSteps(AssetSteps):
    """Of a swing, a storage or a battery. An action is the share taken of the largest move up, or down."""

    shown_names = ("level", "budget_used", "most_down", "most_up")

    def __init__(self, terms: LevelProblem, discounts: np.ndarray, device: torch.device) -> None:
        super().__init__(discounts, device)
        self.terms = terms.to(device, self.dtype)
        # Plain numbers make each step's few small operations quicker.
        self._kept = terms.kept.tolist()
        self._bounds = list(zip(terms.lower.tolist(), terms.upper.tolist(), strict=True))
        self._rates = list(zip(terms.down.rate[:, 0].tolist(), terms.up.rate[:, 0].tolist(), strict=True))
        self._top = terms.upper.max().item() or 1.0
        self._fastest = min(max(terms.up.rate.max().item(), terms.down.rate.max().item()), self._top) or 1.0
        self._budget = 1.0 if terms.budget is None else float(terms.budget.upper.max()) or 1.0

    def start(self, n_paths: int) -> StoreStanding:
        level = self.terms.lower[0].expand(n_paths)
        return StoreStanding(level, torch.zeros_like(level))

    def kept(self, t: int, standing: StoreStanding) -> Tensor:
        """The level that is left at decision ``t``, after any loss."""
        return standing.level if self._kept[t] == 1 else self._kept[t] * standing.level

    def reach(self, t: int, standing: StoreStanding) -> tuple[Tensor, Tensor]:
        """The lowest and the highest level that decision ``t`` may lead to."""
        terms = self.terms
        down, up = self._rates[t]
        if len(terms.knots) > 1:
            left, right, share = locate(terms.knots, standing.level)
            down, up = (torch.lerp(side.rate[t, left], side.rate[t, right], share) for side in (terms.down, terms.up))
        kept = self.kept(t, standing)
        low = (kept - down).clamp(*self._bounds[t + 1])
        high = (kept + up).clamp(*self._bounds[t + 1])
        budget = terms.budget
        if budget is None:
            return low, high
        room = float(budget.upper[t + 1]) - standing.used
        needed = float(budget.lower[t + 1]) - standing.used
        high = between(kept.clamp(min=budget.pivot) + room, low, high)
        lowest = torch.where(needed > 0, kept + needed, kept.clamp(max=budget.pivot) - room)
        return between(lowest, low, high), high

    def move(self, t: int, standing: StoreStanding, wanted: Tensor) -> StoreStanding:
        """As near to the ``wanted`` level as the terms allow."""
        return self._arrive(t, standing, between(wanted, *self.reach(t, standing)))

    def _arrive(self, t: int, standing: StoreStanding, level: Tensor) -> StoreStanding:
        budget = self.terms.budget
        if budget is None:
            return StoreStanding(level, standing.used)
        if budget.resets[t]:
            return StoreStanding(level, torch.zeros_like(level))
        kept = self.kept(t, standing)
        away = (level - kept.clamp(min=budget.pivot)).relu() + (kept.clamp(max=budget.pivot) - level).relu()
        return StoreStanding(level, standing.used + away)

    def act(self, t: int, standing: StoreStanding, action: Tensor) -> StoreStanding:
        low, high = self.reach(t, standing)
        waiting = between(self.kept(t, standing), low, high)
        return self._arrive(t, standing, torch.lerp(waiting, torch.where(action > 0, high, low), action.abs()))

    def shown(self, t: int, standing: StoreStanding) -> list[Tensor]:
        level, used = standing
        low, high = self.reach(t, standing) if t < len(self.terms) else (level, level)
        return [level / self._top, used / self._budget, (level - low) / self._fastest, (high - level) / self._fastest]

    def flows(self, first: int, visited: Sequence[StoreStanding], prices: Tensor) -> AssetFlows:
        terms = self.terms
        when = slice(first, first + len(visited) - 1)
        levels = torch.stack([standing.level for standing in visited], 1)
        change = levels[:, 1:] - terms.kept[when] * levels[:, :-1]

        def worth(side: Side) -> Tensor:
            return self._worth(when, side.spot, side.fixed, prices)

        cash = (change.relu() + terms.base[when]) * worth(terms.up) + (-change).relu() * worth(terms.down)
        cash = cash + levels[:, 1:] * (terms.holding[when] * self._discounts[when, -1])
        if when.stop == len(terms):
            at_spot = terms.end_spot * levels[:, -1] * prices[:, -1, 0] * self._discounts[-1, 0]
            settlement = at_spot + terms.end_cash(levels[:, -1]) * self._discounts[-1, -1]
            cash = cash + pad(settlement[:, None], (cash.shape[1] - 1, 0))
        return AssetFlows(cash, levels, change + terms.base[when])


class PlantStanding(NamedTuple):
    """Each is a chance, and so is 0 or 1 unless the decisions were chances too."""

    level: Tensor  # that it runs
    off: Tensor  # [paths, least_down], that it has been off for 1, 2, ... decisions; in the last it may start
    on: Tensor  # [paths, least_up], likewise
    started: Tensor  # at the last decision
    load: Tensor  # not a chance: 0 at the least output, and 1 at the most


class PlantSteps(AssetSteps):
    """An action above 0 asks it to run, at that share of the way from its least output to its most."""

    shown_names = ("running", "must_stay")

    def __init__(self, terms: CommitmentProblem, discounts: np.ndarray, device: torch.device) -> None:
        super().__init__(discounts, device)
        self.terms = terms
        self._outputs = self.placed(terms.outputs)
        self._running = self.placed(terms.running)
        self._starting = self.placed(terms.starting)
        waits = [np.arange(least)[::-1] / least for least in (terms.least_down, terms.least_up)]
        self._waits = self.placed(np.concatenate(waits))

    def start(self, n_paths: int) -> PlantStanding:
        terms = self.terms
        ages = np.arange(terms.least_down + terms.least_up) == terms.least_down * terms.is_running + terms.age - 1
        off, on = self.placed(ages).expand(n_paths, -1).split([terms.least_down, terms.least_up], 1)
        level = on.sum(1)
        return PlantStanding(level, off, on, torch.zeros_like(level), torch.zeros_like(level))

    def move(self, standing: PlantStanding, start: Tensor, stop: Tensor, load: Tensor) -> PlantStanding:
        """``start`` and ``stop`` are the chances that it does so if it may."""
        started = standing.off[:, -1] * start
        stopped = standing.on[:, -1] * stop
        off = _aged(standing.off, stopped, started)
        on = _aged(standing.on, started, stopped)
        return PlantStanding(standing.level + started - stopped, off, on, started, load)

    def act(self, t: int, standing: PlantStanding, action: Tensor) -> PlantStanding:
        run = (action > 0).to(action.dtype)
        return self.move(standing, run, 1 - run, action.relu())

    def shown(self, t: int, standing: PlantStanding) -> list[Tensor]:
        return [standing.level, torch.cat([standing.off, standing.on], 1) @ self._waits]

    def flows(self, first: int, visited: Sequence[PlantStanding], prices: Tensor) -> AssetFlows:
        when = slice(first, first + len(visited) - 1)
        levels = torch.stack([standing.level for standing in visited], 1)
        started = torch.stack([standing.started for standing in visited[1:]], 1)
        load = torch.stack([standing.load for standing in visited[1:]], 1)
        volumes = levels[:, 1:] * torch.lerp(self._outputs[when, 0], self._outputs[when, 1], load)

        def worth(weights: Tensor) -> Tensor:
            return self._worth(when, weights[:, :-1], weights[:, -1], prices)

        return AssetFlows(volumes * worth(self._running) + started * worth(self._starting), levels, volumes)


def _aged(ages: Tensor, entering: Tensor, leaving: Tensor) -> Tensor:
    staying = (ages[:, -1] - leaving)[:, None]
    return torch.cat([entering[:, None], ages[:, :-1]], 1) + pad(staying, (ages.shape[1] - 1, 0))


class StepsByDevice(dict[torch.device, Any]):
    """A problem's ``AssetSteps``, made for each device when it is first asked for."""

    def __init__(self, terms: ControlProblem, discounts: np.ndarray) -> None:
        if terms.site is not None:
            raise ValueError("A battery with a plant or a connection cannot be run step by step. Use torchfgmc.price.")
        self._kind: Any = LevelSteps if isinstance(terms, LevelProblem) else PlantSteps
        self._terms = terms
        self._discounts = discounts

    def __missing__(self, device: torch.device) -> AssetSteps:
        with torch.inference_mode(False):  # they may be made in validation, and then used in training
            self[device] = self._kind(self._terms, self._discounts, device)
        return self[device]


def between(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Unlike ``torch.clamp``, it keeps the gradient where the two bounds are equal."""
    return torch.where(x < low, low, torch.where(x > high, high, x))
