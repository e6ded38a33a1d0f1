"""The constants of the banded inversion, in grid units, where they are the same for every law and band.

Level j samples frequencies k h_j, for k below ``nodes``, and gives ``samples`` points over the period 2 pi / h_j. Each
level's period is a quarter of the one before.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.quadrature import gauss_legendre
from torchfgmc._common.transforms import transformable
from torchfgmc.inversion.interface import hermitian_fft

RATIO = 4
NODES = 192
SAMPLES = 1024
DAMPING = 48.0  # the complex shift times the base period: aliasing is exp(-48)
REACH = 0.485  # a level serves points this many periods from the centre, at most
STENCIL = 8
TAPS = 32
PANELS = 4  # of frequency, each a ratio wide, that a band spans before its weights vanish
_CHEBYSHEV = 24

# Frequencies off the grid, as shares of its top. A band that overflows its period mispredicts the values there.
_CHECKS = (0.03, 0.05, 0.07, 0.09, 0.12, 0.15, 0.2, 0.27, 0.37, 0.5)


class Windows(NamedTuple):
    nodes: int
    samples: int
    base_frequencies: Tensor  # [2, nodes]: shifted for the left tail, and for the right
    base_weights: Tensor
    undamping: Tensor  # [samples]
    band_frequencies: Tensor  # [nodes + checks]
    band_weights: Tensor
    panel_frequencies: Tensor  # Chebyshev nodes in log frequency, on the top panel of a level
    from_panels: Tensor  # [PANELS * those nodes, nodes + checks]: interpolates them to the band's frequencies
    check_phases: Tensor  # [samples, 2 checks]
    cut_off: Tensor  # [nodes]: what the last level's window discards
    smooth_step: Tensor  # [samples]: the unit step seen through a level's window
    upsampling: Tensor  # [TAPS + 1, RATIO]
    monomials: Tensor  # [STENCIL, STENCIL]: from samples to the polynomial about the stencil's middle
    roughness: Tensor  # [STENCIL]: from samples to the error of a stencil one point shorter


@transformable  # so that the cache never keeps a transform's tensors
@cache
def windows(refinement: int, device: torch.device) -> Windows:
    with torch.inference_mode(False), torch.device("cpu"):
        nodes, samples, *tensors = _build(NODES * refinement, SAMPLES * refinement)
        return Windows(nodes, samples, *(tensor.to(device) for tensor in tensors))


def _build(nodes: int, samples: int) -> Windows:
    k = torch.arange(nodes, dtype=torch.float64)
    position = torch.arange(samples, dtype=torch.float64) / samples - 0.5
    centring = 1 - 2 * (k % 2)  # puts the centre in the middle of the FFT's output

    shifts = torch.tensor([[1.0], [-1.0]], dtype=torch.float64) * DAMPING / (2 * math.pi)
    base_frequencies = k + 1j * shifts
    base_weights = 1j * _shifted_window(k, shifts, nodes) / (2 * math.pi * base_frequencies) * centring

    checks = torch.tensor([round(share * nodes) + 0.381966 for share in _CHECKS], dtype=torch.float64)
    frequencies = torch.cat([k, checks])
    band_weights = 1j * (_window(frequencies, nodes) - _window(RATIO * frequencies, nodes)) / frequencies.clamp(min=1)
    band_weights = band_weights / (2 * math.pi) * torch.cat([centring, torch.ones_like(checks)])
    check_phases = torch.view_as_real(torch.exp(2j * math.pi * position[:, None] * checks)).flatten(1) / samples

    sawtooth = 1j * _window(k, nodes) * (k > 0) / (2 * math.pi * k.clamp(min=1)) * centring
    seventh_difference = [(-1) ** i * math.comb(STENCIL - 1, i) for i in range(STENCIL)]
    return Windows(
        nodes,
        samples,
        base_frequencies,
        base_weights,
        torch.exp(-DAMPING * position.abs()),
        frequencies,
        band_weights,
        *_panel_interpolation(frequencies, nodes),
        check_phases,
        (1 - _window(k, nodes)) / (math.pi * k.clamp(min=1)),
        0.5 + position + hermitian_fft(sawtooth, samples),
        _upsampling(),
        _monomials(),
        2.5e-3 * torch.tensor(seventh_difference, dtype=torch.float64),
    )


def _edge(nodes: int) -> tuple[float, float]:
    """Middle and width of the window's erfc edge, which falls to 1e-16 at the top node and has a Gaussian kernel."""
    return nodes / 2, nodes / 11.6


def _window(k: Tensor, nodes: int) -> Tensor:
    middle, width = _edge(nodes)
    return (torch.erfc((k - middle) / width) - torch.erfc((k + middle) / width)) / 2


def _shifted_window(k: Tensor, shifts: Tensor, nodes: int) -> Tensor:
    """torch has no complex erfc, so integrate the window's slope up from the real axis."""
    middle, width = _edge(nodes)
    heights, weights = gauss_legendre(24, torch.zeros_like(shifts), shifts)
    z = k + 1j * heights
    slope = torch.exp(-(((z + middle) / width) ** 2)) - torch.exp(-(((z - middle) / width) ** 2))
    return _window(k, nodes) + 1j * (slope * weights).sum(0) / (width * math.sqrt(math.pi))


def _panel_interpolation(frequencies: Tensor, top: int) -> tuple[Tensor, Tensor]:
    order = torch.arange(_CHEBYSHEV, dtype=torch.float64)
    angles = math.pi * (order + 0.5) / _CHEBYSHEV
    place = (PANELS + torch.log(frequencies / top) / math.log(RATIO)).clamp(0, PANELS - 1e-12)
    at_targets = torch.cos(order[:, None] * torch.acos(2 * place.frac() - 1))
    weights = (torch.cos(angles[:, None] * order) * (2 - (order == 0).double())) @ at_targets / _CHEBYSHEV
    in_panel = torch.arange(PANELS)[:, None, None] == place.long()
    return top * RATIO ** ((torch.cos(angles) - 1) / 2), (in_panel * weights / weights.sum(0)).flatten(0, 1) + 0j


def _upsampling() -> Tensor:
    offsets = range(-TAPS // 2, TAPS // 2 + 1)
    weights = [
        [math.prod((phase / RATIO - j) / (i - j) for j in offsets if j != i) for phase in range(RATIO)] for i in offsets
    ]
    return torch.tensor(weights, dtype=torch.float64)


def _monomials() -> Tensor:
    """Lagrange polynomials multiplied out. Their numerators are exact in binary, unlike an inverted Vandermonde."""
    points = [i - (STENCIL - 1) / 2 for i in range(STENCIL)]
    rows = []
    for point in points:
        others = [other for other in points if other != point]
        product = [1.0]
        for other in others:
            product = [low - other * high for low, high in zip([0.0, *product], [*product, 0.0], strict=True)]
        rows.append([term / math.prod(point - other for other in others) for term in product])
    return torch.tensor(rows, dtype=torch.float64)
