import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchfgmc as fg

from accuracy import cdf_errors, misses, random_errors, table_errors, table_expectation
from references import GAS, POWER, SPIKES, lines, process_of, tensor


@pytest.mark.parametrize("line", lines("innovations"), ids=lambda line: f"{line['process']}-{line['dt']:.1g}")
def test_reference_innovations(line):
    process = process_of(line)
    z = process.innovation(line["dt"])
    errors = cdf_errors(z, *(tensor(line[key]) for key in ("x", "cdf", "sf")), uncertainty=0)
    assert not misses(errors | table_errors(z))
    cumulants = [process.cumulant(k, line["dt"]).item() for k in (1, 2, 3, 4)]
    assert cumulants == pytest.approx(line["cumulants"], rel=1e-10, abs=1e-18)


def test_random_parameters_against_contour_integration():
    results = [random_errors(np.random.default_rng([1, index])) for index in range(60)]
    assert not [(case, misses(errors)) for case, errors, _ in results if misses(errors)]
    assert sum(count for *_, count in results) > 600


@pytest.mark.parametrize("dt", [1 / 105120, 1 / 12, 50.0])
def test_gaussian_closed_form(dt):
    z = fg.GaussianOU(b=4, sigma=1).innovation(dt)
    normal = stats.norm(scale=math.sqrt(-math.expm1(-8 * dt) / 8))
    x = normal.std() * np.linspace(-6, 6, 49)
    assert np.abs(z.cdf(x).numpy() - normal.cdf(x)).max() <= z.accuracy.cdf
    assert z.sf(x).numpy() == pytest.approx(normal.sf(x), rel=1e-6, abs=0)
    assert z.log_prob(x).numpy() == pytest.approx(normal.logpdf(x), abs=1e-5)


@pytest.mark.parametrize("tolerance", [1e-4, 1e-6, 1e-8, 1e-10])
def test_accuracy_does_not_understate_the_error_of_quantiles(tolerance):
    # After many mean-reversion times, exponential spikes leave a gamma law.
    z, truth = SPIKES.innovation(12.0, tolerance), stats.gamma(a=0.8, scale=0.2)
    u = np.linspace(1e-6, 1 - 1e-6, 20001)
    x, accuracy = z.icdf(u).numpy(), z.accuracy
    error = np.maximum(truth.cdf(x - accuracy.resolution) - u, u - truth.cdf(x + accuracy.resolution)).max()
    assert error <= accuracy.quantile <= tolerance


@pytest.mark.parametrize("process", [GAS, POWER, SPIKES, fg.TSOU(0.1, 0.4, 0.4, 2.5, 3.5, 0.5, 1)])
def test_no_drift_off_the_forward_over_a_year_of_hours(process):
    z = process.innovation(1 / 8760)
    kept = torch.exp(-process.b * torch.arange(8760) / 8760)
    nodes = kept[::120].tolist() + kept[-1:].tolist()
    gaps = [
        (table_expectation(z, lambda x, w=w: torch.expm1(w * x)).log1p() - process.log_cf(-1j * w, 1 / 8760).real).abs()
        for w in nodes
    ]
    assert 8760 * max(gaps) < 1e-5


def test_the_atom_is_a_flat_stretch_at_the_drift():
    z = SPIKES.innovation(0.1)
    assert z.atom.item() == pytest.approx(math.exp(-0.4))
    assert z.atom_location.item() == pytest.approx(0, abs=1e-15)
    assert (z.icdf([0.01, 0.67]) == z.atom_location).all()
    assert z.cdf(z.atom_location).item() == pytest.approx(z.atom.item(), abs=1e-12)
    assert z.cdf(-1e-9).item() < 1e-13
    assert z.log_prob(z.atom_location).item() == pytest.approx(-0.4)


def test_far_arguments_and_the_distribution_interface():
    z = GAS.innovation(1 / 365)
    assert z.cdf([-math.inf, -1e9, 1e9, math.inf]).tolist() == [0, 0, 1, 1]
    assert (z.log_prob([3.0, 4.0, 5.0]).diff() < 0).all()
    assert z.icdf([0.0, 1.0]).isfinite().all()
    draws = z.expand([2]).sample((50_000,), seed=0)
    assert draws.shape == (50_000, 2)
    assert stats.kstest(z.cdf(draws.flatten()).numpy(), "uniform").pvalue > 1e-3
    assert torch.corrcoef(draws.T)[0, 1].abs() < 4 / 50_000**0.5
    with pytest.raises(ValueError, match="value must be"):
        z.icdf(1.5)
