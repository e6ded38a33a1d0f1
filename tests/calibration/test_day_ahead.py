import json

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.calibration.history.sample import simulate_hourly_sample
from torchfgmc.cli import main

from references import assert_mean

BERLIN = fg.Calendar("Europe/Berlin")


@pytest.fixture(scope="module")
def fit():
    return fg.calibrate(fg.sample_prices("hour"), "auto")


def test_the_sample_is_what_its_script_makes():
    assert np.allclose(simulate_hourly_sample(), fg.sample_prices("hour"), atol=0.011)


def test_replicas_have_the_facts_and_are_no_copies(fit):
    assert (fit.facts["verdict"] == "ok").all() and isinstance(fit.model, fg.DayAheadModel)
    departures = fit.replicas(3, seed=1).numpy() - fit.seasonal_curve.to_numpy()
    assert np.abs(np.corrcoef(departures, fit.prices - fit.seasonal_curve)[-1, :-1]).max() < 0.25


def test_the_model_goes_on_as_the_replicas_do(fit):
    hours = pd.date_range("2026", "2027", freq="h", tz="Europe/Berlin", inclusive="left")
    paths = fit.model.simulate(hours, 200, seed=0)
    assert paths.diff().abs().mean() == pytest.approx(fit.prices.diff().abs().mean(), rel=0.05)
    assert_mean(paths[:, [0, 30, 5000]], fit.model.forward_curve(hours[[0, 30, 5000]]))
    assert fit.model.simulate([0.0], 1).item() == fit.prices.iloc[-1]


def test_recovers_speeds_tails_and_loadings():
    tilt = np.linspace(-1, 1, 24)
    factors = [fg.OUNTS(120, 0.5, 0.004, 300), fg.OUNTS(400, 0.5, 0.002, 200)]
    loadings = [1.0, fg.Profile.by_hour(tilt.tolist())]
    model = fg.DayAheadModel(factors, 80.0, 0.0, "additive", 0.0, "2019-12-31", loadings=loadings, calendar=BERLIN)
    hours = pd.date_range("2020", "2025", freq="h", tz="Europe/Berlin", inclusive="left")
    prices = pd.Series(model.simulate(hours, 1, seed=0)[0].numpy(), hours)
    found = fg.calibrate(prices, [fg.OUNTS, fg.OUNTS], yearly=0, weekly=False, trend=False)
    truth, deviations = {}, [factor.cumulant(2, 10.0).sqrt().item() for factor in factors]
    for i, (factor, deviation) in enumerate(zip(factors, deviations, strict=True), 1):
        rate = factor.strip.p_plus.item() * deviation
        truth |= {f"shape{i}.b": factor.b.item(), f"shape{i}.p_plus": rate, f"shape{i}.p_minus": rate}
    table = found.parameters.loc[list(truth)]
    assert ((table["estimate"] - pd.Series(truth)).abs() < 3.5 * table["stderr"]).all(), table
    shapes = np.array([loading(hours[:24]).numpy() for loading in found.model.loadings])
    assert (shapes**2).sum(0) == pytest.approx(deviations[0] ** 2 + (deviations[1] * tilt) ** 2, rel=0.15)


def test_update_carries_a_dear_day_into_the_next(fit):
    hours = pd.date_range("2026-01-01", periods=24, freq="h", tz="Europe/Berlin")
    usual = pd.Series(fit.model.forward_curve(hours).numpy(), hours)
    calm, dear = (fit.update(usual + rise).model.forward_curve for rise in (0, 60))
    tomorrow, later = (
        dear.average(*span) - calm.average(*span) for span in [("2026-01-02", "2026-01-03"), ("Feb-26",)]
    )
    assert 20 < tomorrow < 50 and 0 < later < 15


def test_a_history_that_changes_to_quarter_hours():
    hours = fg.sample_prices("hour")["2025-09":]
    late = hours["2025-11":]
    quarters = pd.date_range(late.index[0], periods=4 * len(late), freq="15min")
    teeth = np.outer(np.gradient(late) / 2 + np.random.default_rng(0).normal(3, 1, len(late)), [-1, -0.3, 0.3, 1])
    fit = fg.calibrate(
        pd.concat([hours[:"2025-10"], pd.Series(late.to_numpy().repeat(4) + teeth.ravel(), quarters)]), "auto"
    )
    assert fit.replicas(2, seed=0).shape == (2, len(hours) + 3 * len(late))
    assert (fit.facts["verdict"][["quarter_hour", "hour", "two_hour_spread"]] == "ok").all()
    assert len(fit.model.simulate(fg.Schedule.of("2026-01-05 to 2026-01-05", "quarter_hour"), 1).unique()) == 96


def test_the_log_form_keeps_its_curve():
    fit = fg.calibrate(fg.sample_prices("hour")["2025-11":] + 100, "auto", form="log", horizon=0.1)
    times = pd.DatetimeIndex(["2026-01-01 08:00", "2026-01-20 19:00"])
    assert_mean(fit.model.simulate(times, 20_000, seed=0), fit.model.forward_curve(times))
    assert (fit.model.forward_curve(times) - 190).abs().max() < 50


def test_padded_quarter_hours_are_fitted_as_hours():
    hours = fg.sample_prices("hour")["2025-11":]
    fit = fg.calibrate(hours.resample("15min").ffill(), fg.GaussianOU, form="additive", horizon=0.1)
    assert fit.prices.equals(hours) and "padding" in fit.notes[0]


def test_one_factor_keeps_the_week_and_is_told_what_it_misses():
    fit = fg.calibrate(fg.sample_prices("hour"), fg.GaussianOU, form="additive", horizon=0.1)
    is_sunday = fit.prices.index.day_of_week == 6
    assert fit.seasonal_curve[is_sunday].mean() == pytest.approx(fit.prices[is_sunday].mean(), rel=0.02)
    assert "Do not value a battery on this" in str(fit)


def test_the_command_writes_a_model_that_loads(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    flags = ["--family", "auto", "--start", "2025-11", "--holidays", "DE", "--horizon", "0.1", "--json"]
    assert main(["calibrate", "sample-hourly", *flags]) == 0
    model = fg.load_model(json.loads(capsys.readouterr().out)["model_file"])
    direct = fg.calibrate(
        fg.sample_prices("hour")["2025-11":], "auto", horizon=0.1, calendar=fg.Calendar("Europe/Berlin", "DE")
    )
    assert torch.allclose(model.simulate([0.01, 0.05], 5, seed=0), direct.model.simulate([0.01, 0.05], 5, seed=0))


def test_a_short_history_is_refused():
    with pytest.raises(ValueError, match="needs 28 days"):
        fg.calibrate(fg.sample_prices("hour")[:240], "auto")


def test_a_crisis_in_one_summer_is_not_expected_in_the_next():
    calm = fg.sample_prices("hour").tz_localize(None)
    calm = calm[~calm.index.duplicated()]
    crisis = calm * (2 + 4 * np.exp(-(((calm.index.day_of_year - 230) / 50) ** 2)))
    fit = fg.calibrate(pd.concat([crisis.shift(-364, "D")[:"2024"], calm]), [fg.GaussianOU] * 2)
    for quarter in range(1, 5):
        assert 0.7 < fit.model.forward_curve.average(f"Q{quarter}-26") / calm.mean() < 1.4
    assert "form='stack'" in str(fit)
