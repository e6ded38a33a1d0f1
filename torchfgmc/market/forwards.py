"""Forward prices as functions of a model's state."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc.market.forms import PriceForm


class Forwards:
    """F(t, T) for a table of times by deliveries: ``form.moved(level, exposures . state at t)``.

    A model whose forwards are not of that shape overrides ``single`` and ``weighted_sum``.

    Attributes:
        level: ``[*batch, times, deliveries]``.
        exposures: One like ``level`` for each factor.
    """

    def __init__(self, form: PriceForm, level: Tensor, exposures: Sequence[Tensor]) -> None:
        self.form, self.level = form, level
        self.exposures = [exposure.expand_as(level) for exposure in exposures]
        self._is_one = [not is_tracked(exposure) and bool((exposure == 1).all()) for exposure in exposures]

    def single(self, states: Sequence[Tensor], overwrite: bool = False) -> Tensor:
        """``[*batch, paths, times]`` for the first delivery, from states of that shape. It may ``overwrite`` them."""
        dtype = states[0].dtype
        level = self.level[..., None, :, 0].to(dtype)
        terms = [
            state if is_one else state * exposure[..., None, :, 0].to(dtype)
            for state, exposure, is_one in zip(states, self.exposures, self._is_one, strict=True)
        ]
        if is_tracked(level, *terms):
            return self.form.moved(level, sum(terms[1:], terms[0]))
        shock = terms[0] if overwrite or not self._is_one[0] else terms[0].clone()
        for term in terms[1:]:
            shock.add_(term)
        return self.form.moved_in_place(level, shock)

    def weighted_sum(self, states: Sequence[Tensor], weights: Tensor) -> Tensor:
        """``[*batch, paths, times]`` over the deliveries, with ``weights`` of shape ``[times, deliveries]``."""
        stacked = torch.stack([state.mT for state in states], -1)
        level, exposures = self.level.to(stacked), torch.stack(self.exposures, -2).to(stacked)
        return self.form.weighted_sum(level, exposures, stacked, weights.to(stacked))
