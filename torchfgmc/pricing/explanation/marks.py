"""The way from yesterday's model to today's, one cause at a time."""

import copy
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.market.curves import ForwardCurve, ShapedCurve
from torchfgmc.market.curves.quoting import NewCurve
from torchfgmc.market.marking import MarkedModel
from torchfgmc.pricing.explanation.terms import are_same

_ROUNDING = 1e-11  # of a price


class Move(NamedTuple):
    """A change of one curve, and the ``model`` after it. A quote's has its two prices."""

    cause: str
    model: MarkedModel
    before: float | None = None
    after: float | None = None
    unit: str | None = None


class Marks:
    """Each model differs from the one before it by one cause. Where a cause is absent, they are the same object.

    Attributes:
        elapsed: The years between the marks.
        rolled: Yesterday's model on today's date, with the same price for each delivery.
        listings: To today's delivery periods, at the prices that yesterday's curves give them.
        quotes: To today's price of each.
        discounted: With today's rates as well.
        today: With today's parameters as well.
    """

    def __init__(self, yesterday: Any, today: Any) -> None:
        _check(yesterday, today)
        self.yesterday: MarkedModel = yesterday.on_host().detached()
        today = today.on_host().detached()
        self.elapsed = _elapsed(yesterday, today)
        self.rolled = self.yesterday.remarked(today.timeline.origin, {}) if self.elapsed else self.yesterday
        self.listings: list[Move] = []
        self.quotes: list[Move] = []
        by_name = {series.name: series for series in today.series}
        targets = [by_name[series.name] for series in self.rolled.series]
        for position, series in enumerate(targets):
            self._relist(position, series.name, series.curve)
        for position, series in enumerate(targets):
            self._requote(position, series.name, series.curve.prices, series.unit)
        self.discounted = self.quoted
        if not are_same(self.quoted.rate, today.rate):
            self.discounted = self.quoted.remarked(None, {}, today.rate)
        self.today = self.discounted if are_same(self.discounted, today, ["valuation_date"]) else today

    @property
    def relisted(self) -> MarkedModel:
        return self.listings[-1].model if self.listings else self.rolled

    @property
    def quoted(self) -> MarkedModel:
        return self.quotes[-1].model if self.quotes else self.relisted

    def _relist(self, position: int, name: str | None, target: ForwardCurve) -> None:
        model = self.relisted
        old = model.curves[position]
        new = copy.copy(target)
        if isinstance(old, ShapedCurve) and isinstance(new, ShapedCurve) and not are_same(old.shape, new.shape):
            new.shape = old.shape  # a change of shape is a change of the model
        implied = _implied(old, new)
        new.prices = torch.where(torch.isclose(implied, new.prices, _ROUNDING, _ROUNDING), new.prices, implied)
        if not are_same(old, new):
            model = model.remarked(None, {position: NewCurve(new, name, keep_shape=False)})
            self.listings.append(Move(_named(name, "listings"), model))

    def _requote(self, position: int, name: str | None, target: Tensor, unit: str | None) -> None:
        curve = self.quoted.curves[position]
        if name is not None and not curve.is_quoted and torch.equal(curve.prices, target):
            return  # such as a volume's forecast, whose months would only be rows of 0
        groups = np.array(curve.groups(self.quoted.timeline))
        for group in dict.fromkeys(groups.tolist()):
            is_in = torch.from_numpy(groups == group)
            model = self.quoted
            prices = model.curves[position].prices
            if not torch.equal(prices[is_in], target[is_in]):
                model = _with_prices(model, position, torch.where(is_in, target, prices))
            before, after = (one[is_in].mean().item() for one in (prices, target))
            self.quotes.append(Move(_named(name, group), model, before, after, unit))


def _named(commodity: str | None, text: str) -> str:
    return text if commodity is None else f"{commodity} {text}"


def _with_prices(model: MarkedModel, position: int, prices: Tensor) -> MarkedModel:
    wanted = model.curve_parameters()[position]
    return model.map_parameters(lambda name, value: prices if name == wanted else value)


def _implied(old: ForwardCurve, new: ForwardCurve) -> Tensor:
    """What the old curve says of each of the new one's prices. One that it does not reach stays as it is."""
    prices = new.prices.clone()
    if old.timeline.origin is None:  # a curve in years has no dates of its own
        old = copy.copy(old)
        old.timeline = new.timeline
    if isinstance(new, ShapedCurve):
        periods: Any = [(label, None, "base") for label in new.quotes]
        periods += [(label, None, "peak") for label in new.peak or {}]
    elif new.is_quoted:
        periods = zip(new.times, [*new.times[1:], new.end], strict=True)
    else:
        end = old.nodes[-1] if old.end is None else old.timeline.years(old.end, signed=True)
        is_reached = (new.nodes <= end + SAME_TIME) | (len(old.nodes) == 1 and old.end is None)
        prices[is_reached] = old.at(new.nodes[is_reached])
        return prices
    for i, period in enumerate(periods):
        with suppress(ValueError):
            prices[i] = old.average(*period)
    return prices


def _check(yesterday: Any, today: Any) -> None:
    for name, model in ("yesterday", yesterday), ("today", today):
        if not isinstance(model, MarkedModel):
            raise ValueError(f"{name} must be a market model, such as model.mark(date, quotes), but got {model!r:.80}.")
        if model.batch_shape:
            raise ValueError(f"{name} is a batch of {list(model.batch_shape)} models. Explain one at a time.")
    if set(yesterday.commodities) != set(today.commodities):
        raise ValueError(
            f"yesterday has the commodities {list(yesterday.commodities)}, but today has {list(today.commodities)}. "
            "Give both the same ones, under the same names."
        )


def _elapsed(yesterday: MarkedModel, today: MarkedModel) -> float:
    first = yesterday.timeline
    second = today.timeline
    if first.origin is None and second.origin is None:
        return 0.0
    if first.origin is None or second.origin is None:
        raise ValueError("Only one of yesterday and today has a valuation date. Give both one, as model.mark does.")
    if str(first.zone) != str(second.zone):
        raise ValueError(f"yesterday's time zone is {first.zone}, but today's is {second.zone}. Give both the same.")
    elapsed = first.years(second.origin, signed=True).item()
    if elapsed < 0:
        raise ValueError(
            f"yesterday is valued on {first.describe(0.0)}, which is after today, {second.describe(0.0)}. Swap them."
        )
    return elapsed
