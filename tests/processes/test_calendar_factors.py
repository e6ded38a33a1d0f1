"""Factors with no mean reversion, and factors whose activity follows the calendar."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import torchfgmc as fg

from references import GAS, SPIKES, tensor

TODAY = "2027-01-01"
LEVELS = [3.0, 2.0, 1.0, 0.5, 0.0, 0.2, 0.3, 0.4, 0.6, 1.1, 1.5, 2.5]
NIG = {"alpha": 0.5, "kappa": 0.3, "sigma": 0.4}


def seasonal(process, levels=LEVELS):
    return fg.SeasonalOU(process, fg.Profile.by_month(levels), TODAY)


def test_without_mean_reversion_a_step_is_the_drivers_own_law():
    t, kappa, sigma = 0.7, NIG["kappa"], NIG["sigma"]
    x = np.linspace(-1, 1, 9)
    expected = stats.norminvgauss(t / kappa, 0, scale=sigma * t / math.sqrt(kappa)).cdf(x)
    assert fg.OUNTS(b=0, **NIG).innovation(t).cdf(x).tolist() == pytest.approx(expected, abs=1e-8)
    call = fg.price(fg.European(33.0, 2.0), fg.SpotModel(fg.GaussianOU(b=0, sigma=0.3), 30.0)).value
    assert call.item() == pytest.approx(fg.black76(30.0, 33.0, 2.0, 0.3).item(), abs=1e-9)


@pytest.mark.parametrize("make", [lambda b: fg.GaussianOU(b, 0.4), lambda b: fg.OUNTS(b, **NIG, theta=0.2)])
def test_the_derivative_in_b_at_0_is_the_one_sided_one(make):
    def value(b):
        return fg.price(fg.European(31.0, 1.0), fg.SpotModel(make(b), 30.0)).value

    b, h = tensor(0.0).requires_grad_(), 1e-3
    (slope,) = torch.autograd.grad(value(b), b)
    assert slope.item() == pytest.approx(((4 * value(h) - 3 * value(0.0) - value(2 * h)) / (2 * h)).item(), rel=1e-5)


def test_the_derivative_in_b_holds_where_a_step_ends_on_the_edge_of_a_quadrature_panel():
    b = tensor([2.4 - 1e-9, 2.4, 2.4 + 1e-9]).requires_grad_()
    slopes = [torch.autograd.grad(fg.OUNTS(one, **NIG).log_cf(2.0, 1.0).real, b)[0].sum().item() for one in b]
    assert slopes == pytest.approx([slopes[0]] * 3, rel=1e-7)


def test_a_stationary_law_needs_mean_reversion():
    with pytest.raises(ValueError, match=r"b must be above 0.*OUNTS"):
        fg.NTSOU(b=0, **NIG)


@pytest.mark.parametrize("process", [GAS, SPIKES, fg.OUNTS(b=0, **NIG)], ids=["gas", "spikes", "no reversion"])
def test_a_step_across_changes_of_activity_is_the_integral_of_the_exponent(process):
    start, end, u = 20 / 365, 160 / 365, 1.7 - 0.4j
    edges = np.cumsum([31, 28, 31, 30, 31]) / 365

    def integrand(s):
        kept = math.exp(-process.b.item() * (end - s))
        return (
            LEVELS[np.searchsorted(edges, s)] * process.law.exponent(torch.tensor(u * kept, dtype=torch.cdouble)).item()
        )

    expected = integrate.quad(integrand, start, end, points=edges, complex_func=True, epsabs=1e-11)[0]
    assert seasonal(process).transition(start, end).log_cf(u).item() == pytest.approx(expected, abs=1e-9)


def test_activity_scales_the_rate_of_jumps():
    step = seasonal(SPIKES).transition("2027-01-22", "2027-02-06")
    assert step.innovation().atom.item() == pytest.approx(math.exp(-4 * (3 * 10 + 2 * 5) / 365))


def test_a_year_of_hours_with_twelve_levels_has_twelve_distinct_steps():
    hours = torch.arange(8761, dtype=torch.float64) / 8760
    assert seasonal(GAS).transition(hours[:-1], hours[1:]).key.unique().numel() == 12


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_paths_have_the_variance_of_their_season_and_stand_still_without_activity(backend):
    dates = pd.to_datetime(["2027-01-20", "2027-03-10", "2027-05-02", "2027-05-30"])
    x = seasonal(fg.GaussianOU(b=0, sigma=1.0)).simulate(dates, 40_000, seed=0, backend=backend)
    variances = np.array([3 * 19, 3 * 31 + 2 * 28 + 9, 3 * 31 + 2 * 28 + 31 + 15]) / 365
    assert (np.abs(x[:, :3].var(0).numpy() / variances - 1) < 4 * math.sqrt(2 / len(x))).all()
    assert torch.equal(x[:, 2], x[:, 3])


def test_a_batch_of_activities_is_the_loop_over_them():
    levels, times = tensor([LEVELS, LEVELS[::-1]]), [0.05, 0.1, 0.4]
    batch = seasonal(SPIKES, levels).simulate(times, 50, seed=1)
    for row, paths in zip(levels, batch, strict=True):
        torch.testing.assert_close(paths, seasonal(SPIKES, row).simulate(times, 50, seed=1), atol=1e-7, rtol=0)


def test_a_process_takes_a_schedule():
    assert torch.equal(GAS.simulate(fg.Schedule(1.0, 2), 3, seed=0), GAS.simulate([0.5, 1.0], 3, seed=0))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: seasonal(GAS, [-1.0] * 12), "at least 0"),
        (lambda: seasonal(GAS, [0.0] * 12), "above 0 at some time"),
        (lambda: fg.SeasonalOU(GAS, 2.0), "must be a Profile"),
        (lambda: fg.SeasonalOU(GAS, fg.Profile.by_month(LEVELS)).simulate([1.0], 1), "valuation_date"),
        (lambda: fg.SeasonalOU(GAS, fg.Profile.by_hour(range(1, 25)), TODAY).simulate([1.0], 1), "limit is 1,000"),
        (lambda: GAS.transition(1.0, 0.5), "must not come before"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
