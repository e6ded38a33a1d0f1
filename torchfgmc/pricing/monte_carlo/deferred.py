"""One backward pass through the making of a table for all the groups of paths, in place of one each."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc.processes.sampler import FactorSampler, Sampler

_MOST_ROWS = 4  # with more, that pass is no longer mostly fixed costs, and a batch of them takes much memory


class DeferredTable:
    """Cuts the graph at the table that a sampler's kernel has read, for good. Gradients then stop at ``leaf``."""

    def __init__(self, sampler: Sampler) -> None:
        self._motion: Tensor | None = None
        self.leaf = torch.zeros(0, dtype=torch.float64, device="cpu", requires_grad=True)
        steps = sampler.steps if isinstance(sampler, FactorSampler) else None
        if steps is not None and steps.table.motion is not None and len(steps.table.knots) <= _MOST_ROWS:
            self._motion = steps.table.motion
            self.leaf = steps.table.motion = self._motion.detach().requires_grad_()

    def slopes(self, of_leaf: Tensor, parameters: Sequence[Tensor]) -> Tensor | float:
        """``[groups, parameters]``, flat, from each group's flat gradient in the ``leaf``."""
        if self._motion is None:
            return 0.0
        given = of_leaf.reshape(-1, *self.leaf.shape)
        try:
            found = torch.autograd.grad(
                self._motion, parameters, given, retain_graph=True, allow_unused=True, is_grads_batched=True
            )
        except RuntimeError:  # a user's law may have a backward pass that cannot be batched
            each = [torch.autograd.grad(self._motion, parameters, one, True, materialize_grads=True) for one in given]
            found = tuple(torch.stack(parts) for parts in zip(*each, strict=True))
        columns = [
            given.new_zeros(len(given), parameter.numel()) if slope is None else slope.reshape(len(given), -1)
            for slope, parameter in zip(found, parameters, strict=True)
        ]
        return torch.cat(columns, 1)
