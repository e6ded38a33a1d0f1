"""What real spot prices and outputs make of a PPA, a battery or a plant."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.calendars.series import prices_at, prices_of_days
from torchfgmc.calendars.timeline import DAY, HOUR
from torchfgmc.learn.hedging.problem import HedgingProblem
from torchfgmc.learn.instruments import name_of
from torchfgmc.market import Dynamics, Underlying
from torchfgmc.market.observation import deliveries_of

_UNIT_JUMP = 30.0  # kW for MW makes 1,000, and no weather makes this
_FEWEST_READINGS = 24


def with_settlement(problem: HedgingProblem, table: pd.DataFrame, spot: Any, now: int) -> pd.DataFrame:
    """``table``, ``[grid, names]``, with what follows from the spot up to that position of the grid.

    That is the settlement's columns, and at the end of the hedge also the price of each future that is delivered.
    """
    settlement = problem.settlement
    assert settlement is not None
    dynamics = problem.dynamics
    is_over = now == len(problem.grid) - 1
    spots = {}
    for i, times in settlement.times.items():
        is_read = torch.full_like(times, is_over, dtype=torch.bool)
        is_read[settlement.metered_before(i, problem.grid[now])] = True
        length = min(dynamics.resolution(0.0, math.inf, i), times.diff().min().item() if len(times) > 1 else 0, DAY)
        values = _read(spot, dynamics, i, times[is_read], length)
        if i in settlement.outputs:
            _warn_of_another_unit(dynamics, i, times[is_read], values)
        spots[i] = torch.zeros_like(times).masked_scatter(is_read, values)[None]
    found = table.copy()
    found[settlement.names] = settlement.columns(spots, with_cash=is_over)[0].numpy()
    if not is_over:
        return found
    for i in problem.focus.commodities if problem.quotes.needs_spot else ():
        length = min(dynamics.resolution(0.0, math.inf, i), DAY)
        found.iloc[:, i] = _read(spot, dynamics, i, problem.grid, length * (length < DAY)).numpy()
    for future in (one for one in problem.quotes.quoted if isinstance(one, Underlying)):
        parts = deliveries_of(future, dynamics)
        assert parts is not None
        is_delivered = (problem.grid >= parts.starts[-1] - SAME_TIME).numpy()
        if is_delivered.any():
            prices = _read(spot, dynamics, dynamics.commodity(future.commodity), parts.starts, parts.lengths.numpy())
            found.loc[is_delivered, name_of(future)] = parts.fixed + (prices @ parts.weights).item()
    return found


def _warn_of_another_unit(dynamics: Dynamics, commodity: int, times: Tensor, output: Tensor) -> None:
    if len(times) < _FEWEST_READINGS:
        return
    expected = dynamics.expected(times, commodity).abs().mean().item()
    found = output.abs().mean().item()
    if not expected / _UNIT_JUMP <= found <= expected * _UNIT_JUMP:
        first, last = (dynamics.timeline.describe(times[end].item()) for end in (0, -1))
        warnings.warn(
            f"spot's {dynamics.commodities[commodity]} averages {found:.4g} from {first} to {last}, but the model "
            f"expected {expected:.4g}. Give the series that the model was fitted to, in the same unit.",
            stacklevel=6,
        )


def _read(spot: Any, dynamics: Dynamics, commodity: int, times: Tensor, length: float | np.ndarray) -> Tensor:
    if not len(times):
        return times
    timeline = dynamics.timeline
    name = dynamics.series[commodity].name or "spot"
    series = spot.get(name) if isinstance(spot, pd.DataFrame | dict) else spot
    is_anonymous = series is spot and len(dynamics.series) > 1 and getattr(spot, "name", None) != name
    if not isinstance(series, pd.Series) or not isinstance(series.index, pd.DatetimeIndex) or is_anonymous:
        raise ValueError(f"This hedge needs spot=, a table by the hour with a column {name!r}, but got {spot!r:.60}.")
    series = series.dropna().sort_index()
    is_daily = dynamics.resolution(0.0, math.inf, commodity) >= DAY and series.index.normalize().is_unique
    if is_daily:
        found = prices_of_days(series, timeline.day_starts(times), timeline)
    else:
        is_hourly = not np.any(series.index.minute) and dynamics.resolution(0.0, math.inf, commodity) >= HOUR
        times = (times / HOUR + 1e-6).floor() * HOUR if is_hourly else times  # an hour stands for its quarters
        found = prices_at(series, times, timeline, length)
    for first in np.flatnonzero(~np.isfinite(found))[:1]:
        raise ValueError(f"spot has no {name} for {timeline.describe(times[first].item())}. Fill that gap.")
    return torch.tensor(found, dtype=torch.float64, device="cpu")
