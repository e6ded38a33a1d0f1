"""Episodes of an asset in torch: what the holder sees of their prices, and when cash is known."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.contracts.steps import StepsByDevice
from torchfgmc.learn.clock import YEAR, SlotTable, on_circles
from torchfgmc.learn.instruments import name_of
from torchfgmc.market import Spot, Underlying

_CALENDAR = ("time_left", *(f"{period}_{wave}" for period in ("day", "week", "year") for wave in ("sin", "cos")))


class Episodes:
    """``n_envs`` runs through the asset's whole term, side by side.

    Attributes:
        names: Of an observation's columns.
        n_bounded: How many of them, which come first, are between -1 and 1.
        t: The next decision, or None before the first ``start``.
    """

    def __init__(self, source: Any, instruments: Sequence[Underlying], n_envs: int, context: int) -> None:
        self._source = source
        self._terms = terms = source.terms
        self._context = context
        self.n_envs = n_envs
        self.steps = steps = StepsByDevice(terms, source.discounts)[source.device]
        table = SlotTable(terms)
        own = [price.commodity or "spot" if isinstance(price, Spot) else "index" for price in terms.prices]
        series = own + [name_of(one) for one in instruments]
        n_shown = table.n_slots * context
        what = f"n_envs={n_envs:,} of {len(terms):,} decisions, with context={context:,},"
        size = 8.0 * n_envs * (source.n_values + (3 * len(terms) + 3 * n_shown) * len(series))
        check_memory(what, size, steps.device, "Lower either.")
        check_memory(f"context={context:,}", 32.0 * len(terms) * n_shown, CPU, "Lower it.")
        self._n_known = _n_known(terms)
        self._rows = torch.from_numpy(_shown_rows(table, self._n_known, context)).to(steps.device)
        self._unseen_level = terms.unseen_level.tolist()

        self._moments = torch.from_numpy(np.append(table.moments, table.moments[-1]))
        self._left = torch.linspace(1, 0, len(self._moments), dtype=torch.float64, device=CPU)
        self._calendar = self._calendar_at(self._left, self._moments)
        self.names = [*steps.shown_names, *_CALENDAR]
        self.n_bounded = len(self.names)
        self.names += [name if n_shown == 1 else f"{name}[{k}]" for name in series for k in range(n_shown)]
        self.t: Any = None

    @property
    def has_ended(self) -> bool:
        return self.t == len(self._terms)

    def _calendar_at(self, left: Tensor, moments: Tensor) -> Tensor:
        """``[columns, moments]``."""
        columns = torch.cat([left.expand_as(moments)[None], on_circles(moments, 1, 7, YEAR).T])
        return self.steps.placed(columns).float()

    def start(self, random: np.random.Generator) -> None:
        prices, earlier, self._days_moved = self._source.draw(self.n_envs, self._context, random)
        prices = self.steps.placed(prices)
        shown = prices, self.steps.placed(earlier).expand(self.n_envs, -1, -1)
        self._prices = prices[..., : len(self._terms.prices)].transpose(0, 1).contiguous()
        self._shown = torch.cat([part.float().permute(2, 1, 0) for part in shown], 1).contiguous()
        self._standing = self.steps.start(self.n_envs)
        self._unpaid = torch.zeros_like(self._standing.level)
        self.t = 0

    def observe(self) -> Tensor:
        """``[envs, columns]``, in float32."""
        standing = torch.stack(self.steps.shown(self.t, self._standing)).float().clamp(-1, 1)
        if self._days_moved is None:
            calendar = self._calendar[:, self.t, None].expand(-1, self.n_envs)
        else:
            calendar = self._calendar_at(self._left[self.t], self._moments[self.t] + self._days_moved)
        prices = self._shown.index_select(1, self._rows[self.t]).flatten(0, 1)
        return torch.cat([standing, calendar, prices]).T.contiguous()

    def step(self, actions: Any) -> tuple[Tensor, dict[str, Tensor]]:
        """The cash that has become known, and the volume and the level. Each is ``[envs]``."""
        t = self.t
        before = self._standing
        self._standing = self.steps.act(t, before, self._checked(actions))
        flows = self.steps.flows(t, [before, self._standing], self._prices[t, :, None])
        self.t = t + 1
        owed = self._unpaid + flows.cash[:, 0]
        nothing = torch.zeros_like(owed)
        # Cash would give away prices that a bidder has not seen, so it waits for them.
        reward, self._unpaid = (owed, nothing) if self._n_known[t + 1] > t else (nothing, owed)
        info = {"volume": flows.volumes[:, 0], "level": self._standing.level + self._unseen_level[t]}
        return reward, info if self._days_moved is None else info | {"days_moved": self._days_moved.clone()}

    def _checked(self, actions: Any) -> Tensor:
        actions = actions.detach() if isinstance(actions, Tensor) else torch.from_numpy(np.array(actions, float))
        if actions.shape[1:] not in ((), (1,)) or actions.numel() != self.n_envs:
            raise ValueError(f"actions must have shape [{self.n_envs}, 1], but have {list(actions.shape)}.")
        if actions.isnan().any():
            first = int(actions.isnan().flatten().nonzero()[0])
            raise ValueError(f"The action of environment {first} is NaN. Give a number from -1 to 1.")
        return self.steps.placed(actions).reshape(-1).clamp(-1, 1)


def _n_known(terms: ControlProblem) -> np.ndarray:
    """``[times + 1]``: how many periods' prices are known at each decision, and after the last."""
    now = np.arange(len(terms))
    if not terms.sees_round_trip:
        return np.append(now + 1, len(terms))
    assert terms.round_trips is not None
    edges = np.append(terms.round_trips, len(terms))
    return np.append(edges[np.searchsorted(edges, now, "right") - terms.bids_ahead], len(terms))


def _shown_rows(table: SlotTable, n_known: np.ndarray, context: int) -> np.ndarray:
    """``[times + 1, context * slots]``: for each time of day from now on, the latest decisions with a known price.

    The prices from before the first day are in the rows after the last decision.
    """
    n_times = len(table.cells)
    sources = table.sources.ravel()
    now = np.append(table.cells, table.cells[-1])
    latest = np.searchsorted(sources, n_known)[:, None] - 1  # the last cell whose price is known
    cells = now[:, None] + np.arange(table.n_slots)
    cells = cells + table.n_slots * np.minimum((latest - cells) // table.n_slots, 0)
    cells = np.hstack([cells - table.n_slots * days for days in range(context)])
    rows = np.where(cells < 0, n_times + context * table.n_slots + cells, sources[cells.clip(min=0)])
    own = np.flatnonzero(n_known[:-1] > np.arange(n_times))
    rows[own, 0] = own  # an hour that the clock repeats has no cell of its own
    return rows
