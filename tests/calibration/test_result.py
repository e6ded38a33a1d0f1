"""What all the fits share: the search, the result, and replicas from the model that prices."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.calibration import optimise
from torchfgmc.calibration.coordinates import Coordinate, SearchBox

FIRST_FIELDS = [field.name for field in dataclasses.fields(fg.HistoryFit)][:11]


def settlements():
    true = fg.SpotModel(fg.GaussianOU(b=1.0, sigma=0.5), 30.0, valuation_date="2025-01-01")
    dates = pd.bdate_range("2025-01-02", "2025-06-30")
    months = ["Jan-26", "Feb-26", "Mar-26"]
    paths = true.simulate_market(dates, 1, seed=0, instruments=[fg.Future(month) for month in months])
    return pd.DataFrame(paths.forwards[0].numpy(), dates, months)


FITS = {
    "one factor": lambda: fg.calibrate(fg.sample_prices()[-150:], fg.GaussianOU),
    "daily": lambda: fg.calibrate(fg.sample_prices()[-150:], "auto"),
    "day-ahead": lambda: fg.calibrate(fg.sample_prices("hour")["2025-12":], [fg.GaussianOU] * 2, horizon=0.1),
    "futures": lambda: fg.calibrate_to_futures(settlements(), factors=1),
    "options": lambda: fg.calibrate_to_options(
        fg.SpotModel(fg.GaussianOU(1.0, 0.5), 30.0), 30.0, [0.25, 1.0], volatilities=[0.636, 0.3963]
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_a_search_whose_steps_all_fail_is_reported(name, monkeypatch):
    good = FITS[name]()
    assert good.converged and "converge" not in str(good)
    step = optimise._step
    monkeypatch.setattr(optimise, "_promise", lambda slope, move: abs(move @ slope.gradient))
    monkeypatch.setattr(optimise, "_step", lambda *arguments: -step(*arguments))
    fit = FITS[name]()
    assert not fit.converged and not fit.summary()["converged"]
    for text in str(fit), " ".join(fit.summary()["notes"]), fit.report().get_suptitle():
        assert "did not converge" in text


@pytest.mark.parametrize(("start", "converged"), [(0.0, False), (3.0, True)])
def test_a_start_that_cannot_be_left_is_a_maximum_only_if_it_is_flat(start, converged):
    class Walled:
        def value(self, point):
            if point[0] != start:
                raise ValueError
            return -((start - 3) ** 2) / 2

        def slope(self, point):
            return optimise.Slope(3 - point, np.eye(1))

    assert optimise.maximise(Walled(), SearchBox([Coordinate.within("x", start)])).converged is converged


def test_a_history_fit_is_made_from_the_eleven_arguments_of_the_first_release(tmp_path):
    prices = fg.sample_prices()
    fit = fg.calibrate(prices[:"2025-06"], fg.GaussianOU, rate=0.03)
    made = fg.HistoryFit(*(getattr(fit, name) for name in FIRST_FIELDS))
    assert made.summary() == fit.summary() and str(made) == str(fit) and made.ranges() == fit.ranges()
    made.report(tmp_path / "fit.png")
    made.update(prices).save(tmp_path / "fit.model.yaml")
    stored = fg.load_model(tmp_path / "fit.model.yaml")
    torch.testing.assert_close(stored.named_parameters(), fit.update(prices).model.named_parameters())


@pytest.mark.parametrize("family", [fg.GaussianOU, [fg.GaussianOU]], ids=["one factor", "daily"])
def test_a_long_history_gives_no_warning(family):
    dates = pd.date_range("1986", "2025-12-31", freq="3W")
    model = fg.SpotModel(fg.GaussianOU(b=2, sigma=0.4), 30.0)
    with pytest.warns(UserWarning, match="reaches 39"):
        path = model.simulate(((dates - dates[0]).days / 365).tolist(), 1, seed=0)[0]
    with warnings.catch_warnings(action="error"):
        assert fg.calibrate(pd.Series(path.numpy(), dates), family).facts["verdict"]["day"] == "ok"


@pytest.mark.parametrize("name", ["one factor", "daily"])
def test_replicas_are_the_paths_of_the_model_that_prices_but_for_their_curve(name):
    fit = FITS[name]()
    model = fit.model.with_curve(fg.ForwardCurve([0.0], [30.0], valuation_date=fit.prices.index[0]))
    gaps = (fit.replicas(5, seed=3) / model.simulate(fit.prices.index, 5, seed=3)).log()
    assert gaps.std(0).max() < 1e-6


def test_hourly_replicas_are_those_paths_too():
    prices = fg.sample_prices("hour")["2025-11":].tz_localize(None)
    fit = fg.calibrate(prices + 100, [fg.OUNTS, fg.OUNTS], form="log", horizon=0.1)
    start = prices.index[0] - pd.Timedelta(days=3650)
    model = fit.model.with_curve(fg.ForwardCurve([0.0], [30.0], valuation_date=start), keep_shape=False)
    gaps = (fit.replicas(5, seed=3) / model.simulate(prices.index, 5, seed=3)).log()
    assert gaps.std(0).max() < 1e-6
