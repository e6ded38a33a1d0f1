"""Paths of a Markov chain, by the same uniforms in both back ends."""

import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.sampling.backends import Backend
from torchfgmc.sampling.uniforms import Uniforms


def walk(
    probabilities: Tensor, uniforms: Uniforms, factor: int, paths: range, n_steps: int, backend: Backend = "auto"
) -> Tensor:
    """``[steps, paths]`` states as uint8. ``probabilities`` has a row for each state, and last one for the start."""
    thresholds = probabilities.cumsum(1)[:, :-1].contiguous()
    if thresholds.device == CPU and backend != "torch":
        from torchfgmc.sampling.fused import walk_fused  # loads Numba

        return walk_fused(thresholds, uniforms, factor, paths, n_steps)
    state, states = torch.full((len(paths),), -1, device=thresholds.device), []
    for u in uniforms(factor, paths, range(n_steps), thresholds.device):
        state = (u[:, None] >= thresholds[state]).sum(1)
        states.append(state.to(torch.uint8))
    return torch.stack(states)
