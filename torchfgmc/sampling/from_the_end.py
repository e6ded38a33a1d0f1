"""Uniforms that stay with their dates when the valuation date moves."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfgmc.sampling.uniforms import Uniforms

_LAST_STEP = 2**30


@dataclass(frozen=True, eq=False)
class UniformsFromTheEnd(Uniforms):
    """Steps are counted back from each factor's last, so two grids that end alike share those of their common steps.

    It learns how many steps each factor has as it is asked. So it serves one sampler, whose first draw is thrown away.
    """

    n_steps: dict[int, int] = field(default_factory=dict)

    def __call__(self, factor: int, paths: range, steps: range, device: torch.device) -> Tensor:
        self.n_steps[factor] = max(self.n_steps.get(factor, 0), steps.stop)
        shift = _LAST_STEP - self.n_steps[factor]
        return super().__call__(factor, paths, range(steps.start + shift, steps.stop + shift), device)
