"""One price of a model, and how it is read off the model's state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from torch import Tensor

from torchfgmc._common.checks import check_keys
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.market.curves import ForwardCurve
from torchfgmc.market.links import Link
from torchfgmc.market.loadings import Loading

Clock = Literal["continuous", "day"]
CLOCKS = ("continuous", "day")


class Series(NamedTuple):
    """spot(T) = link.moved(curve(T), Y(T) less its centre), where Y(T) is the sum of loading_k(T) X_k."""

    name: str | None
    curve: ForwardCurve
    loadings: Mapping[int, Loading]  # by the number of the factor in its model
    link: Link
    clock: Clock  # 'day' if one step a day sets all of that day's prices
    unit: str | None
    timeline: Timeline  # with its own market's holidays and peak hours

    def moves_with(self, factor: int) -> bool:
        return factor in self.loadings and moves(self.loadings[factor])

    def check(self) -> None:
        if not isinstance(self.unit, str | None):
            raise ValueError(f"unit must be a text such as 'EUR/MWh', but got {self.unit!r:.80}.")
        if math.isfinite(self.link.floor) and (lowest := self.curve.lowest().min().item()) <= self.link.floor:
            named = "" if self.name is None else f" of {self.name!r}"
            raise ValueError(
                f"forward_curve{named} must be positive in the {self.link.name} form, but has {lowest:g}. "
                "Use form='additive' for prices that may be negative."
            )

    def resolution(self, start: float, end: float) -> float:
        """The shortest time, in years, over which its prices between ``start`` and ``end`` differ by the calendar."""
        finest = min(getattr(loading, "resolution", math.inf) for loading in self.loadings.values())
        return min(finest, self.curve.resolution(start, end))


def moves(loading: Loading) -> bool:
    """Whether it is ever other than 0."""
    return any(value.any() for value in ([loading] if isinstance(loading, Tensor) else loading.extremes()))


def by_series(name: str, value: Any, commodities: Sequence[str], default: Any = None) -> list[Any]:
    """An entry for each series, from one for them all or a mapping by commodity."""
    if not commodities or not isinstance(value, Mapping):
        return [value] * max(len(commodities), 1)
    check_keys(name, value, commodities)
    return [value.get(commodity, default) for commodity in commodities]


def shared_or_named(values: Sequence[Any], commodities: Sequence[str]) -> Any:
    """The inverse of ``by_series``."""
    return values[0] if all(value == values[0] for value in values) else dict(zip(commodities, values, strict=True))
