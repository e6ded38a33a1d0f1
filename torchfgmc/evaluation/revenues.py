"""A contract that is given once, on each period that is scored."""

import copy
import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchfgmc._common.autograd import as_array
from torchfgmc.calendars import Calendar, Schedule, Timeline
from torchfgmc.calendars.dates import as_moment, has_dates
from torchfgmc.calendars.days import listed
from torchfgmc.contracts import Contract, PathContract
from torchfgmc.evaluation.facts import Means, Measure
from torchfgmc.evaluation.history import DAY, HOUR, History, Past, dates_of
from torchfgmc.market import Spot
from torchfgmc.pricing.exercise import dispatch

_STEPS = {"quarter_hour": HOUR / 4, "hour": HOUR, "day": DAY, "weekday": DAY, "business_day": DAY}
_YEAR = 365 * DAY


class RolledContract:
    """Real prices and paths go through the same rule, so that neither is earned with more hindsight than the other."""

    def __init__(self, name: str, contract: Any) -> None:
        self.name = name
        if reason := _obstacle(contract):
            raise ValueError(f"{name} cannot be scored: {reason}")
        self._every, self._load = _rhythm(name, contract.times)
        self._contract = copy.copy(contract)
        self._contract.payment_date = None  # revenue is not discounted

    def measure(
        self,
        history: History,
        pasts: Mapping[str, Past],
        times: Mapping[str, pd.DatetimeIndex],
        period: pd.Period,
        calendar: Calendar | None,
    ) -> Measure | None:
        """None if a series that it needs has no ``times`` in the period."""
        step = _STEPS[self._every]
        start = history.midnight(period.start_time)
        calendar = dataclasses.replace(calendar or Calendar(), timezone=None)  # days are those of the history
        timeline = Timeline(start, calendar)
        label = f"{period.start_time:%Y-%m-%d} to {period.end_time:%Y-%m-%d}"
        years = Schedule.of(label, self._every, self._load).years_on(timeline, "times").numpy()
        starts = start + pd.to_timedelta(np.round(years * _YEAR.total_seconds()), "s")
        contract = copy.copy(self._contract)
        try:
            contract.times = starts
            terms = contract.as_control_problem(timeline)
        except ValueError as error:
            raise ValueError(
                f"{self.name} cannot be moved to {period}, as its terms must fit each period: {error}"
            ) from None
        prices = contract.underlyings if terms is None else terms.prices
        needs = tuple(self._column(price, history, len(prices)) for price in prices)
        if pasts[needs[0]].step > step:
            raise ValueError(
                f"{self.name} has a time every {self._every}, but {needs[0]} has no prices that fine before {period}. "
                "Give it times at the history's step."
            )
        if not all(name in times for name in needs):
            return None
        means = [Means.over(times[name], starts, max(step, pasts[name].step)) for name in needs]

        def revenue(*paths: np.ndarray) -> np.ndarray:
            given = [torch.from_numpy(mean(path)) for mean, path in zip(means, paths, strict=True)]
            if terms is None:
                return as_array(contract.payoff(*given))
            by_name = {price.commodity: path for price, path in zip(prices, given, strict=True)}
            return as_array(dispatch(contract, by_name, calendar=calendar).value)

        is_earned = terms is None or terms.sees_round_trip
        return Measure(self.name, "revenue" if is_earned else "hindsight_value", needs, revenue)

    def _column(self, price: Any, history: History, n_prices: int) -> str:
        if not isinstance(price, Spot):
            raise ValueError(f"{self.name} cannot be scored: it needs {price!r:.60}, but history has only spot prices.")
        if price.commodity in history.series:
            return str(price.commodity)
        if price.commodity is None and "power" in history.prices:
            return "power"
        if len(history.prices) == 1 and (price.commodity is None or (n_prices == 1 and not history.is_table)):
            return history.prices[0]
        raise ValueError(
            f"{self.name} needs the price {price.commodity!r}, but history has {list(history.series)}. Give a table "
            "with a column for each of its prices, and name them in the contract."
        )


def rolled(contracts: Any) -> list[RolledContract]:
    """From one contract, a list of them, or a mapping from names to them."""
    if isinstance(contracts, Mapping):
        return [RolledContract(str(name), contract) for name, contract in contracts.items()]
    if not isinstance(contracts, Sequence) or isinstance(contracts, str):
        contracts = [contracts]
    kinds = [type(contract).__name__ for contract in contracts]
    counts = Counter(kinds)
    names = [kind if counts[kind] == 1 else f"{kind} {kinds[: i + 1].count(kind)}" for i, kind in enumerate(kinds)]
    return list(map(RolledContract, names, contracts))


def _obstacle(contract: Any) -> str | None:
    if not isinstance(contract, Contract) or not hasattr(contract, "times"):
        return "it is not a single contract with times, such as a Battery. Give a book's contracts as a list."
    if contract.shape:
        return "it has several strikes. Give a contract for each."
    if getattr(contract, "is_part_way", False) or len(getattr(contract, "past_fixings", ())):
        return "it is part-way through, and each period starts it anew. Leave out what it has done so far."
    if (foresight := getattr(contract, "foresight", "day")) != "day":
        return (
            f"with foresight={foresight!r} it may not see later prices, and its plan on real ones would. Use "
            "foresight='day', or trade it with backtest_asset."
        )
    if isinstance(contract, PathContract) and not all(isinstance(one, Spot) for one in contract.underlyings):
        return "it is on a forward or a future, but history has only spot prices. Write it on the spot."
    return None


def _rhythm(name: str, times: Any) -> tuple[Any, Any]:
    """The ``every`` and the ``load`` of a schedule that goes on as ``times`` do."""
    if isinstance(times, Schedule) and times.every in _STEPS:
        return times.every, times.load
    if isinstance(times, Schedule):
        times = times.with_past(Timeline(times.first_day), "times") if times.first_day or not times.has_dates else []
    if has_dates(times):
        moments = [as_moment(time, "times") for time in listed(times)]
        dates = dates_of(pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments]))
        if len(dates) > 1 and dates.equals(pd.date_range(dates[0], dates[-1])):
            return "day", None
        if len(dates) > 1 and dates.equals(pd.bdate_range(dates[0], dates[-1])):
            return "weekday", None
        times = Timeline(moments[0]).years(times)
    steps = np.diff(as_array(Timeline().years(times)).reshape(-1))
    for every in "quarter_hour", "hour", "day":
        if len(steps) and np.allclose(steps, _STEPS[every] / _YEAR, rtol=0.01, atol=0):
            return every, None
    raise ValueError(
        f"{name} cannot be scored: its times are not every quarter-hour, hour, day or weekday, so they do not say how "
        "to fill a period. Give times such as Schedule.of('Q1-27', 'hour'), with a load= for peak hours."
    )
