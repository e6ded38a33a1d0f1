"""Sampled values under models whose mean rests on rare paths."""

import warnings

import pytest

import torchfgmc as fg

DAYS = fg.Schedule(start=0.5, end=0.6, steps=36)
ENGINE = fg.LeastSquaresMonteCarlo(2000, seed=0, n_fit_paths=1000)


def model(sigma):
    return fg.SpotModel([fg.GaussianOU(1.0, 0.3), fg.GaussianOU(30.0, sigma)], 3.0)


@pytest.fixture(scope="module")
def wild():
    with pytest.warns(UserWarning, match="standard deviation"):
        return model(40.0)


def test_a_swing_stays_below_its_strip_and_says_why_it_is_unsure(wild):
    with pytest.warns(RuntimeWarning, match="paths too rare"):
        swing = fg.price(fg.Swing(3.0, DAYS, max_rights=10), wild, ENGINE)
    assert 0 <= swing.value <= fg.price(fg.OptionStrip(3.0, DAYS), wild, fg.Fourier()).value


def test_a_storage_stays_below_all_that_it_could_sell(wild):
    with pytest.warns(RuntimeWarning, match="paths too rare"):
        assert fg.price(fg.Storage(DAYS, 5, 1, 1), wild, ENGINE).value <= 3.0 * 37


def test_a_usual_model_keeps_its_control_variate():
    with warnings.catch_warnings(action="error"):
        swing = fg.price(fg.Swing(3.0, DAYS, max_rights=10), model(3.0), ENGINE)
    assert swing.stderr < 0.015 * swing.value


def test_a_call_above_its_forward_is_never_silent():
    volatile = fg.SpotModel(fg.GaussianOU(0.0, 2.5), 3.0)
    n_above = 0
    for seed in range(20):
        with warnings.catch_warnings(record=True, action="always") as caught:
            value = fg.price(fg.European(3.0, 1.0), volatile, fg.MonteCarlo(500, seed=seed)).value
        assert any("above its bound of 3" in str(one.message) for one in caught) == bool(value > 3.0)
        n_above += value > 3.0
    assert n_above
