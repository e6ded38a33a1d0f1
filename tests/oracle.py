"""An inversion that shares nothing with the library's: NumPy exponents, integrated along bent contours."""

import math

import numpy as np
from scipy import special

from references import FAMILIES


def random_case(rng):
    """(family, parameters, dt), over wide ranges and with the special alphas."""

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    family = str(rng.choice(list(FAMILIES)))
    lowest = -4 if family.startswith("OU") else 0

    def alpha(top, special_values):
        if rng.random() < 0.3:
            return max(float(rng.choice(special_values) + rng.choice([0, 0, 1e-3, -1e-3])), lowest)
        return float(rng.uniform(lowest if rng.random() < 0.3 else 0, top))

    if "NTS" in family:
        sigma = between(0.05, 3)
        theta = float(rng.choice([0, 1, 1]) * rng.uniform(-3, 3) * sigma)
        params = {"alpha": alpha(0.99, [0, 0.5]), "kappa": between(1e-3, 5), "sigma": sigma, "theta": theta}
    else:
        params = {"alpha_p": alpha(1.98, [0, 1]), "alpha_n": alpha(1.98, [0, 1]), "gamma_c": float(rng.normal())}
        params |= {"beta_p": between(0.5, 100), "beta_n": between(0.5, 100)}
        params |= {"c_p": between(0.01, 100), "c_n": between(0.01, 100)}
        if rng.random() < 0.3:
            params[str(rng.choice(["c_p", "c_n"]))] = 0.0
    return family, {"b": between(0.05, 200), **params}, between(1 / 105120, 3)


def _exponent(p, u):
    """Without the drift of a side whose alpha is below 1, and that drift."""
    log1p, expm1 = special.log1p, special.expm1
    if u.dtype == np.clongdouble:
        log1p, expm1 = (lambda z: np.log(1 + z)), (lambda z: np.exp(z) - 1)
    if "kappa" in p:
        alpha, scale = p["alpha"], (1 - p["alpha"]) / p["kappa"]
        root = math.sqrt(p["theta"] ** 2 + 2 * p["sigma"] ** 2 * scale)
        log = log1p(-1j * u * p["sigma"] ** 2 / (root - p["theta"])) + log1p(
            1j * u * p["sigma"] ** 2 / (root + p["theta"])
        )
        return -scale * (expm1(alpha * log) / alpha if alpha else log), 0.0
    total, drift = 0, p["gamma_c"]
    for sign, side in (1, "p"), (-1, "n"):
        alpha, beta, c = p[f"alpha_{side}"], p[f"beta_{side}"], p[f"c_{side}"]
        if not c:
            continue
        z = -sign * 1j * u / beta
        if alpha == 0:
            total = total - c * log1p(z)
        elif alpha == 1:
            total = total + c * beta * ((1 + z) * log1p(z) - z)
        else:
            total = total + c * math.gamma(-alpha) * beta**alpha * (expm1(alpha * log1p(z)) - alpha * z * (alpha > 1))
        if alpha < 1:
            drift -= sign * c * math.gamma(1 - alpha) * beta ** (alpha - 1)
    return total, drift


def _log_cf(family, p, dt, u):
    span = p["b"] * dt
    if family.endswith("OU"):
        u = u.astype(np.clongdouble)
        (whole, drift), (kept, _) = _exponent(p, u), _exponent(p, u * np.exp(-np.longdouble(span)))
        return (whole - kept).astype(complex), -drift * math.expm1(-span)
    nodes, weights = np.polynomial.legendre.leggauss(16 if span > 0.02 else 4)
    edges = np.linspace(0, min(span, 75), math.ceil(min(span, 75) / 1.2) + 1)
    values, drift = _exponent(p, u[:, None] * np.exp(-(edges[:-1, None] + edges[1] * (nodes + 1) / 2).ravel()))
    return values @ np.tile(weights, len(edges) - 1) * edges[1] / 2 / p["b"], -drift * math.expm1(-span) / p["b"]


def tails(family, p, dt, x, strip, sd):
    """(cdf, sf) at x, and NaN where two contours disagree, so that the oracle cannot vouch for them."""
    with np.errstate(all="ignore"):
        first, second = (_tails(family, p, dt, x, strip, sd, *contour) for contour in ((0.25, 0.5), (0.17, 0.35)))
    agree = np.abs(first - second).max(0) < 1e-13 + 1e-10 * np.sqrt(np.abs(first).min(0))
    return np.where(agree, first, np.nan)


def _tails(family, p, dt, x, strip, sd, angle, share):
    step = 0.022
    t = np.arange(0, 34, step)
    result = np.empty((2, len(x)))
    shift = min(share * min(strip), 1 / sd)
    drift = _log_cf(family, p, dt, np.zeros(1, complex))[1]
    for sign in 1, -1:
        w = t - 1j * sign * angle
        u, du = shift * (np.sinh(w) - 1j * sign * (1 - math.sin(angle))), shift * np.cosh(w) * step
        log_cf, here = _log_cf(family, p, dt, u)[0], sign * (x - drift) > 0
        terms = np.exp(log_cf - 1j * u * (x[here, None] - drift)) / (1j * u) * du
        terms[np.maximum.accumulate(np.abs(terms) < 1e-40, 1)] = 0
        tail = sign * (2 * terms.sum(1) - terms[:, 0]).real / (2 * math.pi)
        tail[np.abs(terms).max(1, initial=0) > 10] = np.nan
        result[:, here] = (1 - tail, tail) if sign > 0 else (tail, 1 - tail)
    return result
