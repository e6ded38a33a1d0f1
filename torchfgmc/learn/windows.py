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
from torchfgmc.calendars.timeline import DAY, HOUR, Timeline
from torchfgmc.contracts import European
from torchfgmc.io.reading.deliveries import period_of
from torchfgmc.io.reading.nearby import nearby_numbers
from torchfgmc.io.reading.settlements import as_settlements
from torchfgmc.io.reading.table import listing
from torchfgmc.learn.focus import Focus
from torchfgmc.learn.instruments import Instrument, name_of, underlying_of
from torchfgmc.market import MarketPaths
from torchfgmc.market.links import Link
from torchfgmc.market.series import Series

_STALE = np.timedelta64(6, "D")  # a price stands for the days after it that have none, up to this many
_LEVEL_DAYS = 28
_TRAILING = 63  # prices
_FURTHEST = 16  # days between an instrument's delivery and that of the contract that stands for it


class Layout(NamedTuple):
    """What a module needs of a window."""

    focus: Focus
    times: Tensor
    commodity: int  # the position of the contract's first, whose scale is that of money
    needs_spot: bool
    quoted: Sequence[Instrument] = ()
    is_needed: Tensor | None = None  # [times, quoted]
    first_prices: Sequence[float] = ()  # the model's, of each that is quoted
    parameters: Sequence[str] = ()


class HistoryWindows(NamedTuple):
    """``paths`` are in the model's units: a real price is a scale times theirs, plus a shift."""

    paths: MarketPaths
    dates: np.ndarray  # [windows, times], of the prices used
    contracts: np.ndarray  # [windows, quoted], the history's column for each
    scale: np.ndarray  # [windows], of the contract's first commodity
    shift: np.ndarray
    volatility: np.ndarray  # [windows, times]: trailing, of that commodity, a year, in the model's units
    quoted_scale: np.ndarray  # [windows, quoted]
    quoted_shift: np.ndarray


def cut(history: Any, layout: Layout, every: int | None) -> HistoryWindows:
    """A window starts ``every`` so many days, or by default where a contract has the instrument's time to delivery."""
    dynamics = layout.focus.dynamics
    every_spot = list(dynamics.commodities or ["spot"])
    spots = [every_spot[position] for position in layout.focus.commodities]
    table = _as_table(history, dynamics.timeline)
    if len(spots) == 1 and spots[0] not in table:
        table = table.rename(columns={"spot": spots[0]})
    prices = table.drop(columns=[*every_spot, *layout.parameters], errors="ignore")
    owners = [dynamics.commodity(underlying_of(one).commodity) for one in layout.quoted]
    for name in [*spots * (layout.needs_spot or prices.empty), *layout.parameters]:
        if name not in table:
            raise ValueError(
                f"The history needs a column {name!r}, but has {listing(list(table.columns), 5)}. Add it, or on the "
                "command line give --spot."
            )
    names = [name_of(one) for one in layout.quoted]
    is_by_contract = bool(names) and not prices.empty and not set(names) <= set(prices) and _has_contracts(prices)
    if is_by_contract and len(set(owners)) > 1:
        raise ValueError(
            f"A history of futures by contract is of one commodity, but the hedge has several. Give a column for each "
            f"of {names}."
        )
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
    offsets = _since_midnight(layout.times, dynamics.timeline)
    if is_by_contract:
        starts, columns = _matched(prices, layout, index, every)
    else:
        starts = _regular(index, every or max(round(layout.times[-1].item() / DAY / 4), 1))
        columns = np.tile(np.arange(len(names) * (not prices.empty)), (len(starts), 1))
    check_memory(f"{len(starts):,} windows", 100.0 * len(starts) * len(offsets) * (len(names) + 1), CPU, "Raise every.")
    moments = starts[:, None] + offsets
    rows = (np.searchsorted(index, moments, "right") - 1).clip(min=0)

    def sampled(frame: pd.DataFrame, chosen: np.ndarray | None = None) -> np.ndarray:
        """``[windows, times, columns]``, NaN where the last price is stale, or the column has ended."""
        chosen = np.arange(frame.shape[1])[None] if chosen is None else chosen
        seen = np.maximum.accumulate(np.where(frame.notna(), np.arange(len(frame))[:, None], 0), 0)[
            rows[..., None], chosen[:, None]
        ]
        age = moments[..., None] - index[seen]
        is_fresh = (age >= np.timedelta64(0, "s")) & (age <= _STALE)
        is_alive = moments.astype("datetime64[D]")[..., None] <= _last_days(frame)[chosen[:, None]]
        return np.where(is_fresh & is_alive, frame.to_numpy()[seen, chosen[:, None]], np.nan)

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
    n_given = columns.shape[1]  # 0 if the model is to make the forwards up
    is_option = np.array([isinstance(one, European) for one in layout.quoted], bool)
    with_spot = layout.focus.commodities * has_spot
    floors = np.array([dynamics.series[owner].link.floor for owner in with_spot + owners[:n_given]])
    floors[len(with_spot) :][is_option[:n_given]] = -np.inf
    if (np.concatenate([spot, forwards], -1)[is_whole] <= floors).any():
        raise ValueError("The history has a price of 0 or less, but the model has the log form. Cut that stretch out.")

    # Each commodity has its own scale and shift, from its first forward that is quoted at the start, or else its spot.
    scale = np.ones((len(starts), 1, len(every_spot)))
    shift = np.zeros_like(scale)
    volatility = np.full(moments.shape, np.nan)
    is_anchor = ~is_option[:n_given] & ~np.isnan(forwards[is_whole, 0]).any(0)
    for commodity in layout.focus.commodities:
        own = [i for i, owner in enumerate(owners[:n_given]) if owner == commodity and is_anchor[i]]
        if own:
            reference = prices
            chosen = columns[:, own[:1]]
            target = layout.first_prices[own[0]]
        elif has_spot:
            reference = table[[every_spot[commodity]]]
            chosen = None
            target = dynamics.expected(layout.times[:1], commodity).item()
        else:
            continue
        link = dynamics.series[commodity].link
        level = reference
        if not own and _is_priced_by_the_hour(dynamics.series[commodity], table):
            level, target = _recent_means(reference, layout, commodity)
        first = sampled(level, chosen)[:, :1, 0]
        scale[..., commodity] = first**link.elasticity / target**link.elasticity
        shift[..., commodity] = first - scale[..., commodity] * target
        if commodity == layout.commodity:
            volatility = sampled(_trailing(reference, link), chosen)[..., 0]

    if has_spot:  # nothing reads the spots of a joint model's other parts
        scaled = (spot - shift[..., with_spot]) / scale[..., with_spot]
        spot = np.ones((*moments.shape, len(every_spot)))
        spot[..., with_spot] = scaled
    quoted_scale = scale[..., owners]
    quoted_shift = shift[..., owners] * ~is_option
    forwards = (forwards - quoted_shift[..., :n_given]) / quoted_scale[..., :n_given]
    parts = [spot[..., 0] if has_spot and not dynamics.commodities else spot, parameters, forwards]
    paths = MarketPaths(layout.times, *(torch.from_numpy(part[is_whole]) for part in parts))
    contracts = np.asarray(prices.columns, object)[columns] if columns.size else np.tile(names, (len(starts), 1))
    of_money = scale[:, 0, layout.commodity], shift[:, 0, layout.commodity], volatility
    found = index[rows], contracts, *of_money, quoted_scale[:, 0], quoted_shift[:, 0]
    return HistoryWindows(paths, *(part[is_whole] for part in found))


def _is_priced_by_the_hour(series: Series, history: pd.DataFrame) -> bool:
    """Whether the history has hours, and the model's state is not the price of any one of them."""
    is_shaped = series.stack is not None or series.clock == "day"
    return is_shaped and not series.is_volume and not history.index.normalize().is_unique


def _recent_means(spot: pd.DataFrame, layout: Layout, commodity: int) -> tuple[pd.DataFrame, float]:
    """Of the history's last days and of the model's first, since one hour's price says little of the level."""
    n_days = min(max(int(layout.times[-1].item() / DAY), 1), _LEVEL_DAYS)
    hours = torch.arange(1, 24 * n_days + 1, dtype=torch.float64, device=CPU) * HOUR
    expected = layout.focus.dynamics.expected(hours[hours <= layout.times[-1].clamp(min=HOUR)], commodity)
    return spot.rolling(f"{n_days}D").mean(), expected.mean().item()


def _since_midnight(times: Tensor, timeline: Timeline) -> np.ndarray:
    """From the start of the valuation date to each time, by the local clock. Whole days stay whole days."""
    elapsed = np.round(times.numpy() / DAY * 86400).astype("timedelta64[s]")
    if timeline.origin is None:
        return elapsed
    now = np.datetime64(timeline.origin.replace(tzinfo=None), "s")
    are_days = not (elapsed % np.timedelta64(1, "D")).any()
    return (now + elapsed if are_days else timeline.wall_clock(times)) - now.astype("datetime64[D]")


def _last_days(prices: pd.DataFrame) -> np.ndarray:
    """Of each column's prices."""
    return prices.index.to_numpy("datetime64[D]")[-1 - prices.notna().to_numpy(bool)[::-1].argmax(0)]


def _as_table(history: Any, timeline: Timeline) -> pd.DataFrame:
    table = history.to_frame("spot") if isinstance(history, pd.Series) else history
    if not isinstance(table, pd.DataFrame) or not isinstance(table.index, pd.DatetimeIndex) or len(table) < 2:
        raise ValueError(f"history must be a Series or a DataFrame of prices by date, but got {history!r:.60}.")
    table = table.rename(columns=lambda name: "spot" if str(name).lower() == "spot" else name).sort_index()
    if table.index.has_duplicates:
        raise ValueError(f"The history has {table.index[table.index.duplicated()][0]} twice. Keep one row for it.")
    table = table.astype(float)
    if table.index.tz and timeline.zone and (table.index != table.index.normalize()).any():
        table = table.tz_convert(timeline.zone)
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
    timeline = layout.focus.dynamics.timeline
    days = _since_midnight(layout.times, timeline).astype("timedelta64[D]")
    columns = []
    for position, instrument in enumerate(layout.quoted):
        if isinstance(instrument, European):
            raise ValueError(
                f"A history of futures has no prices for the option {name_of(instrument)}. Give it a column."
            )
        parts = instrument.deliveries(timeline, DAY)
        assert parts is not None
        begin = round(_since_midnight(parts.starts[:1], timeline)[0] / np.timedelta64(1, "D"))
        length = round((parts.starts[-1] + parts.lengths[-1] - parts.starts[0]).item() / DAY)
        alike = np.flatnonzero(np.abs(lengths - (length or 30)) <= 3 + length // 30)
        if not len(alike):
            raise ValueError(
                f"The history has no contract that delivers for about {length or 30} days, as {name_of(instrument)} "
                "does."
            )
        if starts is None:
            starts = (periods[alike, 0] - begin).astype("datetime64[D]")
            # A contract stops trading some days before it delivers, so its window starts that much earlier.
            needed = days if layout.is_needed is None else days[layout.is_needed[:, position].numpy()]
            latest = _last_days(prices)[alike] - needed.max(initial=days[0])
            starts = np.where(starts - latest <= _STALE, np.minimum(starts, latest), starts).astype(index.dtype)
        misses = np.abs(periods[alike, 0] - starts.astype("datetime64[D]").astype(int)[:, None] - begin)
        columns.append(np.where(misses.min(1) <= _FURTHEST, alike[misses.argmin(1)], -1))
    assert starts is not None
    return starts, np.column_stack(columns)


def _trailing(prices: pd.DataFrame, link: Link) -> pd.DataFrame:
    """Each column's volatility a year, over its latest moves."""
    squares = link.scaled(prices.where(prices > link.floor)).diff() ** 2
    years = squares.notna().mul(prices.index.to_series().diff() / pd.Timedelta(days=365), axis=0)
    return np.sqrt(squares.rolling(_TRAILING, min_periods=10).sum() / years.rolling(_TRAILING, min_periods=10).sum())
