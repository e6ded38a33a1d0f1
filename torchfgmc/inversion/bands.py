"""The Fourier inversion itself, band by band.

It inverts CF - 1, which gives G = CDF - (unit step at the centre): the CDF on the left and minus the survival function
on the right, so both tails keep their digits. Level j holds G as seen through window j, on a grid about the centre.
Outside the next level's span that is G itself, since the finer bands vanish there.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.checks import check_memory
from torchfgmc._common.powers import expm1
from torchfgmc.inversion.interface import CharacteristicFunction, InversionError, hermitian_fft
from torchfgmc.inversion.plan import Plan
from torchfgmc.inversion.windows import PANELS, RATIO, REACH, STENCIL, TAPS, Windows, windows

_REFINEMENTS = (1, 4, 16, 64)
_VALUES_AT_ONCE = 2**13  # keeps the exponent's temporaries in the cache


class Levels(NamedTuple):
    values: Tensor  # [levels, rows, samples]; a resolved row's last level holds the continuous part of its CDF
    last: Tensor
    resolved: Tensor  # whether the bands exhaust the CF; if not, a core about the centre is left unresolved
    atom: Tensor
    error: Tensor
    grid: Windows


def invert(cf: CharacteristicFunction, plan: Plan, tolerance: float) -> Levels:
    """Invert on the standard grid, and on finer ones for a law with sharp features away from its centre."""
    previous = math.inf
    for refinement in _REFINEMENTS:
        levels = _invert_on(cf, plan, windows(refinement, cf.sd.device))
        worst = levels.error.max().item()
        if math.isnan(worst):
            raise InversionError("The law's exponent gave NaN inside its strip. Check exponent and strip.")
        only_rounding_is_left = previous / 4 < worst <= tolerance / 4
        if worst <= max(tolerance / 1000, 1e-12) or only_rounding_is_left:
            return levels
        previous = worst
    if worst > tolerance / 4:
        raise InversionError(
            f"The CDF reaches an error of {worst:.1e}, which is too much for tolerance={tolerance:g}: the law has a "
            "kink or a narrow peak away from its centre. Raise tolerance, or smooth the jump sizes."
        )
    return levels


def _invert_on(cf: CharacteristicFunction, plan: Plan, grid: Windows) -> Levels:
    n_rows, device = len(cf.sd), cf.sd.device
    spacing = 2 * math.pi / plan.period
    # A window is flat, to rounding, up to a sixth of its top frequency.
    needed = torch.ceil(torch.log(6 * plan.bandwidth / (grid.nodes * spacing)) / math.log(RATIO))
    allowed = torch.ceil(torch.log(REACH * plan.period / plan.resolution) / math.log(RATIO)) - 1
    resolved = needed <= allowed
    last = torch.minimum(needed, allowed).clamp(min=1).long()
    n_bands = int(last.max())
    check_memory(f"Inverting {n_rows} laws", 40.0 * n_bands * n_rows * grid.samples, device, "Use a smaller batch.")

    every_row = torch.arange(n_rows, device=device)
    base = _centred_log_cf(cf, plan, grid.base_frequencies.flatten(), torch.zeros_like(every_row), every_row)
    spectra = _expm1(base).reshape(n_rows, 2, -1)
    left, right = hermitian_fft(spectra * grid.base_weights, grid.samples).unbind(1)
    half = grid.samples // 2
    values = [torch.cat([left[:, :half], right[:, half:]], 1) * grid.undamping]

    band, rows = (torch.arange(n_bands, device=device)[:, None] < last).nonzero().unbind(1)
    if cf.is_smooth:
        # A few nodes a level stand for all of its frequencies, which matters where each is a long quadrature.
        panel, owner = (torch.arange(n_bands + PANELS - 1, device=device)[:, None] < last + PANELS - 1).nonzero().T
        found = _centred_log_cf(cf, plan, grid.panel_frequencies, panel + 2 - PANELS, owner)
        panels = found.new_zeros(n_bands + PANELS - 1, n_rows, found.shape[1]).index_put((panel, owner), found)
        raw = _expm1(torch.cat([panels[band + i, rows] for i in range(PANELS)], 1) @ grid.from_panels)
    else:
        raw = _expm1(_centred_log_cf(cf, plan, grid.band_frequencies, band + 1, rows))
    spectra = raw * grid.band_weights
    bands = hermitian_fft(spectra[:, : grid.nodes], grid.samples)

    dense = bands.new_zeros(n_bands, n_rows, grid.samples).index_put((band, rows), bands)
    start = half - half // RATIO - TAPS // 2
    width = grid.samples // RATIO + TAPS
    for finer in dense.unbind():
        middle = values[-1][:, start : start + width]
        values.append(finer + (middle.unfold(1, TAPS + 1, 1) @ grid.upsampling).flatten(1))

    atom = torch.where(plan.has_atom, cf.atom, 0.0)
    step = (resolved * (1 - atom))[:, None] * grid.smooth_step
    stacked = torch.stack(values).index_put((last, every_row), step, accumulate=True)

    with torch.no_grad():
        predicted = torch.view_as_complex((bands @ grid.check_phases).unflatten(1, (-1, 2)))
        aliasing = (predicted - spectra[:, grid.nodes :]).abs().amax(1) * grid.nodes / 2
        discarded = (raw[:, : grid.nodes] + (1 - atom[rows, None])).abs() @ grid.cut_off
        truncation = torch.where(resolved[rows] & (band + 1 == last[rows]), 2 * discarded, 0.0)
        error = _interpolation_error(stacked, last, resolved, grid).index_add(0, rows, aliasing + truncation)
    return Levels(stacked, last, resolved, atom, error, grid)


def _centred_log_cf(
    cf: CharacteristicFunction, plan: Plan, frequencies: Tensor, levels: Tensor, rows: Tensor
) -> Tensor:
    """[columns, frequencies], each column in the units of its own level and row."""
    units = 2 * math.pi / plan.period[rows] * RATIO ** levels.to(plan.period.dtype)
    parts = []
    size = max(_VALUES_AT_ONCE // len(frequencies), 1)
    for some_units, some_rows in zip(units.split(size), rows.split(size), strict=True):
        u = (frequencies + 0j)[:, None] * some_units
        parts.append((cf.log_cf(u, some_rows) - u * (1j * plan.centre[some_rows])).T)
    return torch.cat(parts)


def _expm1(z: Tensor) -> Tensor:
    return torch.complex(*expm1(z.real.contiguous(), z.imag))


def _interpolation_error(values: Tensor, last: Tensor, resolved: Tensor, grid: Windows) -> Tensor:
    roughness = (values.unflatten(2, (-1, STENCIL)) @ grid.roughness).abs()
    n_blocks = roughness.shape[2]
    inner = int(n_blocks * (0.5 - REACH / RATIO))
    outer = math.ceil(n_blocks * (0.5 - REACH))
    ring = torch.maximum(roughness[..., outer:inner].amax(2), roughness[..., n_blocks - inner : -outer].amax(2))
    level = torch.arange(len(values), device=values.device)[:, None]
    worst = torch.where(resolved & (level == last), roughness[..., outer:-outer].amax(2), ring)
    return torch.where(level <= last, worst, 0.0).amax(0)
