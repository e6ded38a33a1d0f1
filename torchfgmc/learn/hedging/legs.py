"""One contract of what is hedged, read off prices."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchfgmc.calendars.grids import SAME_TIME, positions_in
from torchfgmc.contracts import PathContract
from torchfgmc.learn.base import keep
from torchfgmc.learn.days import DayMeans
from torchfgmc.market import Dynamics, MarketPaths, Underlying
from torchfgmc.market.days import MeanObservation, PeriodMean
from torchfgmc.market.forwards import Forwards
from torchfgmc.market.observation import deliveries_of, observe
from torchfgmc.market.underlyings import Deliveries
from torchfgmc.pricing.fixings import Fixings


class Leg(nn.Module):
    """Results are at the hedge's ``dates``.

    Args:
        columns: The column of a batch's forwards for each forward or future, by its key.
        stand_ins: The forwards and futures that are always quoted, by their columns.

    Attributes:
        option: Its index, if it is one call or put, which the deltas of the baselines need.
    """

    at_fixings: Tensor
    n_fixed: Tensor
    discount: Tensor
    starts: Tensor
    live: Tensor

    def __init__(
        self,
        contract: PathContract,
        quantity: float,
        fixings: Fixings,
        dynamics: Dynamics,
        grid: Tensor,
        dates: Tensor,
        columns: dict[Hashable, int],
        stand_ins: dict[int, Underlying],
    ) -> None:
        super().__init__()
        self.contract = contract
        self.quantity = quantity
        self.count = len(fixings.times)
        index = contract.declarations.index
        timeline = dynamics.timeline
        is_one = len(fixings.paid_at) == 1 and contract.shape.numel() == 1
        self.option = index if index is not None and index.is_vanilla and is_one else None
        self._commodities = [dynamics.commodity(one.commodity) for one in contract.underlyings]
        self._columns = [columns.get(one.key(timeline)) for one in contract.underlyings]
        self._has_names = bool(dynamics.commodities)

        # A base price is the mean of its day's hours, and may be known only at the last of them.
        self._days: Any = nn.ModuleDict()
        known_at = fixings.times
        # The mean of a spot's fixings is a future on them: one that is quoted, or else the model's.
        self._twins, self._to_come, starts = [], [], []
        for i, (underlying, commodity) in enumerate(zip(contract.underlyings, self._commodities, strict=True)):
            then = fixings.times[None]
            if isinstance(underlying, PeriodMean):
                day = MeanObservation(dynamics, underlying, fixings.times)
                self._days[str(i)] = DayMeans(day, grid)
                then = day.maturities.reshape(1, -1)
                known_at = known_at if day.is_known_at_once else torch.maximum(known_at, day.maturities[:, -1])
            alike = (j for j, one in stand_ins.items() if dynamics.commodity(one.commodity) == commodity)
            twin = next((j for j in alike if _delivers_at(deliveries_of(stand_ins[j], dynamics), then.unique())), None)
            self._twins.append(twin)
            is_modelled = self._columns[i] is None and twin is None
            self._to_come.append(
                dynamics.forwards(torch.minimum(dates[:, None], then), then, commodity) if is_modelled else None
            )
            starts.append(observe(dynamics, underlying, fixings.times[:1]).expected())
        keep(
            self,
            at_fixings=positions_in(grid, fixings.times),
            n_fixed=positions_in(known_at, dates) + 1,
            discount=dynamics.discount(fixings.paid_at),
            starts=torch.cat(starts),
            live=(known_at > dates[:, None] + SAME_TIME) / self.count if any(self._to_come) else torch.zeros(0),
        )

    @property
    def is_traceable(self) -> bool:
        """The forwards of a stack or of regimes take branches that depend on a tensor's values."""
        return all(one is None or (type(one) is Forwards and one.levels.shape[-1] == 1) for one in self._to_come)

    def fixed(self, paths: MarketPaths) -> list[Tensor]:
        """``[paths, fixings]`` for each underlying."""
        found = []
        for i, (commodity, column) in enumerate(zip(self._commodities, self._columns, strict=True)):
            if column is not None:
                prices = paths.forwards[..., column]
            else:
                prices = paths.spot[..., commodity] if self._has_names else paths.spot
            found.append(self._days[str(i)](prices) if str(i) in self._days else prices[:, self.at_fixings])
        return found

    def payoff(self, paths: MarketPaths) -> Tensor:
        """``[paths]``, discounted."""
        cash = self.contract.payments_on(self.fixed(paths)).sum(-1)
        return self.quantity * (cash @ self.discount.to(cash))

    def history(self, paths: MarketPaths, with_extremes: bool) -> Tensor:
        """``[paths, dates, underlyings, 1 or 3]``: the sum of the fixings so far, and their least and most."""
        found = []
        has_twins = None not in self._twins and all(column is None for column in self._columns)
        if self.option is not None and self.option.average is None and has_twins:  # nothing reads it
            return paths.forwards.new_zeros(()).expand(paths.forwards.shape[0], len(self.n_fixed), len(self._twins), 1)
        for fixings, start in zip(self.fixed(paths), self.starts, strict=True):
            start = start.to(fixings).expand(fixings.shape[0], 1)
            running = [torch.cat([0 * start, fixings], 1).cumsum(1)]
            for sign in (-1, 1) if with_extremes else ():
                running.append(torch.cat([start, sign * _running_most(sign * fixings)], 1))
            found.append(torch.stack(running, -1))
        return torch.stack(found, 2)[:, self.n_fixed]

    def expected(self, forwards: Tensor, sums: Tensor, states: Sequence[Tensor]) -> Tensor:
        """``[paths, dates]``: the expected index, or else the expected mean of the first underlying."""
        means = []
        for i, (column, twin, to_come) in enumerate(zip(self._columns, self._twins, self._to_come, strict=True)):
            if to_come is not None:
                live = self._days[str(i)].by_hour(self.live) if str(i) in self._days else self.live
                means.append(sums[..., i] / self.count + to_come.weighted_sum(states, live))
            elif column is None:
                means.append(forwards[..., twin])
            else:  # a forward is its own expectation
                prices = forwards[..., column].nan_to_num()
                means.append(sums[..., i] / self.count + (1 - self.n_fixed / self.count) * prices)
        if self.option is None:
            return means[0]
        if self.option.weights == (1.0,) and not self.option.n_past:
            return means[0]
        index = sum(weight * mean for weight, mean in zip(self.option.weights, means, strict=True))
        return self._with_past(self.count * index) if self.option.average else index  # type: ignore[arg-type, return-value]

    def fixed_part(self, sums: Tensor) -> Tensor | float:
        """How much of the index is already fixed."""
        if self.option is None or self.option.average is None:
            return 0.0
        return self._with_past(sums[..., 0])

    def _with_past(self, total: Tensor) -> Tensor:
        assert self.option is not None
        past = 0.0 if self.option.past is None else self.option.past.sum().to(total)
        return (total + past) / (self.count + self.option.n_past)


def _running_most(values: Tensor) -> Tensor:
    """Along the second dimension. ONNX has no such operator, so an export doubles the reach at each step."""
    if not torch.compiler.is_exporting():
        return values.cummax(1).values
    for reach in (2**power for power in range((values.shape[1] - 1).bit_length())):
        values = torch.cat([values[:, :reach], values[:, reach:].maximum(values[:, :-reach])], 1)
    return values


def _delivers_at(parts: Deliveries | None, times: Tensor) -> bool:
    if parts is None or parts.fixed or parts.starts.shape != times.shape:
        return False
    is_even = torch.allclose(parts.weights, torch.full_like(times, 1 / len(times)))
    return is_even and torch.allclose(parts.starts, times, rtol=0, atol=SAME_TIME)
