"""Fits to publishers' own files, which are kept outside the repository, on prices and facts that they have not seen."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchfgmc as fg

PRICES = Path(__file__).parents[3] / "shared/prices"
if not PRICES.exists():
    pytest.skip("the publishers' files are absent", allow_module_level=True)


def falls_short(found):
    return pytest.mark.xfail(reason=found, strict=True, raises=AssertionError)


def crps(draws, outcomes):
    """E|X - y| - E|X - X'| / 2, from ``[draws, ...]``, for each outcome."""
    half = len(draws) // 2
    return np.abs(draws - outcomes).mean(0) - np.abs(draws[:half] - draws[half : 2 * half]).mean(0) / 2


@pytest.fixture(scope="module")
def henry_hub_a_week_ahead():
    prices = fg.read_prices(PRICES / "henry_hub_daily.csv")["2010":"2024"]
    fit = fg.calibrate(prices[:"2018"], "auto", horizon=0.05)
    past = np.random.default_rng(0).choice(np.log(prices[:"2018"]).diff(5).dropna(), 2000)
    rows = []
    for today in range(len(fit.prices), len(prices) - 5, 20):
        model = fit.update(prices.iloc[: today + 1]).model
        draws = model.simulate(prices.index[[today + 5]], 2000, seed=today).log().numpy()[:, 0]
        now, outcome = np.log(prices.iloc[[today, today + 5]])
        rows.append([crps(draws, outcome), crps(now + past, outcome), 0.05 < (draws < outcome).mean() < 0.95])
    return pd.DataFrame(rows, columns=["ours", "naive", "is_covered"])


def test_henry_hub_beats_a_random_walk_with_the_past_moves(henry_hub_a_week_ahead):
    assert henry_hub_a_week_ahead["ours"].mean() < henry_hub_a_week_ahead["naive"].mean()


@falls_short("79% are covered")
def test_henry_hub_covers_nine_weeks_in_ten(henry_hub_a_week_ahead):
    is_covered = henry_hub_a_week_ahead["is_covered"]
    assert is_covered.mean() == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / len(is_covered)))


@pytest.fixture(scope="module")
def german():
    prices = fg.read_prices(PRICES / "de_price_hourly_2019_2026.csv", timezone="Europe/Berlin")["2024":"2025"]
    return prices, fg.calibrate(prices["2024"], "auto", horizon=0.05)


def test_germany_a_day_ahead_beats_the_day_before_with_its_past_errors(german):
    prices, fit = german
    past = np.random.default_rng(0).choice(fit.prices.diff(24).dropna(), (500, 1))
    rows = []
    for day in pd.date_range("2025-01-06", "2025-12-30", freq="12D").strftime("%F"):
        known = prices[prices.index < prices[day].index[0]]
        draws = fit.update(known).model.simulate(prices[day].index, 500, seed=0).numpy()
        outcomes = prices[day].to_numpy()
        naive = known.to_numpy()[-len(outcomes) :] + past
        rows.append([crps(draws, outcomes).mean(), crps(naive, outcomes).mean()])
    ours, naive = np.mean(rows, 0)
    assert ours < naive


UNFITTED = {
    "evening": lambda days: days.idxmax().dt.hour.between(17, 21).mean(),  # has the day's dearest hour
    "midday": lambda days: days.idxmin().dt.hour.between(10, 15).mean(),  # has its cheapest
    "memory": lambda days: days.mean().autocorr(),
}


@pytest.mark.parametrize("name", ["evening", "midday", pytest.param("memory", marks=falls_short("0.54 for 0.63"))])
def test_german_replicas_have_facts_that_no_step_of_the_fit_aims_at(german, name):
    _, fit = german
    paths = [fit.prices.to_numpy(), *fit.replicas(20, seed=1).numpy()]
    real, *drawn = (UNFITTED[name](pd.Series(path, fit.prices.index).groupby(fit.prices.index.date)) for path in paths)
    assert np.median(drawn) == pytest.approx(real, abs=3 * np.sqrt(0.25 / 366))


def test_a_german_quarter_has_a_volatility_that_a_market_could_quote(german):
    call = fg.European(80.0, "2026-03-27", underlying=fg.Future("Q2-26"))
    value = fg.price(call, fg.calibrate(german[0], "auto").model.with_curve(80.0, keep_shape=False)).value
    assert 0.2 < fg.implied_volatility(value, 80.0, 80.0, 86 / 365) < 0.7


@pytest.fixture(scope="module")
def gas_futures():
    """The fit to the first half of the history, and the second half's own figures."""
    table = fg.read_settlements(PRICES / "ng_futures_nearby.csv", expiries=PRICES / "ng_expiries.csv")
    half = len(table) // 2
    later = fg.calibrate_to_futures(table[half:], factors=1, seasonal=False).nearbys
    return fg.calibrate_to_futures(table[:half]).nearbys.filter(like="model").join(later[["volatility", "correlation"]])


@pytest.mark.parametrize("nearby", ["M3", "M6", pytest.param("M12", marks=falls_short("a ratio of 0.49 for 0.38"))])
def test_gas_futures_foretell_how_a_later_contract_moves_beside_the_front(gas_futures, nearby):
    ratios = gas_futures.loc[nearby] / gas_futures.loc["M1"]
    assert ratios["model_volatility"] == pytest.approx(ratios["volatility"], abs=0.1)
    assert ratios["model_correlation"] == pytest.approx(ratios["correlation"], abs=0.1)
