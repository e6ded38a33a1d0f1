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
from torchfgmc.market.stack import Stack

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
    stack: Stack | None = None

    @property
    def of_name(self) -> str:
        return "" if self.name is None else f" of {self.name!r}"

    @property
    def is_volume(self) -> bool:
        return self.stack is not None and self.stack.capacity is not None

    @property
    def in_exponent(self) -> list[int]:
        """The numbers of the factors in whose exponential the price is linear. Their tails limit its moments."""
        if self.stack is None:
            return [] if self.link.is_linear else list(self.loadings)
        return [number for position, number in enumerate(self.loadings) if position in self.stack.level_factors]

    def moves_with(self, factor: int) -> bool:
        return factor in self.loadings and moves(self.loadings[factor])

    def check(self) -> None:
        if not isinstance(self.unit, str | None):
            raise ValueError(f"unit must be a text such as 'EUR/MWh', but got {self.unit!r:.80}.")
        if self.link.is_affine != (self.stack is None) or not isinstance(self.stack, Stack | None):
            raise ValueError(
                f"form='stack' and stack=Stack(...) go together, but the form{self.of_name} is {self.link.name!r} and "
                f"the stack is {self.stack!r:.60}. To fit one, use calibrate(prices, 'auto', form='stack')."
            )
        if self.stack and not set(self.stack.level_factors) < set(range(len(self.loadings))):
            raise ValueError(
                f"level_factors must be some, and not all, of the positions 0 to {len(self.loadings) - 1}, but got "
                f"{self.stack.level_factors}."
            )
        if math.isfinite(self.link.floor) and (lowest := self.curve.lowest().min().item()) <= self.link.floor:
            raise ValueError(
                f"forward_curve{self.of_name} must be positive in the {self.link.name} form, but has {lowest:g}. "
                "Use form='additive' for prices that may be negative."
            )

    def resolution(self, start: float, end: float) -> float:
        """The shortest time, in years, over which its prices between ``start`` and ``end`` differ by the calendar."""
        parts = [*self.loadings.values(), self.stack and self.stack.capacity]
        finest = min(getattr(part, "resolution", math.inf) for part in parts)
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
