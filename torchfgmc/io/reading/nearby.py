"""From columns by nearby, which hold another contract after each roll, to a column for each contract."""

import os
import re
from typing import Any

import numpy as np
import pandas as pd

from torchfgmc.io.reading.deliveries import EXPIRY, date_columns, days_in, is_label, periods_in
from torchfgmc.io.reading.headers import names_end, words
from torchfgmc.io.reading.stamps import is_date
from torchfgmc.io.reading.table import FilePath, TextTable, naming

_NEARBY = re.compile(r"\D*?(\d{1,3})(?:st|nd|rd|th)?\D*")
_LAST_TRADE = re.compile(r"last.?trad|expir|verfall|ltd")


def nearby_numbers(names: list[Any]) -> list[int] | None:
    """For names such as NG01, M+2 or 3, each one's number."""
    matches = [_NEARBY.fullmatch(str(name)) for name in names]
    numbers = [int(match[1]) for match in matches if match]
    return numbers if len(set(numbers)) == len(names) else None


def by_contract(nearby: pd.DataFrame, expiries: Any, notes: list[str]) -> pd.DataFrame:
    """The columns of ``nearby`` are numbers: 1 for the next contract to expire, and 0 for the month in delivery."""
    found = _rolls_in(nearby)
    last_trades = found if expiries is None else _as_last_trades(expiries)
    dates = nearby.index
    if expiries is None:
        notes.append(
            "Found each month's roll from the prices, and took a contract to deliver in the month after its last "
            "trade. Pass expiries= to state them."
        )
    elif last_trades.iloc[0] - dates[0] > pd.Timedelta(days=35) or last_trades.iloc[-1] < dates[-1]:
        raise ValueError(
            f"expiries run from {last_trades.iloc[0].date()} to {last_trades.iloc[-1].date()}, but the prices from "
            f"{dates[0].date()} to {dates[-1].date()}. Give the last trading day of each contract in that time."
        )
    elif (share := _share_of_rolls_explained(nearby, last_trades)) < 0.5:
        notes.append(
            f"Only {share:.0%} of the rolls show in the prices on the day after a last trade. Check expiries=, or "
            "leave them out to have the rolls found."
        )
    front = last_trades.index[last_trades.searchsorted(dates)]
    months = front.asi8[:, None] + nearby.columns.to_numpy() - 1
    first = months.min()
    table = np.full((len(dates), months.max() - first + 1), np.nan)
    np.put_along_axis(table, months - first, nearby.to_numpy(), 1)
    labels = pd.period_range(pd.Period(ordinal=first, freq="M"), periods=table.shape[1]).strftime("%Y-%m")
    return pd.DataFrame(table, dates, labels)


def _evidence(nearby: pd.DataFrame) -> pd.Series:
    """By day, how much more smoothly the curve goes on to the next day if its columns then move up by one."""
    following = nearby.shift(-1)
    rolled = nearby.reindex(columns=nearby.columns + 1).set_axis(nearby.columns, axis=1)
    kept, moved = (
        (following - before).where(rolled.notna()).diff(axis=1).abs().mean(axis=1) for before in (nearby, rolled)
    )
    return kept - moved


def _rolls_in(nearby: pd.DataFrame) -> pd.Series:
    """The last trading day by the month of delivery. Where no roll shows, it is the last day of the month before."""
    evidence = _evidence(nearby).dropna()
    months = pd.period_range(nearby.index[0], nearby.index[-1], freq="M")
    days = pd.Series(months.end_time.normalize(), months)
    for month, own in evidence[evidence > 0].groupby(lambda day: day.to_period("M")):
        days[month] = own.idxmax()
    days[months[-1] + 1] = (months[-1] + 1).end_time.normalize()
    return days.set_axis(days.index + 1)


def _share_of_rolls_explained(nearby: pd.DataFrame, last_trades: pd.Series) -> float:
    evidence = _evidence(nearby).reindex(last_trades.to_numpy()).dropna()
    return float((evidence > 0).mean()) if len(evidence) > 5 else 1.0


def _as_last_trades(expiries: Any) -> pd.Series:
    """Timestamps by the month of delivery, in order."""
    if isinstance(expiries, pd.DataFrame):
        raise ValueError("expiries must be a file or the last trading days, but got a table. Give that one column.")
    days, months = _read_expiries(expiries) if isinstance(expiries, str | os.PathLike) else (list(expiries), None)
    stamps = pd.DatetimeIndex(days).tz_localize(None).normalize()
    found = pd.Series(stamps, stamps.to_period("M") + 1 if months is None else pd.DatetimeIndex(months).to_period("M"))
    found = found.sort_index()
    if found.empty or found.hasnans or (np.diff(found.index.asi8) != 1).any() or not found.is_monotonic_increasing:
        raise ValueError("expiries must have one last trading day for each month in a row. Fill the gaps in them.")
    return found


def _read_expiries(path: FilePath) -> tuple[list[Any], list[Any] | None]:
    with naming(path):
        table = TextTable.of_file(path, is_date, None, None, None, has_numbers=False)
        dated = date_columns(table)
        last = [i for i in dated if _LAST_TRADE.search(words(table.names[i]))] or dated
        if len(last) != 1:
            raise ValueError(f"It is unclear which of {table.listing(dated)} has the last trading days. Keep one.")
        days = days_in(table, last[0])
        others = [i for i in dated if i not in last and not EXPIRY.search(words(table.names[i]))]
        starts = table.columns_of(is_label) or [i for i in others if not names_end(table.names[i])]
        return days, [start for start, _ in periods_in(table, starts[:1], days[0])] if starts else None
