import numpy as np
import pandas as pd
import pytest

import torchfgmc as fg
from torchfgmc.calibration.daily.structure import DailyStructure

from references import assert_mean

TRUTH = {
    "level": 1.0,
    "slow.b": 1.0,
    "slow.variance": 0.2,
    "slow.regime_ratio": 1.8,
    "fast.b": 90.0,
    "fast.p_plus": 6.0,
    "fast.p_minus": 12.0,
    "fast.variance": 0.3,
    "fast.regime_ratio": 3.0,
    "weekend": 0.3,
    "wilder": 0.03,
    "calmer": 0.03,
    "pull": 1.3,
}


@pytest.fixture(scope="module")
def prices():
    parts = DailyStructure([fg.GaussianOU, fg.OUNTS], 5, False, True).parts(TRUTH)
    chain = {"levels": parts.levels.tolist(), "transitions": parts.transitions.tolist()}
    model = fg.RegimeModel(parts.factors(), 30.0, valuation_date="2009-12-31", **chain)
    dates = pd.bdate_range("2010", "2025-12-31")
    return pd.Series(model.simulate(dates, 1, seed=0)[0].numpy(), dates).round(3)


@pytest.fixture(scope="module")
def fit(prices):
    return fg.calibrate(prices.drop(prices.index[500:520])[:"2025-06"], [fg.GaussianOU, fg.OUNTS], yearly=0)


def test_recovers_its_parameters_within_their_errors(fit):
    table = fit.parameters.drop("level")
    scores = np.log(table["estimate"] / pd.Series(TRUTH)[table.index]) * table["estimate"] / table["stderr"]
    assert len(scores) == 12 and scores.abs().max(skipna=False) < 3.5, scores
    assert isinstance(fit.model, fg.RegimeModel) and not fit.misses


def test_update_keeps_the_parameters_and_starts_from_the_last_price(fit, prices):
    whole, tail = fit.update(prices), fit.update(prices["2025-07":])
    assert whole.parameters.equals(fit.parameters) and whole.model.valuation_date == "2025-12-31"
    assert whole.model.simulate([0.0], 1).item() == pytest.approx(prices.iloc[-1])
    assert tail.model.probabilities == pytest.approx(whole.model.probabilities, abs=1e-6)
    assert_mean(whole.model.simulate([0.1, 1.0], 20_000, seed=0), whole.model.forward_curve([0.1, 1.0]))


def test_a_spike_is_expected_to_fade_and_to_leave_the_market_wild(fit):
    day = fit.prices.index[-1] + pd.offsets.BDay()
    before = fit.prices.iloc[-1]
    calm, spiked = (fit.update(pd.Series([price], [day])).model for price in (before, 2 * before))
    assert spiked.forward_curve(30 / 365).item() < 1.3 * before
    assert sum(spiked.probabilities[-2:]) > 3 * sum(calm.probabilities[-2:])


def test_a_price_under_the_fitted_curve_says_so(fit):
    call, engine = fg.European(30.0, 0.1), fg.MonteCarlo(1000, seed=0)
    with pytest.warns(UserWarning, match="not a market price"):
        fg.price(call, fit.model, engine)
    assert not fit.model.with_curve(30.0).forward_curve.is_historical


def test_one_factor_is_told_what_it_misses(prices):
    one = fg.calibrate(prices, fg.GaussianOU)
    assert one.facts["verdict"]["clustering"] == "miss"
    assert "Do not set risk limits" in str(one) and "family='auto'" in one.misses[-1]


def test_auto_adds_no_regimes_to_a_history_without_them_and_scores_a_holdout():
    fit = fg.calibrate(fg.sample_prices(), "auto", holdout="2025-01-01")
    assert type(fit.model) is fg.SpotModel and fit.holdout.index.tolist() == [1, 5, 21, 63]
    assert fit.holdout["crps"][63] < fit.holdout["naive_crps"][63]


def test_negative_prices_get_the_additive_form():
    assert fg.calibrate(fg.sample_prices()[-150:] - 30, "auto").model.form == "additive"


def test_padding_is_noticed():
    prices = fg.sample_prices()
    fit = fg.calibrate(prices.asfreq("D", method="ffill"), fg.GaussianOU)
    assert fit.prices.equals(prices) and "padding" in fit.notes[0]


def test_a_weekly_activity_reaches_three_years_without_regimes():
    parts = DailyStructure([fg.GaussianOU, fg.GaussianOU], 1, False, True).parts(TRUTH)
    slow = fg.SpotModel(parts.factors()[0], 30.0, valuation_date="2025-01-06")
    logs = slow.simulate(["2028-01-03"], 20_000, seed=0)[:, 0].log()
    ages = np.arange(156 * 7)[::-1] / 365
    variance = 0.2 * (np.tile(parts.by_weekday, 156) * np.exp(-2 * ages)).sum() * -np.expm1(-2 / 365) / 2
    assert_mean((logs - np.log(30.0) + variance / 2) ** 2, variance)


@pytest.mark.filterwarnings("error")
def test_dates_thirty_years_ahead_are_no_slip_of_units():
    model = fg.SpotModel(fg.GaussianOU(1.0, 0.3), 30.0, valuation_date="1990-01-01")
    model.simulate(["2025-01-01"], 1, seed=0)
    with pytest.warns(UserWarning, match="Times are in years"):
        model.simulate([35.0], 1, seed=0)
