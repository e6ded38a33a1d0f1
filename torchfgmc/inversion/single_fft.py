"""The published method: one complex-shifted FFT, a spline, and exponential tails."""

import math
import warnings

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_finite
from torchfgmc.inversion.interface import CharacteristicFunction, InversionError, Probabilities
from torchfgmc.inversion.quantiles import monotone_table
from torchfgmc.sampling.quantile_table import QuantileTable

_POOR = 1e-4  # the paper's own limit on the probability that is left outside its grid
_SMALLEST_STEP = 0.01
_MOST_M = 22


class SingleFFT:
    """The inversion of Baviera and Manzoni, for ``method=``. It ignores ``tolerance``, and has no gradients.

    It suits long steps, and warns when its error bound is above 1e-4.

    Args:
        m: The FFT has 2^m points, for m from 6 to 22.
        h: The step in frequency; by default, by the paper's rule.
        a: The complex shift, in (-p_minus / 2, p_plus / 2); by default, near the further end.

    >>> import torchfgmc as fg
    >>> z = fg.OUNTS(b=0.2162, alpha=0.4, kappa=0.256, sigma=0.201).innovation(1.0, method=fg.SingleFFT())
    >>> round(z.cdf(0.0).item(), 8)
    0.5
    """

    def __init__(self, m: int = 16, h: float | None = None, a: float | None = None) -> None:
        self.m = as_count("m", m, 6)
        self.h = h
        self.a = a
        if self.m > _MOST_M:
            raise ValueError(f"m must be at most {_MOST_M}, but got {m}.")
        if h is not None:
            as_finite("h", h, constraints.positive)

    def __call__(self, cf: CharacteristicFunction, tolerance: float) -> "_Splines":
        splines = _Splines([_Spline(self, cf, row) for row in range(len(cf.sd))], cf.sd)
        if splines.error.max() > _POOR:
            warnings.warn(
                f"The single FFT's error bound is {splines.error.max():.1e}: its grid is too coarse for this step. "
                "Leave out method= for the banded inversion, or raise m.",
                RuntimeWarning,
                stacklevel=2,
            )
        return splines


class _Spline:
    """One row's law, given at least one jump."""

    def __init__(self, method: SingleFFT, cf: CharacteristicFunction, row: int) -> None:
        def log_cf(u: np.ndarray) -> np.ndarray:
            rows = torch.tensor([row], device=cf.sd.device)
            values = torch.cat(
                [cf.log_cf(part.to(rows.device), rows) for part in torch.from_numpy(u + 0j)[:, None].split(4096)]
            )
            if values.requires_grad:
                raise ValueError("SingleFFT has no gradients. Leave out method=, or use torch.no_grad().")
            return values[:, 0].cpu().numpy()

        def conditional(u: np.ndarray) -> np.ndarray:
            return (np.exp(log_cf(u)) - self.atom) / (1 - self.atom)

        sd, p_minus, p_plus, self.atom = (part[row].item() for part in (cf.sd, cf.p_minus, cf.p_plus, cf.atom))
        left, right = (0.495 * rate if math.isfinite(rate) else 0.0 for rate in (p_minus, p_plus))
        a = math.copysign(min(max(left, right) or math.inf, 3 / sd), right - left) if method.a is None else method.a
        if not (-p_minus / 2 < a < p_plus / 2 and a):
            raise ValueError(f"a must be non-zero and between {-p_minus / 2:g} and {p_plus / 2:g}, but got {a!r}.")
        n = 2**method.m
        h = method.h or _step(-log_cf(np.array([1e9, 2e9]) / sd).real, 1e9 / sd, a, n)

        # The paper's grid is about 0, where these laws have their drift; ours follows the mean.
        mean = log_cf(np.array([1e-5 / sd]))[0].imag * sd / 1e-5
        u = (np.arange(n) + 0.5) * h
        x = (np.arange(n) - n // 2) * 2 * math.pi / (n * h)
        spectrum = conditional(u - 1j * a) / (1j * u + a) * np.exp(-1j * u * (mean + x[0]))
        sums = (np.fft.fft(spectrum) * np.exp(-0.5j * h * (x - x[0]))).real
        x = x + mean
        cdf = (a > 0) - h / math.pi * np.exp(np.minimum(-a * x, 600)) * sums
        kept = _monotone_run(cdf)
        self.x, self.cdf = x[kept], cdf[kept]
        self.spline = CubicSpline(self.x, self.cdf)
        self.rates = (
            math.log(self.cdf[1] / self.cdf[0]) / (x[1] - x[0]),
            math.log((1 - self.cdf[-2]) / (1 - self.cdf[-1])) / (x[1] - x[0]),
        )

        # With the CF's decay fitted at the top frequency, the paper's two truncation bounds are one formula.
        lower, top, doubled = np.abs(conditional(np.array([0.9 * n * h - 1j * a, n * h - 1j * a, -2j * a])))
        decay = math.log(lower / top) / -math.log(0.9) if top > 1e-250 else math.inf
        growth = math.exp(2 * abs(a) * sd - a * mean)  # at the worse point two standard deviations from the mean
        truncation = growth * top / (math.pi * max(decay, 1e-9))
        aliasing = (1 + growth**2 * doubled) / (2 * math.sinh(min(2 * math.pi * abs(a) / h, 700)))
        # The paper's bound holds on its grid. Between the points, a spline through every other one shows the rest.
        between = np.abs(CubicSpline(self.x[::2], self.cdf[::2])(self.x[1:-1:2]) - self.cdf[1:-1:2]).max()
        self.error = min((1 - self.atom) * (truncation + aliasing + between + self.cdf[0] + 1 - self.cdf[-1]), 1.0)

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The CDF, atom included, and the density."""
        inside = x.clip(self.x[0], self.x[-1])
        left = self.cdf[0] * np.exp(-self.rates[0] * np.abs(x - inside))
        right = (1 - self.cdf[-1]) * np.exp(-self.rates[1] * np.abs(x - inside))
        cdf = np.select([x < inside, x > inside], [left, 1 - right], self.spline(inside))
        density = np.select(
            [x < inside, x > inside], [self.rates[0] * left, self.rates[1] * right], self.spline(inside, 1)
        )
        return (1 - self.atom) * cdf.clip(0, 1) + self.atom * ~np.signbit(x), (1 - self.atom) * density.clip(0)

    def table(self) -> QuantileTable:
        folds = np.arange(1, 300) / 8
        x = np.concatenate([self.x[0] - folds[::-1] / self.rates[0], self.x, self.x[-1] + folds / self.rates[1]])
        x = np.concatenate([x[x < 0], [-0.0, 0.0], x[x > 0], x[-1:].clip(0)])
        u, density = self.evaluate(x)
        u[-2:] = 1
        return monotone_table(*(torch.from_numpy(part)[None] for part in (u, x, density)))[0]


def _step(decays: np.ndarray, at: float, a: float, n: int) -> float:
    """The paper's h, from -log |CF| = ell u^omega at a far frequency and at twice it."""
    omega = math.log2(decays[1] / decays[0])
    if omega < 0.1:  # a power law
        return _SMALLEST_STEP
    return max((2 * math.pi * abs(a) / (decays[0] * (n / at) ** omega)) ** (1 / (omega + 1)), _SMALLEST_STEP)


def _monotone_run(cdf: np.ndarray) -> slice:
    """The increasing stretch inside (0, 1) with the most probability; the longest may be rounding noise."""
    rising = (np.diff(cdf) > 0) & (cdf[:-1] > 0) & (cdf[1:] < 1)
    starts, ends = np.flatnonzero(np.diff(rising, prepend=False, append=False)).reshape(-1, 2).T
    mass = np.where(ends - starts >= 3, cdf[ends] - cdf[starts], 0)
    if not mass.any():
        raise InversionError("The single FFT gives no increasing CDF at this step. Leave out method=, or raise m.")
    return slice(starts[mass.argmax()], ends[mass.argmax()] + 1)


class _Splines:
    def __init__(self, rows: list[_Spline], like: Tensor) -> None:
        self._rows = rows
        self.error = like.new_tensor([row.error for row in rows])
        self.resolution = 0 * like

    def __call__(self, x: Tensor, rows: Tensor) -> Probabilities:
        if x.requires_grad:
            raise ValueError("SingleFFT has no gradients. Leave out method=, or detach the argument.")
        points = x.cpu().numpy() + 0.0
        found = np.empty((2, len(x)))
        for i, row in enumerate(self._rows):
            here = (rows == i).cpu().numpy()
            found[:, here] = row.evaluate(points[here])
        cdf, density = torch.from_numpy(found).to(x.device)
        return Probabilities(cdf, 1 - cdf, density)

    def quantile_table(self) -> QuantileTable:
        table = QuantileTable.concatenate([row.table() for row in self._rows])
        return QuantileTable(table.knots.to(self.error.device), table.cubics.to(self.error.device))
