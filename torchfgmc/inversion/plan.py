"""Where each law's centre is, how wide it is, and how far its characteristic function reaches."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc.inversion.interface import CharacteristicFunction, InversionError
from torchfgmc.inversion.windows import DAMPING

_NEGLIGIBLE = 1e-14
_LOW_RUNGS = 10
_LOG_MGF_LIMIT = 8.0  # at twice the shift; by Chernoff, under exp(8 - DAMPING) lies beyond half a period


class Plan(NamedTuple):
    centre: Tensor
    period: Tensor  # of the base level
    bandwidth: Tensor  # beyond it only the atom is left of the CF; inf if that is past the resolution
    resolution: Tensor
    has_atom: Tensor


@torch.no_grad()
def make_plan(cf: CharacteristicFunction, tolerance: float) -> Plan:
    sd = cf.sd
    if not (sd.isfinite() & (sd > 0)).all():
        raise InversionError("The variance of a step is 0 or not finite in float64. Check the parameters and the step.")
    rows = torch.arange(len(sd), device=sd.device)
    resolution = 0.01 * tolerance * sd

    def ladder(ratio: float, rungs: int) -> Tensor:
        return ratio ** torch.arange(rungs, dtype=sd.dtype, device=sd.device)[:, None]

    u = ladder(2.0, math.ceil(math.log2(1e5 / tolerance))) / sd
    shifts = torch.minimum(0.45 * torch.minimum(cf.p_minus, cf.p_plus), 1.98 / sd) * ladder(0.75, 40)
    # High frequencies are dear over long steps, where the CF has mostly died out before them.
    first = cf.log_cf(torch.cat([2j * shifts, -2j * shifts, u[:_LOW_RUNGS] + 0j]), rows)
    left, right, log_cf = first.split([len(shifts), len(shifts), _LOW_RUNGS])
    if (log_cf[-2:].real > math.log(_NEGLIGIBLE)).any():
        log_cf = torch.cat([log_cf, cf.log_cf(u[_LOW_RUNGS:] + 0j, rows)])
    u = u[: len(log_cf)]

    has_atom = cf.atom > _NEGLIGIBLE
    modulus = torch.exp(log_cf.real)
    last = _last_true(modulus > _NEGLIGIBLE).clamp(max=len(u) - 2)[None]
    delay = (log_cf.imag.diff(dim=0) / u.diff(dim=0)).gather(0, last)[0]
    # A needle finer than the resolution sits at the drift, and saying so keeps a one-sided law on its side.
    centre = torch.where(has_atom | (delay.abs() < 0.1 * resolution), 0.0, delay)

    last = _last_true((torch.exp(log_cf) - cf.atom).abs() > _NEGLIGIBLE + 1e-15 * cf.atom)
    bandwidth = torch.where(last < len(u) - 1, 2.0 ** (last + 1).to(sd.dtype) / sd, math.inf)

    log_mgf = torch.maximum(left.real + 2 * shifts * centre, right.real - 2 * shifts * centre)
    shift = torch.where(log_mgf <= _LOG_MGF_LIMIT, shifts, 0.0).amax(0)
    if not (shift > 0).all():
        raise InversionError("The law's exponential moments overflow well inside its strip. Check exponent and strip.")
    return Plan(centre, DAMPING / shift, bandwidth, torch.maximum(resolution, cf.blur), has_atom)


def _last_true(mask: Tensor) -> Tensor:
    return (mask * torch.arange(len(mask), device=mask.device)[:, None]).amax(0)
