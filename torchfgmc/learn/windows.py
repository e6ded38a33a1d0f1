"""A price history, cut into windows that each look like the start of one hedge."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.timeline import DAY
from torchfgmc.contracts import European
from torchfgmc.io.reading.deliveries import period_of
from torchfgmc.io.reading.nearby import nearby_numbers
from torchfgmc.io.reading.settlements import as_settlements
from torchfgmc.learn.instruments import Instrument, name_of, underlying_of
from torchfgmc.market import Dynamics, MarketPaths
from torchfgmc.market.links import Link
from torchfgmc.market.observation import links_of

_STALE = np.timedelta64(6, "D")  # a price stands for the days after it that have none, up to this many
_TRAILING = 63  # prices
_FURTHEST = 16  # days between an instrument's delivery and that of the contract that stands for it


class Layout(NamedTuple):
    """What a module needs of a window."""

    dynamics: Dynamics
    times: Tensor
    needs_spot: bool
    quoted: Sequence[Instrument] = ()
    is_needed: Tensor | None = None  # [times, quoted]
    first_price: float | None = None  # of the first that is quoted, or else of the spot; None keeps the history's level
    parameters: Sequence[str] = ()


class HistoryWindows(NamedTuple):
    """``paths`` are in the model's units: a real price is ``scale`` times theirs, plus ``shift``."""

    paths: MarketPaths
    dates: np.ndarray  # [windows, times], of the prices used
    contracts: np.ndarray  # [windows, quoted], the history's column for each
    scale: np.ndarray  # [windows]
    shift: np.ndarray
    volatility: np.ndarray  # [windows, times]: trailing, of the first price, a year, in the model's units


def cut(history: Any, layout: Layout, every: int | None) -> HistoryWindows:
    """A window starts ``every`` so many days, or by default where a contract has the instrument's time to delivery."""
    dynamics = layout.dynamics
    table = _as_table(history, layout)
    spots = list(dynamics.commodities or ["spot"])
    prices = table.drop(columns=[*spots, *layout.parameters], errors="ignore")
    for name in [*spots * (layout.needs_spot or prices.empty), *layout.parameters]:
        if name not in table:
            raise ValueError(f"The history needs a column {name!r}, but has {list(table.columns)!r:.120}. Add it.")
    names = [name_of(one) for one in layout.quoted]
    is_by_contract = bool(names) and not prices.empty and not set(names) <= set(prices) and _has_contracts(prices)
    if is_by_contract:
        prices = as_settlements(prices).reindex(table.index)
    elif names and not prices.empty:
        if not set(names) <= set(prices) and prices.shape[1] != len(names):
            raise ValueError(
                f"The history needs futures by contract, as read_settlements gives them, or a column for each of "
                f"{names}, but has {list(prices.columns)!r:.120}."
            )
        prices = prices[names] if set(names) <= set(prices) else prices
        warnings.warn(
            f"Each of {list(prices.columns)} is taken for one contract. A roll in it counts as a gain.", stacklevel=3
        )

    index = table.index.to_numpy("datetime64[s]")
    offsets = np.round(layout.times.numpy() / DAY * 86400).astype("timedelta64[s]")
    if is_by_contract:
        starts, columns = _matched(prices, layout, index, every)
    else:
        starts = _regular(index, every or max(round(layout.times[-1].item() / DAY / 4), 1))
        columns = np.tile(np.arange(len(names) * (not prices.empty)), (len(starts), 1))
    check_memory(f"{len(starts):,} windows", 100.0 * len(starts) * len(offsets) * (len(names) + 1), CPU, "Raise every.")
    moments = starts[:, None] + offsets
    rows = (np.searchsorted(index, moments, "right") - 1).clip(min=0)

    def sampled(frame: pd.DataFrame, chosen: np.ndarray | None = None) -> np.ndarray:
        """``[windows, times, columns]``, NaN where the last price is stale."""
        chosen = np.arange(frame.shape[1])[None] if chosen is None else chosen
        seen = np.maximum.accumulate(np.where(frame.notna(), np.arange(len(frame))[:, None], 0), 0)[
            rows[..., None], chosen[:, None]
        ]
        age = moments[..., None] - index[seen]
        return np.where(
            (age >= np.timedelta64(0, "s")) & (age <= _STALE), frame.to_numpy()[seen, chosen[:, None]], np.nan
        )

    has_spot = all(name in table for name in spots) and (layout.needs_spot or not columns.size)
    spot = sampled(table[spots * has_spot])
    forwards = sampled(prices, columns)
    parameters = sampled(table[list(layout.parameters)])
    is_needed = True if layout.is_needed is None or not columns.size else layout.is_needed.numpy()
    is_whole = ~np.isnan(np.concatenate([spot, np.where(is_needed, forwards, 0), parameters], -1)).any((1, 2))
    is_whole &= (moments[:, -1] <= index[-1]) & (columns >= 0).all(1)
    if is_whole.sum() < 2:
        raise ValueError(
            f"The history has {is_whole.sum()} whole windows of {layout.times[-1] / DAY:.0f} days with every price "
            f"that is needed ({', '.join(spots * layout.needs_spot + names)}). Give a longer one, or check its columns."
        )
    reference, chosen = (prices, columns[:, :1]) if columns.size else (table[spots[:1]], None)
    links = [series.link for series in dynamics.series] * has_spot
    links += links_of([underlying_of(one) for one in layout.quoted[: columns.shape[1]]], dynamics)
    link = links[-columns.shape[1]]
    if (np.concatenate([spot, forwards], -1)[is_whole] <= [one.floor for one in links]).any():
        raise ValueError("The history has a price of 0 or less, but the model has the log form. Cut that stretch out.")
    first = sampled(reference, chosen)[:, :1]
    volatility = sampled(_trailing(reference, link), chosen)[..., 0]
    target = first if layout.first_price is None else layout.first_price if columns.size else _first_spot(layout)
    scale = (first / target) ** link.elasticity
    shift = first - scale * target
    is_option = np.array([isinstance(one, European) for one in layout.quoted[: columns.shape[1]]], bool)
    spot = (spot - shift) / scale
    forwards = (forwards - shift * ~is_option) / scale
    parts = [spot[..., 0] if has_spot and not dynamics.commodities else spot, parameters, forwards]
    paths = MarketPaths(layout.times, *(torch.from_numpy(part[is_whole]) for part in parts))
    contracts = np.asarray(prices.columns, object)[columns] if columns.size else np.tile(names, (len(starts), 1))
    return HistoryWindows(
        paths, *(part[is_whole] for part in (index[rows], contracts, scale[:, 0, 0], shift[:, 0, 0], volatility))
    )


def _first_spot(layout: Layout) -> float:
    return layout.dynamics.expected(layout.times[:1]).item()


def _as_table(history: Any, layout: Layout) -> pd.DataFrame:
    table = history.to_frame("spot") if isinstance(history, pd.Series) else history
    if not isinstance(table, pd.DataFrame) or not isinstance(table.index, pd.DatetimeIndex) or len(table) < 2:
        raise ValueError(f"history must be a Series or a DataFrame of prices by date, but got {history!r:.60}.")
    table = table.rename(columns=lambda name: "spot" if str(name).lower() == "spot" else name).sort_index()
    if table.index.has_duplicates:
        raise ValueError(f"The history has {table.index[table.index.duplicated()][0]} twice. Keep one row for it.")
    table = table.astype(float)
    clock = table.index.tz_localize(None)
    return table.set_axis(clock.normalize() if clock.normalize().is_unique else clock)[~clock.duplicated()]


def _has_contracts(prices: pd.DataFrame) -> bool:
    is_contract = [isinstance(name, pd.Period | pd.Timestamp) or period_of(str(name)) for name in prices.columns]
    return all(is_contract) or (prices.shape[1] > 2 and nearby_numbers(list(prices.columns)) is not None)


def _regular(index: np.ndarray, every: int) -> np.ndarray:
    """The start of each so many days' first trading day."""
    days = np.unique(index.astype("datetime64[D]"))
    return days[np.unique((days - days[0]).astype(int) // as_count("every", every), return_index=True)[1]].astype(
        index.dtype
    )


def _matched(
    prices: pd.DataFrame, layout: Layout, index: np.ndarray, every: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The starts, and for each the column of each instrument, or -1. A forward gets the month that holds its time."""
    periods = np.array([delivery_period(label) for label in prices.columns], "datetime64[D]").astype(int)
    lengths = periods[:, 1] - periods[:, 0]
    starts = None if every is None else _regular(index, every)
    columns = []
    for instrument in layout.quoted:
        if isinstance(instrument, European):
            raise ValueError(
                f"A history of futures has no prices for the option {name_of(instrument)}. Give it a column."
            )
        parts = instrument.deliveries(layout.dynamics.timeline, DAY)
        assert parts is not None
        begin = round(parts.starts[0].item() / DAY)
        length = round((parts.starts[-1] + parts.lengths[-1] - parts.starts[0]).item() / DAY)
        alike = np.flatnonzero(np.abs(lengths - (length or 30)) <= 3 + length // 30)
        if not len(alike):
            raise ValueError(
                f"The history has no contract that delivers for about {length or 30} days, as {name_of(instrument)} "
                "does."
            )
        if starts is None:
            starts = (periods[alike, 0] - begin).astype("datetime64[D]").astype(index.dtype)
        misses = np.abs(periods[alike, 0] - starts.astype("datetime64[D]").astype(int)[:, None] - begin)
        columns.append(np.where(misses.min(1) <= _FURTHEST, alike[misses.argmin(1)], -1))
    assert starts is not None
    return starts, np.column_stack(columns)


def _trailing(prices: pd.DataFrame, link: Link) -> pd.DataFrame:
    """Each column's volatility a year, over its latest moves."""
    squares = link.scaled(prices.where(prices > link.floor)).diff() ** 2
    years = squares.notna().mul(prices.index.to_series().diff() / pd.Timedelta(days=365), axis=0)
    return np.sqrt(squares.rolling(_TRAILING, min_periods=10).sum() / years.rolling(_TRAILING, min_periods=10).sum())
