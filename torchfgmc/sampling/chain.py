"""Paths of a Markov chain, by the same uniforms in both back ends."""

import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.sampling.backends import Backend
from torchfgmc.sampling.uniforms import Uniforms


def walk(
    probabilities: Tensor,
    uniforms: Uniforms,
    factor: int,
    paths: range,
    n_steps: int,
    device: torch.device,
    backend: Backend = "auto",
) -> Tensor:
    """``[steps, paths]`` states as uint8. ``probabilities`` has a row for each state, and last one for the start."""
    thresholds = probabilities.cumsum(1)[:, :-1].contiguous().to(device)
    if thresholds.device == CPU and backend != "torch":
        from torchfgmc.sampling.fused import walk_fused  # loads Numba

        return walk_fused(thresholds, uniforms, factor, paths, n_steps)
    # Each step maps every state to the next, and maps compose, so doubling takes the place of a loop over the steps.
    u = uniforms(factor, paths, range(n_steps), device)[..., None]
    maps = torch.zeros((), dtype=torch.uint8, device=device)
    for threshold in thresholds.unbind(1):
        maps = maps + (u >= threshold)
    maps = maps.expand(n_steps, len(paths), len(thresholds))
    for span in (2**k for k in range((n_steps - 1).bit_length())):
        maps = torch.cat([maps[:span], maps[span:].gather(-1, maps[:-span].long())])
    return maps[..., -1].contiguous()
