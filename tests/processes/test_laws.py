import math
from typing import ClassVar

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import constraints

import torchfgmc as fg

from references import SPIKES, tensor


class Written(fg.Law):
    """A user's law, from a function."""

    arg_constraints: ClassVar = {"scale": constraints.positive}

    def __init__(self, function, p_minus=math.inf, p_plus=math.inf, scale=1.0):
        self.function, self.rates = function, (p_minus, p_plus)
        super().__init__(scale=scale)

    def exponent(self, u):
        return self.scale * self.function(u)

    def strip(self):
        return fg.TailRates(*self.rates)


def exponential_jumps(u):
    return 4 * (5 / (5 - 1j * u) - 1)


@pytest.mark.parametrize("alpha", [-6, -1, -1e-9, 0, 1e-5, 0.5, 0.9, 0.95, 1 - 1e-9, 1, 1 + 1e-5, 1.9])
@pytest.mark.parametrize("t", [1e-5, 30.0])
def test_log_cf_against_high_precision(alpha, t):
    with mpmath.workdps(50):
        a, u = mpmath.mpf(alpha) + mpmath.mpf("1e-25"), mpmath.mpc(40, -2.9)

        def exponent(v):
            return 0.5 * mpmath.gamma(-a) * ((3 - 1j * v) ** a - 3**a + 1j * v * a * 3 ** (a - 1))

        shrinkage = complex(exponent(u) - exponent(u * mpmath.exp(-t)))
        edges = mpmath.linspace(0, t, 16 if t > 1 else 2)
        integral = complex(
            mpmath.quad(lambda s: exponent(u * mpmath.exp(-s)), edges, method="gauss-legendre", maxdegree=4)
        )
    assert fg.OUTS(1, alpha, 0, 3, 1, 0.5, 0).log_cf(40 - 2.9j, t).item() == pytest.approx(integral, rel=1e-10, abs=0)
    if alpha >= 0:
        assert fg.TSOU(1, alpha, 0, 3, 1, 0.5, 0).log_cf(40 - 2.9j, t).item() == pytest.approx(
            shrinkage, rel=1e-11, abs=0
        )


def test_log_cf_next_to_the_edge_of_the_strip():
    process, t = fg.OUTS(2, -1, -1, 1.0001, 1, 1.0001, 0, 1 / 1.0001), 0.7
    exact = math.log((1.0001 - math.exp(-2 * t)) / 0.0001) / 2
    assert process.log_cf(-1j, t).real.item() == pytest.approx(exact, rel=1e-10)


@pytest.mark.parametrize(
    "law", [fg.NormalTemperedStable(0.3, 0.4, 0.5, -0.2), fg.TemperedStable(1, -2, 3, 4, 1, 2, 0.1)]
)
def test_numerical_and_closed_form_cumulants_agree(law):
    written = Written(law.exponent, *law.strip())
    for k in range(1, 9):
        assert written.cumulant(k).item() == pytest.approx(law.cumulant(k).item(), rel=1e-7)


@pytest.mark.parametrize(
    ("process", "activity", "variation"),
    [
        (SPIKES, "finite", "finite"),
        (fg.OUTS(1, 0, -1, 2, 2, 1, 1), "infinite", "finite"),
        (fg.OUTS(1, -1, 1.5, 2, 2, 1, 0), "finite", "finite"),
        (fg.TSOU(1, 0, 0, 2, 2, 1, 1), "finite", "finite"),
        (fg.TSOU(1, 1, 0, 2, 2, 1, 1), "infinite", "infinite"),
        (fg.OUNTS(1, -1, 1, 1), "finite", "finite"),
        (fg.NTSOU(1, 0.49, 1, 1), "infinite", "finite"),
        (fg.OUNTS(1, [-1, 0.5], 1, 1), "mixed", "mixed"),
        (fg.GaussianOU(1, 1), "infinite", "infinite"),
        (fg.OULevy(Written(exponential_jumps, p_plus=5), 1), "finite", "finite"),
        (fg.LevyOU(Written(lambda u: -torch.log(1 - 1j * u), p_plus=1), 1), "finite", "finite"),
    ],
)
def test_classes(process, activity, variation):
    assert (process.activity, process.variation) == (activity, variation)


@pytest.mark.parametrize(("dt", "drift"), [(1 / 8760, 0), (0.1, 0), (3.0, 0), (1 / 8760, -0.8), (0.1, -0.8)])
def test_a_users_law_matches_ours(dt, drift):
    ours = SPIKES.with_parameters({"gamma_c": 0.8 + drift}).innovation(dt)
    driver = Written(lambda u: exponential_jumps(u) + 1j * u * drift, p_plus=5)
    stationary = Written(lambda u: -0.8 * torch.log(1 - 1j * u / 5) + 1j * u * drift / 5, p_plus=5)
    x = ours.atom_location + tensor([-0.1, -1e-7, 1e-3, 0.1, 1.0, 3.0])
    for process in fg.OULevy(driver, b=5), fg.LevyOU(stationary, b=5):
        z = process.innovation(dt)
        assert (z.cdf(x) - ours.cdf(x)).abs().max() < 1e-8
        assert (z.cdf(z.icdf(1 - 1e-4)) - (1 - 1e-4)).abs() < 1e-8


def test_a_drift_that_hides_a_needle_must_be_stated():
    class Stated(Written):
        def drift(self):
            return -0.8 * self.scale

        def driftless_exponent(self, u):
            return self.scale * exponential_jumps(u)

    def drifting(u):
        return exponential_jumps(u) - 0.8j * u

    with pytest.raises(fg.InversionError, match="driftless_exponent"):
        fg.OULevy(Written(drifting, p_plus=5), b=5).innovation(3.0)
    z, ours = fg.OULevy(Stated(drifting, p_plus=5), b=5).innovation(3.0), SPIKES.with_parameters({"gamma_c": 0})
    x = z.atom_location + tensor([1e-6, 0.1])
    assert (z.cdf(x) - ours.innovation(3.0).cdf(x)).abs().max() < 1e-10


def test_narrow_jumps_far_from_the_centre_are_resolved():
    merton = fg.OULevy(Written(lambda u: 2 * torch.expm1(0.5j * u - 0.5 * (0.02 * u) ** 2)), b=1e-12)
    x, counts = np.linspace(0.01, 2, 200), np.arange(1, 30)[:, None]
    truth = math.exp(-1) + (stats.poisson(1).pmf(counts) * stats.norm.cdf(x, 0.5 * counts, 0.02 * counts**0.5)).sum(0)
    assert np.abs(merton.innovation(0.5).cdf(x).numpy() - truth).max() < 1e-9


def test_a_law_that_cannot_meet_the_tolerance_is_refused():
    fixed_size_jumps = fg.OULevy(Written(lambda u: torch.expm1(1j * u)), b=1e-9)
    with pytest.raises(fg.InversionError, match=r"tolerance|Smooth"):
        fixed_size_jumps.innovation(0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.OUNTS(math.nan, 0.5, 1, 1), "b must be finite and at least 0, but got nan"),
        (lambda: fg.OUNTS(1, 1.0, 1, 1), "alpha must be finite and below 1"),
        (lambda: fg.OUNTS(1, 0.5, [1, -1], 1), r"kappa .* at index \[1\]"),
        (lambda: fg.OUNTS(1, 0.5, 1, "big"), "sigma must be a number"),
        (lambda: fg.OUNTS([1, 2], 0.5, [1, 2, 3], 1), r"b \[2\], kappa \[3\]"),
        (lambda: fg.OUTS(1, 0, 0, 1, 1, 0, 0), "c_p and c_n"),
        (lambda: fg.TSOU(1, 0.5, -0.5, 1, 1, 1, 1), "alpha_n .* self-decomposable"),
        (lambda: fg.NTSOU(1, -0.5, 1, 1), "alpha .* self-decomposable"),
        (lambda: fg.LevyOU(Written(exponential_jumps, p_plus=5), 1), "self-decomposable"),
        (lambda: fg.OULevy(Written(exponential_jumps, p_minus=5), 1), "p_plus"),
        (lambda: fg.OULevy(Written(lambda u: exponential_jumps(u) + 1, p_plus=5), 1), "exponent"),
        (lambda: SPIKES.log_cf(-6j, 1.0), "strip"),
        (lambda: SPIKES.innovation(0.0), "dt must be"),
        (lambda: SPIKES.innovation(1.0, tolerance=1e-20), "tolerance"),
        (lambda: SPIKES.simulate([1, 0.5], 10), "times must be strictly increasing"),
        (lambda: SPIKES.simulate([-1, 0.5], 10), "times must be finite and at least 0"),
        (lambda: SPIKES.simulate([1], 2.5), "n_paths"),
        (lambda: SPIKES.simulate([1, 2], 1e13), "n_paths.*simulate_chunks"),
        (lambda: SPIKES.simulate([1], 10, x0=[1, 2]), "x0 has shape"),
        (lambda: SPIKES.simulate([1], 10, seed=-1), "seed"),
        (lambda: SPIKES.simulate([1], 10, dtype=torch.int32), "dtype"),
        (lambda: SPIKES.simulate([1], 10, backend="gpu"), "backend"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
