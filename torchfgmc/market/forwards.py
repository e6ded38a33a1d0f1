"""Forward prices as functions of a model's state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.grids import take_columns
from torchfgmc.market.links import Link
from torchfgmc.processes.regimes import TODAY
from torchfgmc.sampling.program import Readout


class Forwards:
    """F(t, T) for a table of times by deliveries: ``link.moved(level, exposures . factors at t)``.

    Args:
        levels: ``[*batch, times, deliveries, 1]``, or with a last dimension of regimes if the level depends on them.
        reads: The positions of the factors in the state, and last that of any regime.

    Attributes:
        levels: As given.
        level: ``[*batch, times, deliveries]``, as of today's regime.
        exposures: One like ``level`` for each factor.
        factor_places: The position of each of those factors in the state.
    """

    def __init__(self, link: Link, levels: Tensor, exposures: Sequence[Tensor], reads: Sequence[int]) -> None:
        self.link = link
        self.level = levels[..., TODAY]
        self.exposures = [exposure.expand_as(self.level) for exposure in exposures]
        self.levels = levels
        self.factor_places = reads[: len(exposures)]
        self._regime = reads[-1] if len(reads) > len(exposures) else None
        self._varies_by_regime = self._regime is not None and (is_tracked(levels) or (levels != levels[..., :1]).any())
        self._is_one = [not is_tracked(exposure) and bool((exposure == 1).all()) for exposure in exposures]

    def single(self, states: Sequence[Tensor], overwrite: bool = False) -> Tensor:
        """``[*batch, paths, times]`` for the first delivery, from states of that shape. It may ``overwrite`` them."""
        level = self._in_regime(self.levels[..., None, :, 0, :], states)
        return self._moved(level, self._shock([states[i] for i in self.factor_places], level, overwrite))

    def single_at(self, states: Sequence[Tensor], columns: Tensor, overwrite: bool = False) -> Tensor:
        """``single``, from the column of the states that each time reads. Many times may read one, as a day's do."""
        level = self._in_regime(self.levels[..., None, :, 0, :], states, columns)
        factors = [states[i] for i in self.factor_places]
        if _gains_by_products(len(factors), columns):
            return self._moved(level, self._shock_by_products(factors, columns))
        return self._moved(level, self._shock([take_columns(factor, columns) for factor in factors], level, overwrite))

    def weighted_sum(self, states: Sequence[Tensor], weights: Tensor, columns: Tensor | None = None) -> Tensor:
        """``[*batch, paths, times]`` over the deliveries, with ``weights`` of shape ``[times, deliveries]``."""
        read = [states[i] if columns is None else take_columns(states[i], columns) for i in self.factor_places]
        factors = torch.stack([factor.mT for factor in read], -2).mT
        exposures = torch.stack(self.exposures, -2).to(factors)
        sums = self.link.weighted_sum(self.levels.to(factors), exposures, factors, weights.to(factors))
        return self._in_regime(sums, states, columns)

    def shocks(self, states: Sequence[Tensor], time: int, deliveries: Tensor) -> Tensor:
        """``[*batch, deliveries, paths]``: exposures . factors, for one time and some deliveries."""
        factors = torch.stack([states[i][..., time] for i in self.factor_places], -2)
        return torch.stack([exposure[..., time, deliveries] for exposure in self.exposures], -1).to(factors) @ factors

    def readout(self, columns: Tensor) -> Readout | None:
        """``single_at`` as a sampler's kernel can run it, if it can. ``done`` has the ``columns`` of the grid."""
        if self._regime is not None and (self.levels != self.levels[..., :1]).any():
            return None
        weights = torch.stack([exposure[..., 0] for exposure in self.exposures], -1)
        level = self.level[..., 0].reshape(-1, len(columns))
        return self.link.readout(columns, weights.reshape(*level.shape, -1), level)

    def _in_regime(self, values: Tensor, states: Sequence[Tensor], columns: Tensor | None = None) -> Tensor:
        """From a last dimension that runs over the regimes."""
        if self._regime is None or not self._varies_by_regime:
            return values[..., 0]
        regime = states[self._regime] if columns is None else take_columns(states[self._regime], columns)
        position = regime.long()[..., None] % values.shape[-1]
        return values.to(regime.device).expand(*regime.shape, -1).gather(-1, position)[..., 0].to(regime.dtype)

    def _moved(self, level: Tensor, shock: Tensor) -> Tensor:
        level = level.to(shock)
        return self.link.moved(level, shock) if is_tracked(level, shock) else self.link.moved_in_place(level, shock)

    def _shock(self, factors: Sequence[Tensor], level: Tensor, overwrite: bool) -> Tensor:
        terms = [
            factor if is_one else factor * exposure[..., None, :, 0].to(factor)
            for factor, exposure, is_one in zip(factors, self.exposures, self._is_one, strict=True)
        ]
        if is_tracked(level, *terms):
            return sum(terms[1:], terms[0])
        shock = terms[0] if overwrite or not self._is_one[0] else terms[0].clone()
        for term in terms[1:]:
            shock.add_(term)
        return shock

    def _shock_by_products(self, factors: Sequence[Tensor], columns: Tensor) -> Tensor:
        """One matrix product for each column, whose times are padded to the same number."""
        used, group, counts = columns.unique_consecutive(return_inverse=True, return_counts=True)
        width = int(counts.max())
        place_in_group = torch.arange(len(columns), device=CPU) - (counts.cumsum(0) - counts)[group]
        slots = (group * width + place_in_group).to(factors[0].device)
        exposures = torch.stack([exposure[..., 0] for exposure in self.exposures], -1).to(factors[0])
        padded = exposures.new_zeros(*exposures.shape[:-2], len(used) * width, len(factors))
        padded = padded.index_copy(-2, slots, exposures).unflatten(-2, (-1, width))
        stacked = torch.stack([take_columns(factor, used).mT for factor in factors], -2).mT
        shock = (stacked @ padded.mT).transpose(-3, -2).flatten(-2)
        return shock if len(slots) == shock.shape[-1] else shock.gather(-1, slots.expand(*shock.shape[:-1], -1))


def _gains_by_products(n_factors: int, columns: Tensor) -> bool:
    """Whether a matrix product for each column is cheaper than a copy of each factor for each time."""
    if n_factors < 3:
        return False
    counts = columns.unique_consecutive(return_counts=True)[1]
    columns_are_shared = len(columns) > 3 * len(counts)
    padding_is_small = len(counts) * int(counts.max()) < 2 * len(columns)
    return columns_are_shared and padding_is_small
