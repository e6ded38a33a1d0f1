"""Fourier's approximation for futures under several factors in the log form, against Monte Carlo."""

import numpy as np
import pytest
import torch

import torchfgmc as fg

from references import tensor

TODAY = "2027-01-04"
SEASON = fg.Profile.by_month([1.5, 1.4, 1.1, 0.7, 0.7, 0.8, 0.9, 0.9, 0.8, 1.0, 1.2, 1.4])


def random_case(seed):
    """A slow factor, spikes or a fast Lévy factor, and sometimes a third factor or a shape within the day."""
    random = np.random.default_rng(seed)
    slow = fg.GaussianOU(random.uniform(0, 4), random.uniform(0.2, 0.7))
    b, beta = random.uniform(10, 120), random.uniform(4, 8)
    spikes = fg.OUTS(b, -1, -1, beta, beta, c_p=beta * random.uniform(4, 30), c_n=0)
    fast = fg.OUNTS(b, 0.5, random.uniform(0.005, 0.02), random.uniform(1, 2.5), random.uniform(-1, 3))
    factors, loadings = [slow, spikes if seed % 2 else fast], [SEASON, 1.0]
    if seed % 3 == 0:
        factors, loadings = [*factors, fg.GaussianOU(15, 0.9)], [*loadings, fg.Profile.by_weekday([1] * 5 + [0.5] * 2)]
    correlation = -0.4 if seed % 3 == 0 else None
    model = fg.SpotModel(factors, 30.0, 0.03, valuation_date=TODAY, loadings=loadings, correlation=correlation)
    month = int(random.choice([2, 3, 7]))
    expiry = np.datetime64(f"2027-{month:02}-01") - int(random.integers(1, 6))
    return model, expiry, f"2027-{month:02}"


def compared(model, expiry, label, n_paths=2**19):
    years, future = fg.year_fractions(expiry, TODAY), fg.Future(label)
    at_the_money = fg.price(fg.European(30.0, expiry, underlying=future), model, fg.Fourier()).value
    strikes = 30 * torch.exp(2.5 * at_the_money / 30 * tensor([-1.5, 0.0, 1.0, 2.5]))  # in standard deviations
    puts = fg.European(strikes, expiry, "put", future)
    found, sampled = fg.price(puts, model, fg.Fourier()), fg.price(puts, model, fg.MonteCarlo(n_paths, 0, sobol=True))
    volatility = fg.implied_volatility(sampled.value, 30.0, strikes, years, 0.03, "put")
    point = (fg.black76(30.0, strikes, years, volatility + 1e-4, 0.03, "put") - sampled.value) * 100
    return (found.value - sampled.value).abs(), found.error, sampled.stderr, point


@pytest.mark.parametrize("seed", range(6))
def test_months_are_within_a_twentieth_of_a_volatility_point_and_within_their_error(seed):
    miss, error, stderr, point = compared(*random_case(seed))
    assert (miss < 0.05 * point + 3 * stderr).all()
    assert (miss < error + 4 * stderr).all()


def test_a_quarter_is_within_its_error_and_is_left_to_monte_carlo_by_default():
    model, *_ = random_case(1)
    miss, error, stderr, _ = compared(model, "2027-03-29", "Q2-27")
    assert (miss < error + 4 * stderr).all()
    month, quarter = (fg.European(30.0, "2027-03-29", underlying=fg.Future(label)) for label in ("Apr-27", "Q2-27"))
    assert [fg.Fourier().is_default_for(option, model) for option in (month, quarter)] == [True, False]


def test_a_second_factor_with_no_loading_leaves_the_exact_value_and_greeks():
    fast = fg.OUNTS(30, 0.5, 0.02, 1.5, 0.5)
    strip = fg.OptionStrip([28.0, 33.0], [0.0, 0.05, 0.08], underlying=fg.Future(0.085, 0.17))
    exact = fg.greeks(strip, fg.SpotModel(fast, 30.0, x0=0.2))
    found = fg.greeks(strip, fg.SpotModel([fast, fg.GaussianOU(1, 1)], 30.0, x0=[0.2, 0.0], loadings=[1.0, 0.0]))
    assert ((found.value.value - exact.value.value).abs() <= found.value.error).all()
    torch.testing.assert_close(found.delta.value, exact.delta.value, rtol=2e-3, atol=0)
    torch.testing.assert_close(found.gamma.value, exact.gamma.value, rtol=2e-2, atol=0)
    for name in "b", "kappa", "sigma":
        slopes = found.sensitivities[f"factor0.{name}"].value, exact.sensitivities[name].value
        torch.testing.assert_close(*slopes, rtol=1e-2, atol=0)


def test_a_batch_is_the_loop_over_its_models():
    def value(b):
        model = fg.SpotModel([fg.GaussianOU(0, 0.3), fg.GaussianOU(b, 1.5)], 30.0)
        return fg.price(fg.OptionStrip([29.0, 32.0], [0.05, 0.1], underlying=fg.Future(0.1, 0.18)), model).value

    torch.testing.assert_close(value([10.0, 40.0]), torch.stack([value(10.0), value(40.0)]))
