"""Other ways to simulate these processes, vectorised. Tempered stable parameters come as a dict, named as ours."""

import math

import numpy as np
import torch
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.stats.sampling import NumericalInversePolynomial

_CHUNK = 2**16  # keeps the temporaries of the exact schemes in the cache


def gaussian_numpy(b, sigma, dt, n_paths, n_steps):
    x = np.random.default_rng(0).standard_normal((n_steps, n_paths))
    x *= sigma * math.sqrt(-math.expm1(-2 * b * dt) / (2 * b))
    for step in range(1, n_steps):
        x[step] += math.exp(-b * dt) * x[step - 1]
    return x.T


def gaussian_torch(b, sigma, dt, n_paths, n_steps, dtype=torch.float64):
    x = torch.empty(n_steps, n_paths, dtype=dtype).normal_(std=sigma * math.sqrt(-math.expm1(-2 * b * dt) / (2 * b)))
    for step in range(1, n_steps):
        x[step].add_(x[step - 1], alpha=math.exp(-b * dt))
    return x.T


def _sides(p):
    return [(sign, p[f"alpha_{s}"], p[f"beta_{s}"], p[f"c_{s}"]) for sign, s in ((1, "p"), (-1, "n")) if p[f"c_{s}"]]


def _drift(p):
    return p["gamma_c"] - sum(sign * c * math.gamma(1 - a) * beta ** (a - 1) for sign, a, beta, c in _sides(p))


def _in_chunks(draw, n):
    return np.concatenate([draw(min(_CHUNK, n - first)) for first in range(0, n, _CHUNK)])


def _compound_poisson(rng, mean_count, n, jumps):
    owners = rng.integers(n, size=rng.poisson(mean_count * n))
    return np.bincount(owners, jumps(len(owners)), n)


def exact_ou_ts(p, dt, n, rng):
    """Finite-activity OU-TS, jump by jump: gamma jumps, each decayed from a uniform time."""

    def side(size, alpha, beta, c):
        def jumps(k):
            return rng.gamma(-alpha, 1 / beta, k) * np.exp(-p["b"] * dt * rng.random(k))

        return _compound_poisson(rng, c * math.gamma(-alpha) * beta**alpha * dt, size, jumps)

    total = _in_chunks(lambda size: sum(sign * side(size, *rest) for sign, *rest in _sides(p)), n)
    return total - _drift(p) * math.expm1(-p["b"] * dt) / p["b"]


def _tempered_stable(rng, alpha, beta, mass, n):
    """By rejection from Kanter's stable draws, in as many summands as keep the acceptance near 1 / e."""
    pieces = max(round(mass), 1)
    scale, acceptance, found, missing = (mass / pieces) ** (1 / alpha) / beta, math.exp(-mass / pieces), [], n * pieces
    while missing > 0:
        k = int(1.02 * missing / acceptance) + 16
        angle = math.pi * rng.random(k)
        stable = np.sin(alpha * angle) / np.sin(angle) ** (1 / alpha)
        stable *= scale * (np.sin((1 - alpha) * angle) / rng.standard_exponential(k)) ** (1 / alpha - 1)
        found.append(stable[beta * stable < rng.standard_exponential(k)])
        missing -= len(found[-1])
    return np.concatenate(found)[: n * pieces].reshape(pieces, n).sum(0)


def exact_ts_ou(p, dt, n, rng):
    """Finite-variation TS-OU: a tempered stable draw plus a compound Poisson sum of mixed gamma jumps."""
    span = p["b"] * dt

    def side(size, alpha, beta, c):
        def jumps(k):
            return rng.gamma(1 - alpha, 1 / beta, k) / (1 + math.expm1(alpha * span) * rng.random(k)) ** (1 / alpha)

        mass = c * math.gamma(1 - alpha) * beta**alpha * -math.expm1(-alpha * span) / alpha
        return _tempered_stable(rng, alpha, beta, mass, size) + _compound_poisson(rng, mass, size, jumps)

    total = _in_chunks(lambda size: sum(sign * side(size, *rest) for sign, *rest in _sides(p)), n)
    return total - _drift(p) * math.expm1(-span)


def paper_ts_ou(p, dt, n, rng, m=16, h=0.01):
    """The paper's method for TS-OU in NumPy and SciPy: one FFT, and a spline of the quantile."""
    size, a, kept = 2**m, p["beta_p"] / 2, math.exp(-p["b"] * dt)
    u, x = (np.arange(size) + 0.5) * h, (np.arange(size) - size // 2) * 2 * math.pi / (size * h)
    iu = 1j * u + a
    log_cf = iu * (1 - kept) * _drift(p)
    for sign, alpha, beta, c in _sides(p):
        log_cf += c * math.gamma(-alpha) * ((beta - sign * iu) ** alpha - (beta - sign * iu * kept) ** alpha)
    sums = (np.fft.fft(np.exp(log_cf - 1j * u * x[0]) / iu) * np.exp(-0.5j * h * (x - x[0]))).real
    cdf = 1 - h / math.pi * np.exp(-a * x) * sums
    breaks = np.flatnonzero((np.diff(cdf) <= 0) | (cdf[:-1] <= 0) | (cdf[1:] >= 1))
    run = slice(breaks[breaks < size // 2].max() + 1, breaks[breaks > size // 2].min() + 1)
    return CubicSpline(cdf[run], x[run])(rng.random(n).clip(cdf[run][0], cdf[run][-1]))


def pinv_nig(n, rng, steepness=10.0, scale=0.4):
    """SciPy's PINV needs a density in closed form, so it gets the normal inverse Gaussian's."""

    class Density:
        def pdf(self, x):
            radius = steepness * math.hypot(scale, x)
            return special.k1e(radius) * math.exp(-radius) / radius

    return NumericalInversePolynomial(Density(), center=0.0, u_resolution=1e-8, random_state=rng).rvs(n)
