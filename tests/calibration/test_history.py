from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchfgmc as fg
from torchfgmc.calibration.history.sample import SAMPLE_PROCESS, simulate_sample

PLAIN = {"trend": False, "yearly": 0, "weekly": False}
HENRY_HUB = Path(__file__).parents[3] / "shared/prices/henry_hub_daily.csv"


def deviations(process, index):
    years = ((index - index[0]) / pd.Timedelta(days=365)).tolist()
    return pd.Series((process.simulate(years, 1, seed=0)[0] - process.cumulant(1, years)).numpy(), index)


def scores(fit, process):
    truth = pd.Series({name: getattr(process, name).item() for name in fit.parameters.index})
    return ((fit.parameters["estimate"] - truth) / fit.parameters["stderr"]).to_numpy()


@pytest.fixture(scope="module")
def fit():
    return fg.calibrate(fg.sample_prices(), fg.OUNTS)


@pytest.mark.parametrize(
    "process",
    [
        fg.GaussianOU(10, 0.8),
        fg.OUNTS(10, 0.4, 0.01, 0.8, 1.0),
        fg.NTSOU(10, 0.6, 0.2, 0.2, 0.1),
        fg.OUTS(10, 0.8, 1.1, 8, 15, 5, 3),
        fg.TSOU(10, 1.2, 1.0, 8, 12, 0.15, 0.3),
    ],
    ids=lambda process: type(process).__name__,
)
def test_recovers_parameters_within_their_errors(process):
    prices = (50 * np.exp(deviations(process, pd.bdate_range("2010-01-01", periods=3000)))).round(2)
    fit = fg.calibrate(prices, type(process), **PLAIN)
    assert fit.converged and not fit.on_bound and fit.tick == 0.01
    assert (np.abs(scores(fit, process)) < 3.5).all()
    assert fit.parameters.loc["b", "stderr"] < 2
    assert fit.ks_statistic < stats.kstwo.isf(0.01, 2999)


def test_the_sample_is_what_its_script_makes_and_is_recovered(fit):
    assert np.allclose(fg.sample_prices(), simulate_sample(), rtol=0, atol=0.011)
    assert (np.abs(scores(fit, SAMPLE_PROCESS)) < 3.5).all()
    assert fit.notes == []


def test_gaussian_fit_is_the_least_squares_autoregression():
    prices = 40 + deviations(fg.GaussianOU(30, 50), pd.date_range("2020-01-01", periods=1500))
    fit, line = fg.calibrate(prices, "GaussianOU", form="additive", **PLAIN), stats.linregress(prices[:-1], prices[1:])
    b, error = fit.parameters.loc["b"]
    assert b == pytest.approx(-365 * np.log(line.slope), abs=0.05 * error)
    assert error == pytest.approx(365 * line.stderr / line.slope, rel=0.15)
    misses = prices.to_numpy()[1:] - line.intercept - line.slope * prices.to_numpy()[:-1]
    expected = (stats.norm.logpdf(misses, scale=misses.std()) + np.log(fit.tick)).sum()
    assert fit.aic == pytest.approx(2 * 3 - 2 * expected, abs=0.05)


def test_forward_curve_is_the_mean_of_the_fitted_dynamics(fit):
    assert fit.model.valuation_date == "2025-12-31"
    assert fit.model.forward_curve([0.0]).item() == fit.prices.iloc[-1]
    growth = torch.exp(fit.process.simulate([3.0], 200_000, seed=0) - fit.process.cumulant(1, 3.0)).numpy()
    # Both dates are Fridays. The trend ran for 733 days after the first, and the last price is long forgotten.
    level = fit.seasonal_curve["2023-12-29"] * np.exp(fit.seasonality.loc["trend", "estimate"] * 733 / 365)
    forward = fit.model.forward_curve("2028-12-29").item()
    assert forward / level == pytest.approx(growth.mean(), abs=4 * stats.sem(growth[:, 0]))


def test_hourly_shape_follows_the_local_clock():
    index = pd.date_range("2024-09-20", periods=24 * 60, freq="h", tz="Europe/Berlin")
    prices = (
        20.0 * (index.hour == 18) - 8.0 * (index.day_of_week == 6) + deviations(fg.GaussianOU(900, 90), index)
    ).round(2)
    fit = fg.calibrate(prices, fg.GaussianOU, form="additive", horizon=0.1)
    evening, before, sunday = fit.model.forward_curve(["2024-12-02T18:00", "2024-12-02T17:00", "2024-12-01T17:00"])
    assert evening - before == pytest.approx(20, abs=0.5)
    assert before - sunday == pytest.approx(8, abs=1.5)
    naive = fg.calibrate(prices.tz_localize(None), fg.GaussianOU, form="additive", horizon=0.1)
    assert len(naive.prices) == len(prices) - 1 and "clock change" in naive.notes[0]
    days = fg.calibrate(prices, fg.GaussianOU, form="additive", average="day").prices
    assert days["2024-10-27"] == pytest.approx(prices["2024-10-27"].sum() / 25)


def test_season_is_the_mean_price_when_skew_changes_with_it():
    index = pd.date_range("2020-01-01", periods=1461)
    shocks = (np.random.default_rng(0).exponential(size=1461) - 1) * np.where(index.quarter.isin([2, 3]), 5, -5)
    prices = (50 + pd.Series(shocks, index).ewm(alpha=0.2).mean() * 5).round(2)
    assert (fg.calibrate(prices, form="additive").seasonal_curve - 50).abs().max() < 6


def test_a_heavy_tail_ends_on_the_bound_and_says_so():
    prices = np.exp(deviations(fg.OUNTS(20, 0.5, 0.5, 3.0), pd.date_range("2015-01-01", periods=2000)))
    fit = fg.calibrate(prices, **PLAIN)
    assert "p_plus" in fit.on_bound and any("min_tail_rate" in note for note in fit.notes)
    assert fit.process.strip.p_plus.item() == pytest.approx(2.1, rel=2e-3)


def test_a_second_factor_is_pointed_out():
    slow = deviations(fg.GaussianOU(1, 1), pd.date_range("2015-01-01", periods=2000))
    fit = fg.calibrate(np.exp(slow + 0.05 * np.random.default_rng(0).normal(size=2000)), fg.GaussianOU)
    assert any("one speed of mean reversion" in note for note in fit.notes)


def test_report_keeps_names_as_text(tmp_path):
    fit = fg.calibrate(fg.sample_prices().rename(r"$\bad$"), fg.GaussianOU)
    assert r"$\bad$" in fit.report(tmp_path / "fit.png").get_suptitle()
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda p: p.mask(p.index == "2023-05-02", -1), {}, "2023-05-02 is -1.*form='additive'"),
        (lambda p: p.mask(p.index == "2023-05-02", np.inf), {}, "2023-05-02 is inf"),
        (lambda p: pd.concat([p, p[:1]]), {}, "repeated times.*2022-01-03"),
        (lambda p: p[:0], {}, "longer history"),
        (lambda p: p * 0 + 5, {}, "changes only 0 times"),
        (lambda p: p.reset_index(drop=True), {}, "DatetimeIndex"),
        (lambda p: p[:100], {"yearly": 1}, "needs a year"),
        (lambda p: p, {"family": "heston"}, "family must be one of"),
        (lambda p: p, {"min_tail_rate": 1}, "min_tail_rate must be"),
        (lambda p: p, {"horizon": 1e6}, "horizon must be"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(ValueError, match=message):
        fg.calibrate(change(fg.sample_prices()), **options)


@pytest.mark.skipif(not HENRY_HUB.exists(), reason="needs the real price files")
def test_henry_hub():
    table = fg.compare_families(fg.read_prices(HENRY_HUB)["2010":], [fg.GaussianOU, fg.OUNTS])
    assert table.index.tolist() == ["OUNTS", "GaussianOU"]
    assert table.loc["OUNTS", "ks_statistic"] <= 0.03
    assert table.loc["GaussianOU", "ks_statistic"] == pytest.approx(0.166, abs=0.005)


def test_a_trend_out_of_a_crisis_does_not_run_on_below_zero():
    dates = pd.date_range("2024", "2025-12-31", freq="3D")
    crisis = 400 * np.exp(-(((np.arange(len(dates)) - 70) / 25) ** 2))
    prices = pd.Series(70 + crisis + np.random.default_rng(0).normal(0, 15, len(dates)), dates)
    prices[:"2024"] += 100
    curve = fg.calibrate(prices, fg.GaussianOU, form="additive").model.forward_curve
    assert all(45 < curve.average(f"Q{quarter}-26") < 105 for quarter in range(1, 5))
