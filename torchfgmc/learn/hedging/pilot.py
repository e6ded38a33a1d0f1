"""The paths that fix a hedger's baselines and scales.

Baselines are not stored, so a stored hedger depends on the number of these paths and on their stream.
"""

from functools import cached_property

import torch
from torch import Tensor, nn

from torchfgmc.learn.data.sources import PathsOfModels, rows_of
from torchfgmc.learn.hedging.problem import HedgingProblem
from torchfgmc.learn.hedging.settled_paths import SettledPaths
from torchfgmc.learn.ranges import Ranges
from torchfgmc.market import MarketPaths, Underlying
from torchfgmc.sampling.streams import Stream
from torchfgmc.sampling.uniforms import Uniforms

_PART_VALUES = 2**17  # that are worked on at once
_LEAST_PART = 2**12  # paths, since each part loops over the dates
_MODELS = 32
_FEWEST_PATHS = 2**11
_MOST_SETTLED = 2**13  # paths
_VOLUME_PATHS = 2**9


class Pilot:
    """Of about ``n_values`` paths times dates. The last ``n_own`` columns of the factors are the user's, and are 0."""

    def __init__(
        self, problem: HedgingProblem, ranges: Ranges | None, with_parameters: bool, n_own: int, n_values: int
    ) -> None:
        self._problem = problem
        self._ranges = ranges
        self._with_parameters = with_parameters
        self._n_own = n_own
        self._n_paths = max(min(n_values // len(problem.grid), 2**16), _FEWEST_PATHS)
        self.source = None if problem.settlement is None else SettledPaths(problem)

    def paths(self) -> MarketPaths:
        paths = self._of_models() if self.source is None else self._settled
        paths = paths._replace(factors=nn.functional.pad(paths.factors, (0, self._n_own)))
        return MarketPaths(*(part.to(self._problem.at_dates.device) for part in paths))

    def _of_models(self) -> MarketPaths:
        problem = self._problem
        models = [problem.model]
        values = None
        if self._ranges is not None:
            values = self._ranges.draw(_MODELS, 0, Stream.FITTING)
            models = [self._ranges.model_at(point) for point in values]
        handed = values if self._with_parameters else None
        source = PathsOfModels(models, problem.grid, problem.quotes.quoted, True, handed)
        return source(Uniforms(0, Stream.FITTING), range(self._n_paths), torch.float32)

    @cached_property
    def _settled(self) -> MarketPaths:
        """They are kept, since they are small and slow to make."""
        assert self.source is not None
        return self.source(Uniforms(0, Stream.FITTING), range(min(self._n_paths, _MOST_SETTLED)), torch.float32)

    @cached_property
    def volumes(self) -> Tensor | None:
        """``[instruments]``, the holdings that match the expected volume, if there are PPAs, all at a fixed price."""
        problem = self._problem
        if self.source is None or problem.settlement is None or not problem.settlement.payoffs:
            return None
        if not all(own.contract.terms.is_fixed for own in problem.settlement.payoffs):
            return None
        traded = problem.quotes.quoted[: problem.n_instruments]
        futures = [one if isinstance(one, Underlying) else None for one in traded]
        rows = range(_VOLUME_PATHS)
        parts = [rows[first:][: self.source.size] for first in rows[:: self.source.size]]
        spots = (self.source.spots(Uniforms(0, Stream.FITTING), part) for part in parts)
        sums = [len(part) * problem.settlement.volumes(own, futures) for part, own in zip(parts, spots, strict=True)]
        return torch.stack(sums).sum(0) / len(rows)


def in_parts(paths: MarketPaths) -> list[MarketPaths]:
    size = max(_PART_VALUES // len(paths.times), _LEAST_PART)
    return [rows_of(paths, slice(first, first + size)) for first in range(0, len(paths.spot), size)]
