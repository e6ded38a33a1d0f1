"""Forwards of a series in the stack form, as functions of the state."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.grids import take_columns
from torchfgmc.market.forwards import Forwards
from torchfgmc.market.links import LINKS
from torchfgmc.market.series import Series
from torchfgmc.market.stack.means import MeanMaps, MeanTables, Sums
from torchfgmc.market.stack.stack import REACH, Stack, scales_of, scores_of
from torchfgmc.market.state import Block
from torchfgmc.sampling.program import Readout

if TYPE_CHECKING:
    from torchfgmc.sampling.mapped import MappedTerms

_VALUES_AT_ONCE = 2**18  # of deliveries by paths, which then stay in the cache
_BEYOND = 1e-3  # of the range of g: a curve may pass it by this much, for its rounding


class StackReading:
    """A series in the stack form at some ``maturities``, with the curve's ``prices`` and the ``weights`` there.

    Attributes:
        scales, scores: A(T) and m(T), each ``[*batch, *maturities.shape]``.
    """

    def __init__(
        self, series: Series, block: Block, weights: Sequence[Tensor], maturities: Tensor, prices: Tensor
    ) -> None:
        assert series.stack is not None
        self._series = series
        self._stack: Stack = series.stack
        self._maturities = maturities
        self._batch = block.factors.batch_shape
        # A loading of 0 is left out unless it has a gradient, since most of a joint fit's are.
        used = [i for i, weight in enumerate(weights) if weight.requires_grad or weight.any()]
        of_level = [i for i in used if i in self._stack.level_factors]
        of_score = [i for i in used if i not in of_level] or [next(iter(set(range(len(weights))) - set(of_level)))]
        self._level = block.select(of_level) if of_level else None
        self._score = block.select(of_score)
        self._level_weights = [weights[i] for i in of_level]
        self._score_weights = [weights[i] for i in of_score]
        self.scales = scales_of(self._stack, series.curve, series.timeline, maturities).expand_as(prices)
        self.scores = self._scores_for(prices)

    def _mean_maps(self, times: Tensor) -> tuple[MeanMaps | None, Tensor]:
        """G from ``times`` for each pair with a maturity whose score is still uncertain, and which pairs those are."""
        now, then = torch.broadcast_tensors(*map(self._score.factor_times, (times, self._maturities)))
        is_open = now < then
        if not is_open.any():
            return None, is_open
        weights = [weight.expand((*self._batch, *now.shape))[..., is_open] for weight in self._score_weights]
        return MeanMaps(self._stack, Sums(self._score.factors, weights, now[is_open], then[is_open])), is_open

    def _scores_for(self, prices: Tensor) -> Tensor:
        lowest, highest = self._stack.values[[0, -1]].tolist()
        has_scale = self.scales > 0
        means = torch.where(has_scale, prices / torch.where(has_scale, self.scales, 1.0), (lowest + highest) / 2)
        slack = _BEYOND * (highest - lowest)
        is_beyond = (means < lowest - slack) | (means > highest + slack) | (~has_scale & (prices != 0))
        if is_beyond.any():
            where = tuple(is_beyond.nonzero()[0].tolist())
            scale = self.scales[where].item()
            raise ValueError(
                f"The curve{self._series.of_name} is {prices[where]:g} at "
                f"{self._series.timeline.describe(self._maturities.expand_as(prices)[where].item())}, but its stack "
                f"only reaches from {lowest * scale:.4g} to {highest * scale:.4g} then. Check the curve. A fitted "
                "stack reaches as far from its month's level as its history did, so fit one with such a day in it, "
                "or leave that quote out. A stack of your own needs wider values."
            )
        scores = scores_of(self._stack, means)
        maps, is_open = self._mean_maps(torch.zeros_like(self._maturities))
        return scores if maps is None else scores.masked_scatter(is_open, maps.inverse(means[..., is_open]))

    def forwards(self, times: Tensor, places: Mapping[int, int]) -> Forwards:
        """``places`` has the position in the state of each factor's number."""
        shape = (*self._batch, *torch.broadcast_shapes(times.shape, self._maturities.shape))

        def linear(form: str, block: Block, weights: Sequence[Tensor], level: Tensor) -> Forwards:
            exposures = block.exposures(weights, times, self._maturities)
            return Forwards(LINKS[form], level.expand(shape)[..., None], exposures, [places[n] for n in block.numbers])

        level: Forwards | Tensor = self.scales.expand(shape)
        if self._level is not None:
            shift = self._level.shifts(LINKS["log"], self._level_weights, times, self._maturities)[..., 0]
            level = linear("log", self._level, self._level_weights, self.scales * shift.exp())
        score = linear("additive", self._score, self._score_weights, self.scores)
        maps, is_open = self._mean_maps(times)
        tables = None if maps is None else maps.around(score.level[..., is_open])
        return StackForwards(self._series, level, score, tables, is_open)


class StackForwards(Forwards):
    """The level's forward, times G of the score's: a look-up for each time and delivery, or g itself once it is known.

    Args:
        level: A tensor if no factor moves it.
        tables: With a row for each pair of a time and a delivery that ``is_open``, in their order.
    """

    def __init__(
        self, series: Series, level: Forwards | Tensor, score: Forwards, tables: MeanTables | None, is_open: Tensor
    ) -> None:
        assert series.stack is not None
        self.link = series.link
        self._stack = series.stack
        self._level = level
        self._score = score
        self._tables = tables
        self._is_open = is_open
        self._rows = is_open.flatten().cumsum(0).reshape(is_open.shape) - 1

    def single(self, states: Sequence[Tensor], overwrite: bool = False) -> Tensor:
        return self.single_at(states, torch.arange(len(self._is_open), device=CPU))

    def single_at(self, states: Sequence[Tensor], columns: Tensor, overwrite: bool = False) -> Tensor:
        if self._suits_the_kernel(states):
            first = torch.eye(1, self._is_open.shape[1], dtype=torch.float64, device=CPU)
            return self._fused_sum(states, first, columns)
        scores = self._score.single_at(states, columns)
        means = self._stack(scores)
        if self._tables is not None and len(is_open := self._is_open[:, 0].nonzero()[:, 0]):
            shocks = scores.mT[..., is_open, :] - self._score.level[..., is_open, :1].to(scores)
            found = self._tables.select(self._rows[is_open, 0]).to(scores)(shocks)
            means = means.index_copy(-1, is_open.to(means.device), found.mT)
        if isinstance(self._level, Tensor):
            return means * self._level[..., None, :, 0].to(means)
        return means * self._level.single_at(states, columns)

    def weighted_sum(self, states: Sequence[Tensor], weights: Tensor, columns: Tensor | None = None) -> Tensor:
        columns = torch.arange(len(weights), device=CPU) if columns is None else columns
        if self._suits_the_kernel(states) and not is_tracked(weights):
            return self._fused_sum(states, weights, columns)
        states = [take_columns(state, columns) for state in states]
        size = max(_VALUES_AT_ONCE // states[0].shape[:-1].numel(), 64)
        sums = []
        for time, own in enumerate(weights.cpu()):
            total = torch.zeros_like(states[0][..., 0])
            for is_open in False, True:
                for chosen in ((own != 0) & (self._is_open[time] == is_open)).nonzero()[:, 0].split(size):
                    if len(chosen):
                        total = total + own[chosen].to(total) @ self._some(states, time, chosen, is_open)
            sums.append(total)
        return torch.stack(sums, -1)

    @property
    def _linear(self) -> list[Forwards]:
        return [self._score] if isinstance(self._level, Tensor) else [self._score, self._level]

    def _suits_the_kernel(self, states: Sequence[Tensor]) -> bool:
        """It takes one model on the CPU, and carries no gradient."""
        if states[0].device != CPU or states[0].ndim != 2 or self._score.level.ndim != 2:
            return False
        terms = [term for part in self._linear for term in (part.level, *part.exposures)]
        scales = self._level if isinstance(self._level, Tensor) else None
        return not is_tracked(*states, *terms, scales, None if self._tables is None else self._tables.nodes)

    @cached_property
    def _terms(self) -> "MappedTerms":
        from torchfgmc.sampling.mapped import MappedTerms  # loads Numba

        line = self._stack.values
        nodes_a_unit = torch.full_like(self._score.level, (len(line) - 1) / (2 * REACH))
        places = (self._score.level + REACH) * nodes_a_unit
        curves = line.new_empty(0, 0, 2)
        if self._tables is not None:
            curves = self._tables.nodes
            nodes_a_unit = nodes_a_unit.masked_fill(self._is_open, 1 / self._tables.spacing)
            places = places.masked_fill(self._is_open, curves.shape[1] // 2)
        of_place = torch.stack(self._score.exposures, -1) * nodes_a_unit[..., None]
        if isinstance(self._level, Tensor):
            scales = self._level
            of_log = of_place[..., :0]
        else:
            scales = self._level.level
            of_log = torch.stack(self._level.exposures, -1)
        return MappedTerms(scales, of_log, places, of_place, self._rows.masked_fill(~self._is_open, -1), line, curves)

    def _fused_sum(self, states: Sequence[Tensor], weights: Tensor, columns: Tensor) -> Tensor:
        from torchfgmc.sampling.mapped import mapped_sums

        used, columns = columns.unique(return_inverse=True)
        factors = [take_columns(states[i], used).T for part in self._linear for i in part.factor_places]
        terms = self._terms._replace(scales=self._terms.scales * weights)
        return mapped_sums(terms, torch.stack(factors, 1), columns)

    def _some(self, states: Sequence[Tensor], time: int, deliveries: Tensor, is_open: bool) -> Tensor:
        """``[*batch, deliveries, paths]``."""
        shocks = self._score.shocks(states, time, deliveries)
        if is_open:
            assert self._tables is not None
            means = self._tables.select(self._rows[time, deliveries]).to(shocks)(shocks)
        else:
            means = self._stack(shocks + self._score.level[..., time, deliveries, None].to(shocks))
        if isinstance(self._level, Tensor):
            return means * self._level[..., time, deliveries, None].to(means)
        scales = self._level.level[..., time, deliveries, None].to(means)
        return means * self._level.link.moved(scales, self._level.shocks(states, time, deliveries))

    def readout(self, columns: Tensor) -> Readout | None:
        return None
