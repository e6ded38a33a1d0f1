"""The dynamics of series that are driven by weighted sums of factors."""

import copy
import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchfgmc.calendars.grids import positions_in, take_columns
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, Method
from torchfgmc.market.dynamics import Affine, Dynamics, Market
from torchfgmc.market.forwards import Forwards
from torchfgmc.market.loadings import loading_at, tail_limits
from torchfgmc.market.stack_forwards import StackReading
from torchfgmc.market.state import Block, JoinedSampler, RegimeBlock, Ties
from torchfgmc.processes.sampler import Sampler


class FactorDynamics(Dynamics):
    """A state of one or more blocks, and the series that are read off it.

    A series' centre is that of factors that start at 0, so any other start is a shock on top of its curve. No series
    reads two blocks that are tied, so the centres of those that it reads add up.

    Attributes:
        wanted: The series that it serves, which are fewer once it is narrowed.
    """

    def __init__(self, market: Market, blocks: Sequence[Block], ties: Ties | None = None) -> None:
        super().__init__(market)
        self.blocks = blocks
        self.ties = ties
        self._read = [self._blocks_moving(commodity) for commodity in range(len(self.series))]
        self.wanted = list(self.series)

    def _blocks_moving(self, commodity: int) -> Sequence[Block]:
        series = self.series[commodity]
        own = [block for block in self.blocks if block.numbers[0] in series.loadings]
        if len(own) == 1:
            return own
        return [block for block in own if any(map(series.moves_with, block.numbers))] or own[:1]

    def narrowed(self, commodities: Sequence[int]) -> "FactorDynamics":
        if not commodities:
            return self
        needed = [block for commodity in commodities for block in self._read[commodity]]
        new = copy.copy(self)
        new.wanted = [self.series[commodity] for commodity in commodities]
        new.blocks = [block for block in self.blocks if block in needed]
        new.ties = self.ties and self.ties.of(new.numbers)
        return new

    @property
    def numbers(self) -> list[int]:
        """The place of each part of its state in the whole model's."""
        return sorted(number for block in self.blocks for number in block.numbers)

    @property
    def n_states(self) -> int:
        return len(self.numbers)

    @property
    def affine(self) -> Affine | None:
        block, *others = self.blocks
        if others or isinstance(block, RegimeBlock) or not all(series.link.is_affine for series in self.wanted):
            return None
        return Affine(block.factors, block.starts)

    def state_times(self, times: Tensor, commodity: int | None = None) -> Tensor:
        if len(self.blocks) == 1:
            return self.blocks[0].state_times(times)
        blocks = self.blocks if commodity is None else self._read[commodity]
        return min(blocks, key=lambda block: block.is_daily).changed_at(times)

    def n_steps(self, grid: Tensor) -> int:
        return max(block.n_steps(grid) for block in self.blocks)

    def sampler(self, grid: Tensor, tolerance: float = DEFAULT_TOLERANCE, method: Method | None = None) -> Sampler:
        if len(self.blocks) == 1:
            return self.blocks[0].sampler(grid, self.path_device, tolerance, method)
        places = {number: place for place, number in enumerate(self.numbers)}
        ties = self.ties.numbered(places) if self.ties and len(self.ties.numbers) > 1 else None
        return JoinedSampler(
            [block.numbered(places) for block in self.blocks], ties, grid, self.path_device, tolerance, method
        )

    def _weights(self, block: Block, times: Tensor, commodity: int) -> list[Tensor]:
        series = self.series[commodity]
        loadings = [series.loadings[number] for number in block.factor_numbers]
        return [loading_at(loading, times, series.timeline).to(self.device) for loading in loadings]

    def loadings(self, times: Tensor, commodity: int = 0) -> list[Tensor]:
        found: dict[int, Tensor] = {}
        for block in self._read[commodity]:
            found.update(zip(block.factor_numbers, self._weights(block, times, commodity), strict=True))
        zero = torch.zeros_like(next(iter(found.values())))
        return [found.get(number, zero) for number in self.numbers]

    def forwards(
        self, times: Tensor, maturities: Tensor, commodity: int = 0, lengths: Tensor | None = None
    ) -> Forwards:
        places = {number: place for place, number in enumerate(self.numbers)}
        if self.series[commodity].stack is not None:
            return self.stack_reading(maturities, commodity, lengths).forwards(times, places)
        link = self.series[commodity].link
        shifts = []
        exposures = []
        for block in self._read[commodity]:
            weights = self._weights(block, maturities, commodity)
            shifts.append(block.shifts(link, weights, times, maturities))
            exposures += block.exposures(weights, times, maturities)
        prices = self.curve_prices(maturities, commodity, lengths)
        levels = link.moved(prices[..., None], sum(shifts[1:], shifts[0]))
        shape = torch.broadcast_shapes(times.shape, maturities.shape)
        reads = [places[number] for block in self._read[commodity] for number in block.numbers]
        return Forwards(link, levels.expand((*self.batch_shape, *shape, -1)), exposures, reads)

    def stack_reading(self, maturities: Tensor, commodity: int, lengths: Tensor | None = None) -> StackReading:
        (block,) = self._read[commodity]
        prices = self.curve_prices(maturities, commodity, lengths)
        return StackReading(
            self.series[commodity], block, self._weights(block, maturities, commodity), maturities, prices
        )

    def _expected_stack(self, maturities: Tensor, commodity: int, lengths: Tensor | None) -> Tensor:
        """The curve, and whatever the factors' starts add to today's forwards."""
        prices = self.curve_prices(maturities, commodity, lengths)
        (block,) = self._read[commodity]
        if not any(start.any() or start.requires_grad for start in block.starts):
            return prices
        column = maturities.reshape(-1, 1)
        reading = self.stack_reading(column, commodity, None if lengths is None else lengths.reshape(-1, 1))
        forwards = reading.forwards(torch.zeros_like(column), {number: i for i, number in enumerate(block.numbers)})
        states = [torch.stack([0 * start, start], -1).expand(*self.batch_shape, 2)[..., None] for start in block.starts]
        unmoved, moved = forwards.single_at(states, column.new_zeros(len(column), dtype=torch.long)).unbind(-2)
        return prices + (moved - unmoved).reshape(prices.shape)

    def expected(self, maturities: Tensor, commodity: int = 0, lengths: Tensor | None = None) -> Tensor:
        if self.series[commodity].stack is not None:
            return self._expected_stack(maturities, commodity, lengths)
        shocks = []
        for block in self._read[commodity]:
            pairs = zip(self._weights(block, maturities, commodity), block.remains(maturities), strict=True)
            shocks += [weight * remainder for weight, remainder in pairs]
        prices = self.curve_prices(maturities, commodity, lengths)
        return self.series[commodity].link.moved(prices, sum(shocks[1:], shocks[0]))

    def state_moments(self, times: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        found: dict[int, tuple[Tensor, Tensor]] = {}
        for block in self.blocks:
            found.update(zip(block.numbers, zip(*block.moments(times), strict=True), strict=True))
        return [found[number][0] for number in self.numbers], [found[number][1] for number in self.numbers]

    def tail_index(self, commodity: int = 0) -> float:
        series = self.series[commodity]
        rates = [
            min(tail_limits(factor, series.loadings[number]))
            for block in self._read[commodity]
            for factor, number in zip(block.factors.factors, block.factor_numbers, strict=True)
            if number in series.in_exponent
        ]
        return min(rates, default=math.inf)


def narrowed(dynamics: Dynamics, names: Iterable[str | None]) -> Dynamics:
    """The dynamics with no more of a state than some commodities need. Their positions stay as they are."""
    commodities = [dynamics.commodity(name) for name in names]
    return dynamics.narrowed(commodities) if isinstance(dynamics, FactorDynamics) else dynamics


def why_not_affine(dynamics: Dynamics) -> str | None:
    """The obstacle for an engine that works on the laws of the factors, if there is one."""
    if dynamics.affine is not None:
        return None
    cause = "" if not isinstance(dynamics, FactorDynamics) else ", since it has regimes"
    if isinstance(dynamics, FactorDynamics) and len(dynamics.blocks) > 1:
        cause = ", since it joins several models or clocks"
    if isinstance(dynamics, FactorDynamics) and any(series.stack for series in dynamics.wanted):
        cause = ", since it has the stack form"
    return f"the model's prices depend on more than a weighted sum of its factors{cause}"


class PartOfState:
    """Reads what ``part`` needs on its ``grid`` off paths of the ``whole`` that it was narrowed from.

    Attributes:
        times: What the whole's grid must hold.
    """

    def __init__(self, whole: Dynamics, part: Dynamics, grid: Tensor) -> None:
        self.times = grid
        self._positions = list(range(whole.n_states))
        if isinstance(whole, FactorDynamics) and isinstance(part, FactorDynamics) and part.n_states < whole.n_states:
            self.times = part.blocks[0].real_times(grid) if len(part.blocks) == 1 else grid
            self._positions = [whole.numbers.index(number) for number in part.numbers]

    def __call__(self, states: Sequence[Tensor], grid: Tensor) -> list[Tensor]:
        columns = positions_in(grid, self.times)
        return [take_columns(states[position], columns) for position in self._positions]
