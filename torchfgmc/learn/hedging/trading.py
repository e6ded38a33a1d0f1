"""Real prices as paths of a hedge: for today's trade, for a run on its own dates, or in windows."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, as_number, check_keys
from torchfgmc.calendars.dates import Time
from torchfgmc.calendars.days import are_midnights
from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.timeline import DAY
from torchfgmc.contracts import European
from torchfgmc.io.reading.deliveries import period_of
from torchfgmc.learn.hedging.problem import Costs, HedgingProblem
from torchfgmc.learn.hedging.settled_history import with_settlement
from torchfgmc.learn.instruments import name_of
from torchfgmc.learn.ranges import Ranges
from torchfgmc.learn.windows import Layout, cut
from torchfgmc.market import Future, MarketPaths, Underlying

_RARE = 0.001  # the share of training paths beyond which a price is strange
_STALE = 6 * DAY


class Desk:
    """Lays quotes out as one path of the hedge. ``pilot`` shows what training was like."""

    def __init__(
        self,
        problem: HedgingProblem,
        pilot: MarketPaths,
        costs: Costs,
        ranges: Ranges | None,
        parameters: Sequence[str],
        reads_the_past: bool,
    ) -> None:
        self._problem = problem
        self._costs = costs
        self._ranges = ranges
        self._reads_the_past = reads_the_past
        self._parameters = list(parameters)
        self._carried = problem.quotes.carried
        self._settled = problem.settlement.names if problem.settlement else []
        self._timeline = problem.dynamics.timeline
        self.pilot = pilot
        self._spots = list(problem.dynamics.commodities or ["spot"])
        self._quoted = [name_of(one) for one in problem.quotes.quoted]
        self._names = [*self._spots, *self._quoted, *self._carried]
        self._is_daily = are_midnights(problem.dates[1:-1], self._timeline)
        # A table of settlements names a future by its period alone.
        futures = [one for one in problem.quotes.quoted if isinstance(one, Future) and one.load == "base"]
        by_period = {period_of(str(one.start)): name_of(one) for one in futures if one.end is None}
        self._by_period: dict[Any, str] = by_period if len({one.commodity for one in futures}) == 1 else {}

    def trade(
        self,
        target: Callable[[MarketPaths, Tensor, int], Tensor],
        quotes: Any,
        date: Time,
        position: Any,
        volume: float,
        lot: Any,
        spot: Any,
    ) -> pd.DataFrame:
        problem = self._problem
        today = self._timeline.years(date, "date").item()
        n_dates = int((problem.dates <= today + 1e-9).sum())
        if n_dates == len(problem.dates):
            end = self._timeline.describe(problem.dates[-1].item())
            raise ValueError(
                f"The hedge ends on {end}, so there is nothing to trade on {self._timeline.describe(today)}."
            )
        now = int(problem.at_dates[n_dates - 1])
        names = self._quoted[: problem.n_instruments]
        table = self._path(quotes, spot, today, now)
        self._warn_if_strange(table, [now])
        lots = self._each("lot", lot, names, constraints.positive)
        held = self._each("position", position, names)
        volume = as_number("volume", volume, constraints.positive)

        in_units = torch.tensor(held * lots / volume)[None].float()
        wanted = target(self._as_paths(table), in_units, n_dates).cpu().numpy() * volume / lots
        wanted = np.where(today > np.array(problem.last_trades), held, wanted)  # it is on its way to delivery
        prices = table[names].iloc[now].to_numpy(copy=True)
        units = (wanted - held) * lots
        cost = np.abs(units) * self._costs.at(torch.from_numpy(prices).nan_to_num()).numpy()
        columns = {
            "price": prices,
            "position": held,
            "target": wanted,
            "trade": wanted - held,
            "units": units,
            "cost": cost,
        }
        return pd.DataFrame(columns, pd.Index(names, name="instrument"))

    def whole_path(self, quotes: Any, spot: Any) -> MarketPaths:
        """The hedge's own dates, from the start to the end."""
        grid = self._problem.grid
        history = self._as_history(quotes, grid[-1].item())
        table = pd.DataFrame({name: _as_of(history[name].dropna(), grid.numpy()) for name in self._names})
        table = with_settlement(self._problem, table, spot, len(grid) - 1)
        for row, column in np.argwhere((table.isna() & self._is_needed()).to_numpy())[:1]:
            raise ValueError(
                f"The history has no price of {self._names[column]} for {self._timeline.describe(grid[row].item())}, "
                "or in the six days before. If it had stopped trading, give it as Tradable(future, last=DATE, "
                "delivers=True)."
            )
        self._warn_if_strange(table, self._problem.at_dates[:-1].tolist())
        return self._as_paths(table)

    def _as_paths(self, table: pd.DataFrame) -> MarketPaths:
        def part(columns: list[str]) -> Tensor:
            return torch.tensor(table[columns].fillna(1.0).to_numpy(), dtype=torch.float32)[None]

        spot = part(self._spots) if self._problem.dynamics.commodities else part(self._spots)[..., 0]
        return MarketPaths(self._problem.grid, spot, part(self._carried), part(self._quoted))

    def _is_needed(self) -> np.ndarray:
        """``[grid, names]``."""
        problem = self._problem
        is_needed = np.ones((len(problem.grid), len(self._names)), bool)
        is_needed[:, : len(self._spots)] = False
        is_needed[:, problem.focus.commodities] = problem.quotes.needs_spot
        is_needed[:, len(self._spots) :][:, : len(self._quoted)] = problem.is_quoted.cpu().numpy()
        return is_needed

    def _each(self, name: str, value: Any, names: list[str], constraint: Any = constraints.real) -> np.ndarray:
        if hasattr(value, "items"):
            named = {self._name(key): item for key, item in value.items()}
            check_keys(name, named, names)
            value = [named.get(one, 0.0) for one in names]
        values = as_finite(name, value, constraint).numpy()
        if values.shape != (len(names),) and (values.ndim or (name == "position" and len(names) > 1 and values)):
            raise ValueError(f"{name} needs one number for each of {names}, but got {value!r:.80}.")
        return np.broadcast_to(values, len(names)).copy()

    def _name(self, key: Any) -> str:
        if isinstance(key, Underlying | European):
            return name_of(key)
        named = (name for name in self._names if name.lower() == str(key).lower())
        return next(named, None) or self._by_period.get(period_of(str(key)) or ()) or str(key)

    def _path(self, quotes: Any, spot: Any, today: float, now: int) -> pd.DataFrame:
        """``[grid, names]``. Today's quotes stand from position ``now`` on, and the past is the user's or a guess."""
        problem = self._problem
        grid = self._problem.grid.numpy()
        history = self._as_history(quotes, today)
        since = self._timeline.day_starts(torch.tensor([today], dtype=torch.float64, device="cpu")).item()
        latest = history[history.index >= (since - SAME_TIME if self._is_daily else today - DAY / 2)].ffill()
        if latest.empty:
            raise ValueError(f"quotes has no row for {self._timeline.describe(today)}. Add today's prices.")
        at = np.where(np.arange(len(grid)) < now, grid, today)
        table = pd.DataFrame({name: _as_of(history[name].dropna(), at) for name in self._names})
        table.iloc[now:] = latest.iloc[-1].to_numpy()
        # A future on its way to delivery has no quote today, and its last one stands.
        closed = [name for name, last in zip(self._quoted, problem.last_trades, strict=False) if today > last]
        table.iloc[now:] = table.iloc[now:].fillna(history[closed].ffill().iloc[-1])
        if problem.settlement is not None:
            table = with_settlement(problem, table, spot, now)
        is_needed = self._is_needed()
        lacking = table.isna() & is_needed
        if lacking.iloc[now].any():
            needed = [name for name in table.columns[is_needed[now]] if name not in self._settled]
            raise ValueError(
                f"quotes lacks {lacking.columns[lacking.iloc[now]].tolist()}. This hedge needs {needed}, but for "
                f"{self._timeline.describe(today)} got {latest.dropna(axis=1, how='all').columns.tolist()}."
            )
        floors = [link.floor for link in [series.link for series in problem.dynamics.series] + problem.links]
        if (table[self._spots + self._quoted].iloc[: now + 1] < floors).any(axis=None):
            raise ValueError("quotes has a negative price, but the model has the log form. Check it.")
        if lacking.iloc[:now].any(axis=None):
            if self._ranges is not None or self._reads_the_past or problem.depends_on_the_past(now):
                first = self._timeline.describe(grid[lacking.any(axis=1).argmax()])
                raise ValueError(
                    f"This hedge depends on past prices, but quotes has none for {first}. Give a DataFrame with a row "
                    "for each date since the hedge began."
                )
            start = pd.Series(self._pilot_prices(0).median(0).values.numpy(), self._names)
            table.iloc[0] = table.iloc[0].fillna(start)
            table = table.set_axis(grid).interpolate("index").reset_index(drop=True)
        return table

    def _as_history(self, quotes: Any, today: float) -> pd.DataFrame:
        """By years up to today, with a column for each name."""
        if isinstance(quotes, pd.DataFrame):
            years = self._timeline.years(quotes.index, "The dates of quotes", signed=True).numpy()
            history = quotes.set_axis(years).sort_index()
        elif isinstance(quotes, Mapping | pd.Series):
            history = pd.DataFrame([{self._name(key): value for key, value in quotes.items()}], [today])
        else:
            prices = as_finite("quotes", quotes).flatten().tolist()
            if len(prices) != len(self._quoted):
                raise ValueError(f"quotes needs a price for each of {self._quoted}, but got {len(prices)}.")
            history = pd.DataFrame([prices], [today], self._quoted)
        history = history.rename(columns=self._name).filter(self._names).astype(float)
        if np.isinf(history).any(axis=None):
            raise ValueError("quotes has an infinite price. Correct it.")
        history = history.reindex(columns=self._names)
        if not self._is_daily:
            return history[history.index <= today + 1e-9]
        # To a hedge that trades by the day, a date is all of it: a settlement at 17:30 is that day's.
        stamps = torch.tensor([*history.index, today], dtype=torch.float64, device="cpu")
        midnights = self._timeline.day_starts(stamps).where(stamps >= 0, stamps).numpy()
        days = pd.Index(midnights[:-1])
        is_all_day = abs(today - midnights[-1]) < SAME_TIME
        is_known = (days if is_all_day else history.index) <= today + 1e-9
        is_moved = (days >= midnights[-1]) | ~days.duplicated(keep=False)
        return history.set_axis(np.where(is_moved, days, history.index))[is_known]

    def _pilot_prices(self, column: int) -> Tensor:
        pilot = self.pilot
        parts = pilot.spot[:, column].reshape(len(pilot.spot), -1), pilot.forwards[:, column]
        return torch.cat([*parts, self._problem.quotes.carried_in(pilot)[:, column]], 1).cpu()

    def _warn_if_strange(self, table: pd.DataFrame, rows: Sequence[int]) -> None:
        """Of the first price or output in those rows that is unlike those of training."""
        is_needed = self._is_needed()
        for now in rows:
            then = max(now, 1)  # all paths start alike, so the next date shows their spread
            low, high = self._usual(then)
            prices = table.iloc[now]
            if self._settled:  # its pilot has no price where none is needed
                prices = prices.where(is_needed[now] & is_needed[then])
            is_strange = (prices < low - 1e-6 * abs(low)) | (prices > high + 1e-6 * abs(high))
            if is_strange.any():
                i = is_strange.argmax()
                warnings.warn(
                    f"{self._names[i]} is {prices.iloc[i]:g}, outside the {low[i]:.4g} to {high[i]:.4g} that the hedge "
                    f"was trained on for {self._timeline.describe(self._problem.grid[now].item())}, so its trade is a "
                    f"guess. Train it again on today's curve{'' if self._settled else ', or with ranges'}.",
                    stacklevel=5,
                )
                return

    def _usual(self, column: int) -> np.ndarray:
        """``[lowest and highest, names]`` in training, at that position of the grid."""
        seen = self._pilot_prices(column).double()
        bounds = seen.quantile(seen.new_tensor([_RARE, 1 - _RARE]), 0).numpy().copy()
        n_outputs = len(self._settled[:-1])  # the last is the cash
        first = len(self._names) - len(self._carried) + n_outputs
        bounds[:, first:] = [[-np.inf], [np.inf]]  # the pilot has none of the user's own columns
        if self._ranges is not None and self._parameters:
            bounds[:, first : first + len(self._parameters)] = self._ranges.bounds.numpy()
        return bounds


def windows_of(problem: HedgingProblem, history: Any, every: int | None) -> Any:
    if problem.settlement is not None:
        raise ValueError("A PPA, a battery or a plant is for its own dates, and has no windows. Use backtest.")
    layout = Layout(
        problem.focus,
        problem.grid,
        problem.commodity,
        problem.quotes.needs_spot,
        list(problem.quotes.quoted),
        problem.is_quoted.cpu(),
        problem.quotes.first_prices().tolist(),
        problem.quotes.carried,
    )
    return cut(history, layout, every)


def _as_of(prices: pd.Series, years: np.ndarray) -> np.ndarray:
    if prices.empty:
        return np.full(len(years), np.nan)
    rows = np.searchsorted(prices.index, years + 1e-9, "right") - 1
    return np.where(
        (rows >= 0) & (years - prices.index.to_numpy()[rows] <= _STALE + SAME_TIME), prices.to_numpy()[rows], np.nan
    )
