"""Errors of an innovation. Run this file for a wide random sweep: python tests/accuracy.py CASES [SEED]."""

import sys

import numpy as np
import torch

import oracle
from references import FAMILIES, tensor

LIMITS = {
    "cdf": 1e-8,
    "tail": 1e-3,
    "understated": 1,
    "quantile": 1e-8,
    "decrease": 1e-12,
    "mean": 1e-4,
    "variance": 1e-4,
}
TITLES = {
    "cdf": "CDF",
    "tail": "Tail probability down to 1e-8, relative",
    "quantile": "Quantile, in probability, after a move of 1e-9 standard deviations",
    "mean": "The table's mean, in standard deviations",
    "variance": "The table's variance, relative",
}


def cdf_errors(z, x, cdf, sf, uncertainty):
    error = torch.maximum((z.cdf(x) - cdf).abs(), (z.sf(x) - sf).abs()).max()
    tails = torch.cat([(z.cdf(x) / cdf - 1)[cdf >= 1e-8], (z.sf(x) / sf - 1)[sf >= 1e-8]])
    return {"cdf": error, "tail": tails.abs().max(), "understated": (error - uncertainty) / z.accuracy.cdf}


def table_expectation(z, function):
    """The exact mean under the quantile table, by quadrature over each of its pieces."""
    nodes, weights = (tensor(part.tolist()) for part in np.polynomial.legendre.leggauss(4))
    knots = z._table.knots[0]
    half = knots.diff()[:, None] / 2
    return (function(z.icdf(knots[:-1, None] + half * (1 + nodes))) * half * weights).sum()


def table_errors(z):
    knots, sd = z._table.knots[0], z.stddev
    u = torch.lerp(knots[:-1, None], knots[1:, None], tensor([0, 0.15, 0.35, 0.5, 0.65, 0.85])).flatten()
    x = z.icdf(u)
    slack = 1e-9 * sd + 4e-16 * x.abs()
    return {
        "quantile": torch.maximum(z.cdf(x - slack) - u, u - z.cdf(x + slack)).max(),
        "decrease": (-x.diff() / (sd + x[1:].abs())).max(),
        "mean": table_expectation(z, lambda x: (x - z.mean) / sd).abs(),
        "variance": (table_expectation(z, lambda x: (x - z.mean) ** 2) / z.variance - 1).abs(),
    }


def random_errors(rng):
    """A random case, its errors, and at how many points the oracle vouched for its answer."""
    family, params, dt = case = oracle.random_case(rng)
    process = FAMILIES[family](**params)
    z = process.innovation(dt)
    levels = tensor([2e-8, 1e-6, 1e-4, 1e-2, 0.1, 0.3])
    near = z.atom_location + z.stddev * tensor([-1e-2, -1e-4, -1e-6, 1e-6, 1e-4, 1e-2])
    x = torch.cat([z.icdf(torch.cat([levels, 1 - levels])), near])
    # Closer to a needle, the rounding of x itself moves the CDF.
    x = x[(x - z.atom_location).abs() > 1e-7 * z.stddev + 1e-5 * z.atom_location.abs()]
    strip = [rate.item() for rate in process.strip]
    cdf, sf = torch.from_numpy(oracle.tails(family, params, dt, x.numpy(), strip, z.stddev.item()))
    known = cdf.isfinite()
    errors = cdf_errors(z, x[known], cdf[known], sf[known], 1e-10) if known.any() else {}
    return case, errors | table_errors(z), int(known.sum())


def misses(errors):
    return {name: error.item() for name, error in errors.items() if not error <= LIMITS[name]}


if __name__ == "__main__":
    worst, points = dict.fromkeys(LIMITS, 0.0), 0
    for index in range(int(sys.argv[1])):
        seed = [int(sys.argv[2]) if len(sys.argv) > 2 else 0, index]
        try:
            case, errors, count = random_errors(np.random.default_rng(seed))
        except ValueError as error:
            print("refused", index, oracle.random_case(np.random.default_rng(seed)), error, file=sys.stderr)
            continue
        points += count
        worst |= {name: max(worst[name], error.item()) for name, error in errors.items()}
        if misses(errors):
            print("missed", index, case, misses(errors), file=sys.stderr)
    print(f"| Error, at {points:,} points | Limit | Worst found |\n| --- | --- | --- |")
    for name, title in TITLES.items():
        print(f"| {title} | {LIMITS[name]:.0e} | {worst[name]:.1e} |")
