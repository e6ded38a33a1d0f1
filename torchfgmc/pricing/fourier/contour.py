"""Puts on many dates at once, by one contour integral whose nodes they share.

The contour is a hyperbola, bent to the side on which the strike's factor decays, and the trapezoid rule on it converges
exponentially (Boyarchenko and Levendorskii, "SINH-acceleration"). Each value is checked against the rule of half the
nodes, so a law that does not suit the contour is left to the banded inversion.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc.inversion.interface import CharacteristicFunction
from torchfgmc.pricing.fourier.state import State

_ANGLE = math.pi / 8  # half of the angle at which a Gaussian stops decaying
_NODES_AT_ONCE = 32
_FURTHEST = 30.0  # in the log of the frequency


class ContourPuts(NamedTuple):
    value: Tensor  # [strikes, rows]
    is_accurate: Tensor  # [rows]


def suits(state: State, strikes: Tensor) -> bool:
    """Whether the index is a line or a single exponential, of laws that go on smoothly beyond their strips."""
    is_simple = state.power is None or (len(state.power) == 1 and bool((state.power == 1).all() & (strikes > 0).all()))
    laws = [one.process.law for one in state.increments]
    is_plain = all(one.tilt is None for one in state.increments)
    return is_simple and is_plain and all(law.is_smooth() and not law.subtracts_drift() for law in laws)


def contour_puts(
    state: State, strikes: Tensor, cf: CharacteristicFunction, drift: Tensor, tolerance: float
) -> ContourPuts:
    if state.power is None:
        boundary = strikes - state.scale[0] - drift
        unit = torch.maximum(cf.sd, boundary.detach().abs()).max().clamp(min=1e-100)
        height = min(cf.p_minus.min().item() / 2, 0.5 / unit.item())
    else:
        boundary = torch.log(strikes / state.scale[0]) - drift
        unit = strikes.new_ones(())
        height = -0.5

    spacing = 2.2 / math.log(1e3 / tolerance)
    total = torch.zeros_like(boundary)
    change = torch.zeros_like(boundary)
    for side in -1, 1:
        is_own = (boundary <= 0) == (side > 0)
        for u, weights in _nodes(height, side * _ANGLE, spacing) if is_own.any() else ():
            s = -1j * u[:, None, None]
            log_cf = torch.stack([one.shared_log_cf(u) for one in state.increments]).sum(0)[:, None]
            kernel = weights[:, None, None] / (s * (s if state.power is None else 1 + s)) / unit
            terms = is_own * torch.exp(log_cf + s * (is_own * boundary)) * kernel
            total = total + terms.real.sum(0)
            change += (terms.real[::2].sum(0) - terms.real[1::2].sum(0)).detach()
            if not (terms[-1].abs() > 1e-4 * tolerance).any():
                break
    value = unit * total if state.power is None else strikes * (1 + total)
    return ContourPuts(value, (change.abs() < 0.3 * math.sqrt(tolerance)).all(0))


def _nodes(height: float, angle: float, spacing: float) -> Iterator[tuple[Tensor, Tensor]]:
    """Frequencies on the right half of the contour, which meets the imaginary axis at ``height``, and weights."""
    y = torch.arange(0, _FURTHEST, spacing, dtype=torch.float64, device="cpu") + 1j * angle
    scale = 2 * abs(height)
    weights = scale * torch.cosh(y) * spacing / math.pi
    weights[0] /= 2
    u = 1j * height + scale * (torch.sinh(y) - 1j * math.sin(angle))
    return zip(u.split(_NODES_AT_ONCE), weights.split(_NODES_AT_ONCE), strict=True)
