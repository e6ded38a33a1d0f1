"""The futures that deliver on an asset's days."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calibration.to_history import calibrate
from torchfgmc.evaluation.history import DAY, dates_of
from torchfgmc.evaluation.trading.job import TradingJob
from torchfgmc.market import Future

_FIT_MONTHS = 36
_LAST_TRADE = 3 * DAY  # before its delivery, in a simulation
_EARLIEST_EXPIRY = 14 * DAY  # before its delivery; quotes that stop sooner are missing
_DELIVERIES = 3  # that stand for a contract's days, likewise
_BYTES_A_PRICE = 40.0


class Strip:
    """The shortest contracts that follow each other over the asset's days, among those quoted on the first trade date.

    Args:
        with_next: Whether to add the contract after the last day, if it is quoted.

    Attributes:
        starts, ends: The first day of each contract's delivery, and the day after its last.
        contract: ``[times]``, the position of each decision's contract.
        prices: By trade date and contract, NaN where there is no quote, and once its delivery has begun.
    """

    def __init__(self, job: TradingJob, with_next: bool = False) -> None:
        if job.settlements is None:
            raise ValueError("This strategy trades futures. Give their settlements as history, or as quotes.")
        if len(job.terms.prices) > 1:
            raise ValueError(
                f"This strategy takes an asset on one price, but the {job.terms.name} has {len(job.terms.prices)}. "
                "Give a function as the strategy."
            )
        self._job = job
        self._periods = {label: tuple(map(pd.Timestamp, delivery_period(label))) for label in job.settlements}
        firsts = np.array([period[0] for period in self._periods.values()], "datetime64[us]")
        live = job.settlements.where(job.settlements.index.to_numpy()[:, None] < firsts)
        self._live = live
        self.start = self._first_trade_date()
        self.labels, end = self._chain(live.loc[self.start], job.days[-1])
        if with_next:
            self.labels = self._chain(live.loc[self.start], end)[0]
        self.starts, self.ends = map(pd.DatetimeIndex, zip(*map(self._periods.get, self.labels), strict=True))
        self.contract = self.starts.searchsorted(job.days, side="right") - 1
        self.prices = live.loc[self.start : job.days[-1], self.labels].dropna(how="all")

    def _chain(self, quotes: pd.Series, last: pd.Timestamp) -> tuple[list[str], pd.Timestamp]:
        """From the asset's first day towards ``last``, as far as there are quotes; and the first day after them."""
        periods = {label: self._periods[label] for label in quotes.dropna().index}
        chain: list[str] = []
        day = self._job.days[0]
        while day <= last:
            holding = [
                (end - first, label)
                for label, (first, end) in periods.items()
                if (first == day if chain else first <= day < end)
            ]
            if not holding:
                break
            chain.append(min(holding)[1])
            day = periods[chain[-1]][1]
        return chain, day

    def _first_trade_date(self) -> pd.Timestamp:
        """The first that quotes every day; or the last, if there are spot prices and no ``start``."""
        job = self._job
        live = self._live
        first, last = job.days[[0, -1]]
        dates = live.loc[job.start : first].index
        is_forwards = job.history is None or job.start is not None
        unquoted = first
        for date in dates if is_forwards else dates[::-1]:
            unquoted = max(unquoted, self._chain(live.loc[date], last)[1])
            if unquoted > last:
                if is_forwards and date != dates[0]:
                    job.note(f"Trading starts on {date:%Y-%m-%d}, the first date with a quote for every day.", True)
                return date
        raise ValueError(
            f"No trade date from {job.start or live.index[0]:%Y-%m-%d} up to the asset's first day quotes a future for "
            f"{unquoted:%Y-%m-%d} whose delivery has not begun. Give earlier settlements or more contracts. For an "
            "asset that has begun, give its times from the next contract's first day, and its state on that day."
        )

    def simulated(self, model: Any, dates: pd.DatetimeIndex, n_paths: int) -> tuple[np.ndarray, np.ndarray]:
        """The spot ``[dates, paths]`` and the curves ``[dates, contracts, paths]``, NaN once a contract has expired.

        The model is marked on the first trade date. Until the first contract starts, its price holds.
        """
        size = _BYTES_A_PRICE * len(dates) * len(self.labels) * n_paths
        check_memory(f"{len(self.labels)} futures on {len(dates):,} days", size, CPU, "Trade a shorter term.")
        quotes = self.prices.iloc[0]
        until_then = {f"{self.start:%Y-%m-%d} to {self.starts[0] - DAY:%Y-%m-%d}": quotes.iloc[0]}
        marked = model.under_quotes(f"{self.start:%Y-%m-%d}", until_then | quotes.to_dict())
        futures = [Future(label, steps=_DELIVERIES) for label in self.labels]
        paths = marked.simulate_market(dates, n_paths, self._job.seed, instruments=futures)
        curves = paths.forwards.permute(1, 2, 0).contiguous().numpy()
        curves[dates.to_numpy()[:, None] > (self.starts - _LAST_TRADE).to_numpy()] = np.nan
        curves[0] = quotes.to_numpy()[:, None]
        return paths.spot.T.contiguous().numpy(), curves

    def note_gaps(self) -> None:
        is_far = self.prices.index.to_numpy()[:, None] < (self.starts - _EARLIEST_EXPIRY).to_numpy()
        is_missing = self.prices.isna() & (self.prices.bfill().notna() | is_far)
        gaps = is_missing[is_missing.any(axis=1)]
        if len(gaps):
            self._job.note(
                f"Trade dates that lack a contract's quote: {len(gaps)}, the first {gaps.index[0]:%Y-%m-%d}, for "
                f"{gaps.iloc[0].idxmax()}. It is not traded on them, nor is a plan changed up to its end.",
                warn=len(gaps) > 10,
            )
        quoted = self._live.loc[self.start : self.prices.index[-1]].dropna(axis=1, how="all")
        firsts = pd.DatetimeIndex([self._periods[label][0] for label in quoted])
        for first in firsts[(firsts > self._job.days[0]) & (firsts <= self._job.days[-1])].difference(self.starts)[:1]:
            whole = self.labels[self.starts.searchsorted(first) - 1]
            self._job.note(f"{whole} is traded whole to the end, although parts of it come to be quoted.")
        dates = self.prices.index.append(self.starts[-2:-1]).sort_values()
        for before in dates[:-1][dates[1:] - dates[:-1] > 10 * DAY][:1]:
            self._job.note(f"The settlements stop for over ten days after {before:%Y-%m-%d}, and so do trades.", True)


def model_on(job: TradingJob, date: pd.Timestamp) -> Any:
    """As fitted at the end of that day. Of a joint model, it is the part for the asset's one price."""
    model = job.model(date + DAY, partial(_fit, job), _FIT_MONTHS)
    if not model.commodities:
        return model
    own = getattr(model, "models", {}).get(job.terms.commodity)
    if own is None or own.commodities:
        raise ValueError(f"The model has the prices {list(model.commodities)}. Give a model of the asset's alone.")
    return own


def _fit(job: TradingJob, past: Any) -> Any:
    """To the spot alone, whose claims have held better than those of a fit to futures too."""
    if isinstance(past, pd.DataFrame):
        past = past[job.terms.commodity] if job.terms.commodity else past.get("power", past.iloc[:, 0])
    past = past.dropna()
    return calibrate(past, "auto", average="day" if dates_of(past.index).has_duplicates else None, progress=False)
