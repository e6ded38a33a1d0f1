"""Other ways to simulate these processes, vectorised. Tempered stable parameters come as a dict, named as ours."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from numba import njit
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.stats.sampling import NumericalInversePolynomial

_CHUNK = 2**16  # keeps the temporaries of the exact schemes in the cache


def _step(b, sigma, dt):
    return math.exp(-b * dt), sigma * math.sqrt(-math.expm1(-2 * b * dt) / (2 * b))


def _on_threads(work, out):
    """``work(thread, rows)`` on equal shares of the rows, on the threads that torchfgmc gets."""
    shares = np.array_split(out, torch.get_num_threads())
    with ThreadPoolExecutor(len(shares)) as pool:
        list(pool.map(work, range(len(shares)), shares))
    return out


@njit(nogil=True, fastmath=True)
def _ziggurat(rng, out, n_steps, decay, scale, as_prices):
    for path in range(len(out)):
        x = total = 0.0
        for step in range(n_steps):
            x = decay * x + scale * rng.standard_normal()
            if out.shape[1] == 1:
                total += math.exp(x)
            else:
                out[path, step] = math.exp(x) if as_prices else x
        if out.shape[1] == 1:
            out[path, 0] = max(total / n_steps - 1, 0.0)


def gaussian_fused(b, sigma, dt, n_paths, n_steps, result="paths"):
    """One compiled loop over NumPy's ziggurat on SFC64. The result is 'paths', 'prices' or an 'asian' payoff."""

    def work(thread, rows):
        _ziggurat(np.random.Generator(np.random.SFC64(thread)), rows, n_steps, *_step(b, sigma, dt), result == "prices")

    return _on_threads(work, np.empty((n_paths, 1 if result == "asian" else n_steps)))


@njit(nogil=True, fastmath=True)
def _recur(out, normals, decay, scale):
    for path in range(len(out)):
        x = 0.0
        for step in range(out.shape[1]):
            out[path, step] = x = decay * x + scale * normals[path, step]


def gaussian_mkl(b, sigma, dt, n_paths, n_steps):
    """Intel's vectorised normals, in blocks that stay in the cache, and a compiled recursion."""
    import mkl_random

    def work(thread, rows):
        rng = mkl_random.MKLRandomState(thread, brng="SFMT19937")
        for block in np.array_split(rows, len(rows) // 2048 + 1):
            _recur(block, rng.standard_normal(block.shape, method="ICDF"), *_step(b, sigma, dt))

    return _on_threads(work, np.empty((n_paths, n_steps)))


def gaussian_torch(b, sigma, dt, n_paths, n_steps, dtype=torch.float64, device="cpu"):
    decay, scale = _step(b, sigma, dt)
    x = torch.empty(n_steps, n_paths, dtype=dtype, device=device).normal_(std=scale)
    for step in range(1, n_steps):
        x[step].add_(x[step - 1], alpha=decay)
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
