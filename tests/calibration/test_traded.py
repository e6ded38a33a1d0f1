"""Fits to spot prices together with futures and options, on markets that are simulated from known models."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.cli import main

TODAY = "2025-06-30"
FACTORS = [fg.GaussianOU, fg.GaussianOU]
MONTHS = pd.period_range("2024-11", "2026-03", freq="M").astype(str).tolist()


def market(factors, dates):
    """Spot prices, and the settlements of the next six months."""
    model = fg.SpotModel(factors, 30.0, valuation_date=dates[0].date())
    paths = model.simulate_market(dates, 1, seed=0, instruments=[fg.Future(month) for month in MONTHS])
    ahead = pd.PeriodIndex(MONTHS, freq="M").asi8 - dates.to_period("M").asi8[:, None]
    table = pd.DataFrame(paths.forwards[0].numpy(), dates, MONTHS).where((ahead > 0) & (ahead <= 6))
    return pd.Series(paths.spot[0].numpy(), dates), table


def quotes(volatility, forward=30.0, day=TODAY):
    rows = [
        (pd.Timestamp(expiry), strike * forward, forward, volatility, contract)
        for expiry, contract in (("2025-07-28", "2025-08"), ("2025-09-26", "2025-10"))
        for strike in (0.9, 1.0, 1.1)
    ]
    table = pd.DataFrame(rows, columns=["expiry", "strike", "forward", "volatility", "contract"])
    table.attrs = {"valuation_date": day, "notes": []}
    return table


def volatility_of(model, label, days, **terms):
    """A year, by simulation."""
    moved = model.simulate_market(days, 4000, seed=0, instruments=[fg.Future(label, **terms)]).forwards[..., 0].log()
    return (moved[:, 1] - moved[:, 0]).std().item() * (
        365 / (pd.Timestamp(days[1]) - pd.Timestamp(days[0])).days
    ) ** 0.5


@pytest.fixture(scope="module")
def gas():
    factors = [fg.GaussianOU(0.1, 0.2), fg.GaussianOU(2.0, 0.5), fg.GaussianOU(100.0, 1.0)]
    return market(factors, pd.bdate_range("2024-10-01", "2025-09-30"))


@pytest.fixture(scope="module")
def fit(gas):
    spot, futures = gas
    return fg.calibrate(spot[:TODAY], FACTORS, futures=futures)


def test_futures_set_the_volatility_and_the_curve(gas, fit):
    spot, futures = gas
    assert (fit.futures["model_volatility"] / fit.futures["volatility"]).between(0.95, 1.05).all()
    true = np.hypot(0.2 * np.exp(-0.1 * 0.28), 0.5 * np.exp(-2 * 0.28))
    error = true / np.sqrt(2 * len(fit.prices))
    assert abs(volatility_of(fit.model, "2025-10", ["2025-07-01", "2025-07-08"]) - true) < 4 * error
    for label, price in futures.loc[TODAY].dropna().items():
        assert fit.model.forward_curve.average(label).item() == pytest.approx(price)
    assert fit.model.simulate([TODAY], 1, seed=0).item() == pytest.approx(spot[TODAY])
    assert fit.replicas(2, seed=0).isfinite().all()
    assert "M1" in json.loads(json.dumps(fit.summary()))["futures"]


@pytest.fixture(scope="module")
def fit_without_spikes():
    factors = [fg.GaussianOU(0.1, 0.2), fg.GaussianOU(15.0, 0.8)]
    spot, futures = market(factors, pd.bdate_range("2024-10-01", "2025-09-30"))
    return fg.calibrate(spot, FACTORS, futures=futures)


def test_the_level_and_the_spikes_share_no_speed(fit_without_spikes):
    *level, spikes = (factor.steady.b.item() for factor in fit_without_spikes.model.factors)
    assert max(level) <= 15.001 < 59.999 <= spikes


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Nothing ties the whole variance to the spot's, so the spikes repeat moves that the futures give the level.",
)
def test_the_spot_moves_as_far_in_two_months_as_it_should(fit_without_spikes):
    years = 61 / 365
    true = np.sqrt(0.2**2 * -np.expm1(-0.2 * years) / 0.2 + 0.8**2 * -np.expm1(-30 * years) / 30)
    error = true / np.sqrt(2 * len(fit_without_spikes.prices))
    deviation = fit_without_spikes.model.simulate(["2025-11-30"], 4000, seed=0).log().std().item()
    assert abs(deviation - true) < 3 * error


def test_later_futures_play_no_part_until_an_update_reaches_them(gas, fit):
    spot, futures = gas
    assert any("Left out the futures of 66 trade dates" in note for note in fit.notes)
    cut = fg.calibrate(spot[:TODAY], FACTORS, futures=futures[:TODAY])
    pd.testing.assert_frame_equal(cut.parameters, fit.parameters)
    later = fit.update(spot[:"2025-08-15"]).model
    assert later.forward_curve.average("2025-10").item() == pytest.approx(futures.loc["2025-08-15", "2025-10"])
    with pytest.warns(UserWarning, match="stands on its own expected prices"):
        cut.update(spot)


def test_options_set_todays_volatility(gas, tmp_path):
    spot, futures = gas
    fit = fg.calibrate(spot[:TODAY], FACTORS, futures=futures, options=quotes(0.7))
    fit.save(tmp_path / "gas.yaml")
    option = fg.European(30.0, "2025-09-26", "put", fg.Future("2025-10"))
    found = fg.price(option, fg.load_model(tmp_path / "gas.yaml"), fg.MonteCarlo(20_000, seed=0))
    low, high = (fg.black76(30.0, 30.0, 88 / 365, volatility, kind="put") for volatility in (0.68, 0.72))
    assert low - 4 * found.stderr < found.value < high + 4 * found.stderr
    assert (fit.futures["model_correlation"] - fit.futures["correlation"]).abs().max() < 0.1
    assert fit.summary()["options"]["rmse"] < 0.02
    assert "6 options: RMSE" in str(fit)
    assert len(fit.report().subfigs[1].axes) == 4


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"options": quotes(0.5, day="2025-07-01")}, "after the last spot price"),
        ({"options": quotes(0.5).drop(columns="strike")}, "needs the columns"),
        ({"futures": "settlements.csv"}, "as read_settlements gives"),
        ({"options": quotes(0.5), "family": fg.GaussianOU}, "family='auto'"),
    ],
)
def test_refusals(gas, terms, message):
    with pytest.raises(ValueError, match=message):
        fg.calibrate(gas[0][:TODAY], **{"family": FACTORS} | terms)


def test_the_command_takes_futures(gas, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    gas[0].rename("price").to_csv("spot.csv", index_label="date")
    gas[1].to_csv("futures.csv", index_label="date")
    main(["calibrate", "spot.csv", "--end", "2025-05", "--futures", "futures.csv", "--json"])
    printed = capsys.readouterr()
    assert not printed.err
    assert json.loads(printed.out)["futures"]["M1"]["model_volatility"] == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("form", ["stack", "additive"])
def test_futures_set_the_level_of_hourly_power(gas, form):
    hours = fg.sample_prices("hour")["2025-04":"2025-06"]
    futures = 2.5 * gas[1][:TODAY]
    fit = fg.calibrate(hours, "auto" if form == "stack" else [fg.GaussianOU] * 3, form=form, futures=futures)
    found = volatility_of(fit.model, "2025-10", ["2025-07-01", "2025-07-08"])
    assert found == pytest.approx(fit.futures.loc["M3":"M4", "volatility"].mean(), rel=0.15)
    assert fit.model.forward_curve.average("2025-10").item() == pytest.approx(futures.loc[TODAY, "2025-10"])


def test_a_table_takes_quotes_by_column(gas):
    spot, futures = gas
    table = {"power": fg.sample_prices("hour")["2025-04":"2025-06"], "gas": spot["2025-01":TODAY]}
    with pytest.raises(ValueError, match="which of the prices"):
        fg.calibrate(table, "auto", futures=futures)
    fit = fg.calibrate(table, "auto", futures={"gas": futures}, options={"power": quotes(0.5, 80.0)})
    assert (fit.futures["model_volatility"] / fit.futures["volatility"]).between(0.8, 1.2).all()
    option = fg.European(80.0, "2025-09-26", "put", fg.Future("2025-10", commodity="power"))
    found = fg.price(option, fit.model, fg.MonteCarlo(4000, seed=0))
    low, high = (fg.black76(80.0, 80.0, 88 / 365, volatility, kind="put") for volatility in (0.46, 0.54))
    assert low - 4 * found.stderr < found.value < high + 4 * found.stderr


def test_a_marked_regime_model_is_recovered_from_its_own_options():
    chain = {"levels": [[0.5, 4.0]], "transitions": [[0.98, 0.02], [0.05, 0.95]], "probabilities": [0.0, 1.0]}
    true = fg.RegimeModel(fg.GaussianOU(2.0, 0.5), 30.0, valuation_date="2025-06-20", **chain)
    true = true.mark(TODAY, {"Q3-25": 31.0, "Q4-25": 35.0})
    terms = [
        (strike, day, fg.Future(month))
        for day, month in (("2025-07-28", "Aug-25"), ("2025-09-26", "Dec-25"))
        for strike in (30.0, 36.0)
    ]
    prices = torch.stack(
        [fg.price(fg.European(k, day, "call", one), true, fg.Fourier()).value for k, day, one in terms]
    )
    strikes, days, futures = map(list, zip(*terms, strict=True))
    start = true.with_parameters({"b": 1.0, "sigma": 0.3})
    fit = fg.calibrate_to_options(start, strikes, days, prices=prices, underlying=futures)
    assert fit.parameters == pytest.approx({"b": 2.0, "sigma": 0.5}, rel=2e-3)


def test_options_on_futures_cannot_make_the_spot_collapse():
    """Only a huge fast factor lifts the nearer future's volatility so far above the next one's."""
    start = fg.SpotModel([fg.GaussianOU(0.0, 0.3), fg.GaussianOU(30.0, 1.0)], 30.0)
    terms = {
        "strikes": 30.0,
        "maturities": 0.25,
        "volatilities": [0.5, 0.3],
        "underlying": [fg.Forward(0.35), fg.Forward(0.5)],
    }
    fit = fg.calibrate_to_options(start, **terms, free=["factor0.sigma", "factor1.sigma"])
    assert (fit.model.simulate([0.1, 0.5], 20_000, seed=0).median(0).values > 15.0).all()
    assert "held back" in fit.notes[0]
    with pytest.warns(UserWarning, match="spot is not believable"):
        fg.calibrate_to_options(start.with_parameters({"factor1.sigma": 16.0}), **terms, free=["factor0.sigma"])


def test_options_alone_give_the_volatility_and_the_curve(gas):
    fit = fg.calibrate(gas[0][:TODAY], FACTORS, options=quotes(0.7, day="2025-06-27"))
    assert fit.futures is None
    assert (fit.options["model"] - 0.7).abs().max() < 0.03
    assert fit.model.forward_curve.average("2025-10").item() == pytest.approx(30.0)
    assert any("3 days older" in note for note in fit.notes)
