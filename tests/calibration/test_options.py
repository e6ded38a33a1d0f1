import numpy as np
import pytest

import torchfgmc as fg

START = fg.SpotModel(fg.GaussianOU(1.0, 0.5), 30.0, rate=0.03)


def test_options_on_forwards_give_the_closed_form():
    expiry, delivery = np.array([0.5, 0.1, 0.5, 1.0]), np.array([0.5, 0.3, 1.0, 1.1])
    volatility = 0.8 * np.exp(-2 * (delivery - expiry)) * np.sqrt(-np.expm1(-4 * expiry) / (4 * expiry))
    forwards = [fg.Forward(time) for time in delivery.tolist()]
    fit = fg.calibrate_to_options(START, [25, 30, 35, 40], expiry, volatilities=volatility, underlying=forwards)
    assert fit.converged and fit.parameters == pytest.approx({"b": 2, "sigma": 0.8}, rel=1e-5)
    assert fit.prices == pytest.approx(fg.black76(30, [25, 30, 35, 40], expiry, volatility, 0.03), rel=1e-6)


def test_two_factors_from_calls_and_puts():
    truth = fg.SpotModel([fg.GaussianOU(1, 0.4), fg.OUTS(20, 0.5, 0.5, 4, 4, 4, 0)], 30.0)
    quotes = [(k, t, "put" if k < 30 else "call") for k in (24.0, 30.0, 42.0) for t in (0.05, 0.2)]
    prices = [fg.price(fg.European(*quote), truth).value.item() for quote in quotes]
    strikes, maturities, kinds = map(list, zip(*quotes, strict=True))
    moved = {"factor0.sigma": 0.3, "factor1.beta_p": 6.0, "factor1.c_p": 3.0}
    start = truth.with_parameters(moved)
    fit = fg.calibrate_to_options(start, strikes, maturities, prices=prices, kind=kinds, free=list(moved))
    assert list(fit.parameters.values()) == pytest.approx([0.4, 4, 4], rel=1e-4)


def test_says_when_a_bound_binds():
    fit = fg.calibrate_to_options(START, 30, 1.0, volatilities=0.9, free=["sigma"], bounds={"sigma": (0.1, 0.6)})
    assert fit.on_bound == ("sigma",) and fit.rmse > 0.4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"volatilities": [45, 50]}, "per cent"),
        ({"volatilities": [0.4, 0.4, 0.4]}, "strikes must be one value"),
        ({"prices": [1.0, 1.0]}, "strike 20.*arbitrage"),
        ({"volatilities": [0.4, 0.4], "weights": [1, 0]}, "cannot determine"),
        ({"volatilities": [0.4, 0.4], "free": ["vol"]}, "free must be"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fg.calibrate_to_options(START, [20, 30], 1.0, **options)
