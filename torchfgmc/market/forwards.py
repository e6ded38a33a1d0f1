"""Forward prices as functions of a model's state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.grids import take_columns
from torchfgmc.market.links import Link
from torchfgmc.sampling.program import Readout


class Forwards:
    """F(t, T) for a table of times by deliveries: ``form.moved(level, exposures . state at t)``.

    A model whose forwards are not of that shape overrides ``single``, ``single_at`` and ``weighted_sum``.

    Attributes:
        level: ``[*batch, times, deliveries]``.
        exposures: One like ``level`` for each factor.
    """

    def __init__(self, form: Link, level: Tensor, exposures: Sequence[Tensor]) -> None:
        self.form, self.level = form, level
        self.exposures = [exposure.expand_as(level) for exposure in exposures]
        self._is_one = [not is_tracked(exposure) and bool((exposure == 1).all()) for exposure in exposures]

    def single(self, states: Sequence[Tensor], overwrite: bool = False) -> Tensor:
        """``[*batch, paths, times]`` for the first delivery, from states of that shape. It may ``overwrite`` them."""
        return self.moved(self.level[..., None, :, 0], states, overwrite)

    def single_at(self, states: Sequence[Tensor], columns: Tensor, overwrite: bool = False) -> Tensor:
        """``single``, from the column of the states that each time reads. Many times may read one, as a day's do."""
        used, group, counts = columns.unique_consecutive(return_inverse=True, return_counts=True)
        width = int(counts.max())
        if len(states) < 3 or not 3 * len(used) < len(columns) <= len(used) * width < 2 * len(columns):
            return self.single([take_columns(state, columns) for state in states], overwrite)
        # One matrix product for each column is far cheaper than a copy of each factor for each time.
        device = states[0].device
        slots = (group * width + torch.arange(len(columns), device=CPU) - (counts.cumsum(0) - counts)[group]).to(device)
        exposures = torch.stack([exposure[..., 0] for exposure in self.exposures], -1).to(states[0])
        padded = exposures.new_zeros(*exposures.shape[:-2], len(used) * width, len(states)).index_copy(
            -2, slots, exposures
        )
        factors = torch.stack([take_columns(state, used).mT for state in states], -1)
        shock = (factors @ padded.unflatten(-2, (-1, width)).mT).transpose(-3, -2).flatten(-2)
        if len(slots) < shock.shape[-1]:
            shock = shock.gather(-1, slots.expand(*shock.shape[:-1], -1))
        level = self.level[..., None, :, 0].to(shock)
        return self.form.moved(level, shock) if is_tracked(level, shock) else self.form.moved_in_place(level, shock)

    def readout(self, columns: Tensor) -> Readout | None:
        """``single_at`` as a sampler's kernel can run it, if it can. ``done`` has the ``columns`` of the grid."""
        return self.linear_readout(columns) if type(self) is Forwards else None

    def linear_readout(self, columns: Tensor) -> Readout:
        weights = torch.stack([exposure[..., 0] for exposure in self.exposures], -1)
        level = self.level[..., 0].reshape(-1, len(columns))
        return Readout(columns, weights.reshape(*level.shape, -1), level, self.form.is_exponential)

    def weighted_sum(self, states: Sequence[Tensor], weights: Tensor) -> Tensor:
        """``[*batch, paths, times]`` over the deliveries, with ``weights`` of shape ``[times, deliveries]``."""
        return self.summed(self.level[..., None], states, weights)[..., 0]

    def moved(self, level: Tensor, states: Sequence[Tensor], overwrite: bool) -> Tensor:
        """``single``, from a level that broadcasts against the states."""
        level = level.to(states[0])
        terms = [
            state if is_one else state * exposure[..., None, :, 0].to(state)
            for state, exposure, is_one in zip(states, self.exposures, self._is_one, strict=True)
        ]
        if is_tracked(level, *terms):
            return self.form.moved(level, sum(terms[1:], terms[0]))
        shock = terms[0] if overwrite or not self._is_one[0] else terms[0].clone()
        for term in terms[1:]:
            shock.add_(term)
        return self.form.moved_in_place(level, shock)

    def summed(self, levels: Tensor, states: Sequence[Tensor], weights: Tensor) -> Tensor:
        """``weighted_sum``, for each of some levels along a last dimension."""
        stacked = torch.stack([state.mT for state in states], -2).mT
        exposures = torch.stack(self.exposures, -2).to(stacked)
        return self.form.weighted_sum(levels.to(stacked), exposures, stacked, weights.to(stacked))
