"""Complex powers that keep their digits near 1 and their gradient at a zero exponent.

They take real and imaginary parts, since torch vectorises real transcendentals and not complex ones.
"""

import torch
from torch import Tensor


def log1p(real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
    """log(1 + z)."""
    return 0.5 * torch.log1p(torch.addcmul(real * (2 + real), imag, imag)), torch.atan2(imag, 1 + real)


def expm1(real: Tensor, imag: Tensor) -> tuple[Tensor, Tensor]:
    """exp(w) - 1."""
    half = 0.5 * imag
    sine, grown = torch.sin(half), torch.expm1(real)
    scaled = 2 * (grown + 1) * sine
    return grown - scaled * sine, scaled * torch.cos(half)


def box_cox(power: Tensor, real: Tensor, imag: Tensor) -> Tensor:
    """((1 + z)^power - 1) / power, which is log(1 + z) at power 0."""
    log_real, log_imag = log1p(real, imag)
    tiny = power.abs() < 1e-4
    safe = torch.where(tiny, 1.0, power)
    grown_real, grown_imag = expm1(safe * log_real, safe * log_imag)
    direct = torch.complex(grown_real / safe, grown_imag / safe)
    if not tiny.any():
        return direct
    log = torch.complex(log_real, log_imag)
    w = power * log
    return torch.where(tiny, log * (1 + w * (1 / 2 + w * (1 / 6 + w * (1 / 24 + w / 120)))), direct)


def power_difference(power: Tensor, start: Tensor, change: Tensor) -> Tensor:
    """((1 + start + change)^power - (1 + start)^power) / power, accurate for a small change."""
    log_real, log_imag = log1p(start.real, start.imag)
    ratio = change / (1 + start)
    return torch.polar(torch.exp(power * log_real), power * log_imag) * box_cox(power, ratio.real, ratio.imag)
