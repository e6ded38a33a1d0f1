import json

import numpy as np
import pandas as pd
import pytest

import torchfgmc as fg
from torchfgmc.calibration.options.surface import fit_surface
from torchfgmc.cli import main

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


def test_series_with_other_indexes_are_refused():
    with pytest.raises(ValueError, match="different indexes"):
        fg.calibrate_to_options(START, pd.Series([20, 30]), 1.0, volatilities=pd.Series([0.4, 0.5], [1, 0]))


@pytest.fixture(scope="module")
def seasonal_quotes():
    """Under dF = F w exp(-b (T - t)) sigma dW, with sigma w known for each month."""
    months, rows = pd.period_range("2027-01", periods=8, freq="M"), []
    curve = fg.QuotedCurve({str(month): 30.0 + i for i, month in enumerate(months)}, "2026-12-01")
    loadings = fg.Profile.by_month([1.5, 1.4, 1.1, 0.8, 0.7, 0.7, 0.8, 0.9, 1, 1, 1, 1])
    model = fg.SpotModel(fg.GaussianOU(1.5, 0.5), curve, 0.03, loadings=[loadings])
    for i, month in enumerate(months):
        expiry = (month.start_time - pd.Timedelta(days=4)).date()
        for strike, kind in (28.0 + i, "put"), (28.0 + i, "call"), (32.0 + i, "call"):
            value = fg.price(fg.European(strike, expiry, kind, fg.Future(str(month))), model).value.item()
            rows.append(["2026-12-01", month.strftime("%b-%y"), expiry, kind, strike, 30.0 + i, value])
    return model, pd.DataFrame(rows, columns=["Trade date", "Contract", "Expiry", "Type", "Strike", "Future", "Last"])


def test_the_command_recovers_loadings(seasonal_quotes, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    truth, quotes = seasonal_quotes
    quotes.to_csv("quotes.csv", index=False)
    fg.save_model(truth.with_parameters({"loadings.0.values": [1.0] * 12}), "start.yaml")
    command = ["calibrate-options", "quotes.csv", "--model", "start.yaml", "--free", "loadings.0.values"]
    assert main(command) == 2 and "--columns 'price=NAME'" in capsys.readouterr().err
    assert main([*command, "--columns", "price=Last", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_quotes"] == 16 and (tmp_path / "quotes.model.png").exists()
    assert fg.load_model("quotes.model.yaml").loadings[0].values == pytest.approx(truth.loadings[0].values, abs=1e-4)


def test_a_premium_that_implies_no_volatility_is_left_out():
    strikes = [27.0, 29.0, 31.0, 33.0]
    prices = fg.black76(30.0, strikes, 0.5, 0.4).tolist()
    quotes = pd.DataFrame({"strike": [10.0, *strikes], "price": [19.0, *prices], "forward": 30.0, "kind": "call"})
    quotes["expiry"] = pd.Timestamp("2026-07-02")
    quotes.attrs = {"valuation_date": "2026-01-01", "notes": []}
    fit = fit_surface(quotes, model=fg.SpotModel(fg.GaussianOU(0.0, 0.3), 30.0), rate=0.0)
    assert len(fit.errors) == 4 and "Left out 1 premiums" in " ".join(fit.notes)
    assert fit.parameters["sigma"] == pytest.approx(0.4 * (0.5 * 365 / 182) ** 0.5, rel=1e-4)
