"""What an inversion takes and what it gives. Laws come in a flat batch, and each is called a row."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchfgmc.sampling.quantile_table import QuantileTable

DEFAULT_TOLERANCE = 1e-8


class InversionError(ValueError):
    """A law cannot be tabulated to the tolerance asked for.

    >>> import torchfgmc as fg
    >>> issubclass(fg.InversionError, ValueError)
    True
    """


def check_tolerance(tolerance: float) -> None:
    if not isinstance(tolerance, int | float) or not 1e-11 <= tolerance <= 1e-3:
        raise ValueError(f"tolerance must be between 1e-11 and 1e-3, but got {tolerance!r}.")


class CharacteristicFunction(NamedTuple):
    """Laws with exponential tails, each with its drift taken out. Every tensor is float64 of shape ``[rows]``."""

    log_cf: Callable[[Tensor, Tensor], Tensor]  # complex u [nodes, columns], and the row of each column
    sd: Tensor
    p_minus: Tensor
    p_plus: Tensor
    atom: Tensor  # the probability of exactly 0
    blur: Tensor  # the finest scale that rounding in log_cf leaves meaningful
    is_smooth: bool = False  # whether log_cf is known to be tame within pi / 2 of the real line in log u


class Probabilities(NamedTuple):
    cdf: Tensor
    sf: Tensor
    density: Tensor  # of the continuous part


class Inverted(Protocol):
    """Distribution functions of the rows."""

    error: Tensor  # the estimated largest error of each row's CDF
    resolution: Tensor  # the distance from the centre within which that estimate does not hold

    def __call__(self, x: Tensor, rows: Tensor) -> Probabilities:
        """Evaluate row ``rows[i]`` at ``x[i]``; both are flat."""

    def quantile_table(self) -> QuantileTable:
        """The inverse of each row's CDF."""


Method = Callable[[CharacteristicFunction, float], Inverted]


def hermitian_fft(spectrum: Tensor, samples: int) -> Tensor:
    """``torch.fft.hfft``, whose lazy conjugate is lost under a dispatch mode in inference mode."""
    return torch.fft.irfft(spectrum.conj_physical(), samples, norm="forward")
