"""An index, a unit, a dtype or a name is either honoured or refused."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.autograd import forward_ad

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

from references import GAS, tensor

OU = fg.GaussianOU(10, 0.9)
SEEDED = settings(max_examples=8, deadline=None, derandomize=True, database=None)
TODAYS = st.dates(pd.Timestamp("2026-01-01").date(), pd.Timestamp("2029-01-01").date()).map(pd.Timestamp)
DAYS = st.lists(st.integers(1, 200), min_size=3, max_size=5, unique=True).map(sorted)
SEEDS = st.integers(0, 2**31)


def seasonal_model(today, seed, **options):
    """On a monthly curve with a step at every edge, and with loadings that step there too."""
    random = np.random.default_rng(seed)
    months = pd.period_range(today.tz_localize(None), periods=9, freq="M")
    curve = fg.QuotedCurve({str(month): random.uniform(20, 60) for month in months}, today)
    loadings = [fg.Profile.by_month(random.uniform(0.5, 1.5, 12))]
    return fg.SpotModel(OU, curve, rate=0.04, loadings=loadings, **options)


def prices_at(times, model):
    book = fg.price([fg.Asian(35.0, times), fg.OptionStrip(35.0, times)], model, fg.MonteCarlo(200, seed=0))
    return book.value.tolist()


@SEEDED
@given(TODAYS, DAYS, SEEDS)
def test_dates_years_and_float32_years_give_one_price(today, days, seed):
    model = seasonal_model(today, seed)
    edge = (today + pd.offsets.MonthBegin(3) - today).days
    days = sorted({*days, edge})
    expected = prices_at([day / 365 for day in days], model)
    for times in today + pd.to_timedelta(days, "D"), torch.tensor(days) / 365, np.float32(days) / np.float32(365):
        assert prices_at(times, model) == pytest.approx(expected, rel=1e-9)


@SEEDED
@given(TODAYS, DAYS, SEEDS)
def test_shuffling_a_series_changes_no_price(today, days, seed):
    dates, random = today + pd.to_timedelta(days, "D"), np.random.default_rng(seed)
    terms = pd.DataFrame(random.uniform(size=(len(days), 5)), dates) * [20, 0.05, 1, 20, 1] + [25, 0, 0.5, 25, 1]

    def value(table):
        curve, rates, loading, strike, volume = (table[column] for column in table)
        model = fg.SpotModel(OU, curve, rates, valuation_date=today, loadings=[loading])
        swing = fg.Swing(strike, dates, max_daily=volume, max_total=2.0)
        return fg.price(swing, model, fg.LeastSquaresMonteCarlo(200, seed=0, n_fit_paths=200)).value.item()

    assert value(terms.sample(frac=1, random_state=seed)) == value(terms)


@SEEDED
@given(TODAYS, DAYS, SEEDS, st.sampled_from([None, "Europe/Berlin", "America/Chicago"]))
def test_saving_and_loading_changes_no_price(tmp_path_factory, today, days, seed, zone):
    model = seasonal_model(today.tz_localize(zone), seed)
    prices = model.forward_curve.prices + tensor(np.random.default_rng(seed).uniform(size=9))
    model = model.with_parameters({"forward_curve.prices": prices})
    path = tmp_path_factory.mktemp("models") / "model.yaml"
    fg.save_model(model, path)
    dates = list(today + pd.to_timedelta(days, "D"))
    assert prices_at(dates, fg.load_model(path)) == pytest.approx(prices_at(dates, model), rel=1e-9)


def test_a_series_of_ratchets_is_read_by_its_index():
    times, table = [0.1, 0.2, 0.3], {0: 3.0, 5: 2.0, 10: 1.0}
    model = fg.SpotModel(OU, (times, [10.0, 10.0, 50.0]))
    stores = [fg.Storage(times, 10.0, rates, 10.0) for rates in (table, pd.Series(table))]
    assert len({fg.price(store, model).value.item() for store in [*stores, from_spec(to_spec(stores[1]))]}) == 1


def test_forwards_a_quarter_hour_apart_are_different_underlyings():
    times = 0.5 + torch.arange(4, dtype=torch.float64) / 35040
    model = fg.SpotModel(OU, fg.ForwardCurve(times, [30.0, 60.0, 90.0, 120.0], "step"))
    book = [fg.European(0.0, 0.0, underlying=fg.Forward(time)) for time in times]
    assert fg.price(book, model, fg.MonteCarlo(4, seed=0)).value.tolist() == pytest.approx([30, 60, 90, 120])


def test_a_fitted_process_keeps_its_form(tmp_path):
    fit = fg.calibrate(fg.sample_prices()[-300:], fg.GaussianOU, form="additive")
    fit.save(tmp_path / "fit.yaml")
    for process in fit.process, fg.load_model(tmp_path / "fit.yaml").process:
        assert fg.SpotModel(process, 30.0).form == "additive"
        with pytest.warns(UserWarning) as caught:
            fg.SpotModel(process, 30.0, form="log")
        assert "fitted in the additive form" in str(caught[0].message)


def test_forward_mode_is_right_or_refused():
    asian, engine = fg.Asian([29.0, 30.0, 31.0, 32.0], [0.1, 0.2]), fg.MonteCarlo(2000, seed=0)

    def slopes(value_of, at):
        leaf = tensor(at).requires_grad_()
        (expected,) = torch.autograd.grad(value_of(leaf).sum(), leaf)
        with forward_ad.dual_level():
            found = forward_ad.unpack_dual(value_of(forward_ad.make_dual(tensor(at), tensor(1.0))).sum()).tangent
        return found.item(), pytest.approx(expected.item(), rel=1e-6)

    for value_of, at in [
        (lambda curve: fg.price([asian, fg.Digital(30.0, 0.1)], fg.SpotModel(GAS, curve), engine).value, 30.0),
        (lambda x0: fg.price(asian, fg.SpotModel(GAS, 30.0, x0=x0), engine).value, 0.1),
        (lambda b: fg.price(fg.European(31.0, 0.1), fg.SpotModel(GAS.with_parameters({"b": b}), 30.0)).value, 20.0),
    ]:
        found, expected = slopes(value_of, at)
        assert found == expected
    with pytest.raises(ValueError, match="sigma has a forward-mode tangent"):
        slopes(lambda sigma: fg.price(asian, fg.SpotModel(fg.GaussianOU(4, sigma), 30.0), engine).value, 1.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.SpotModel(OU, 30.0, rate=4), "For 4%, write 0.04"),
        (lambda: fg.SpotModel(OU, 30.0, rate=fg.RateCurve([1, 2], [3.5, 4.0])), "For 4%, write 0.04"),
        (lambda: fg.SpotModel(fg.GaussianOU(10, 60), 30.0), "sigma=0.6 for 60%"),
        (lambda: fg.SpotModel(OU, 80.0, form="additive"), "units of the price"),
        (lambda: fg.SpotModel(OU, 30.0).simulate(fg.Schedule(end=365, steps=1), 1), "365/365"),
        (lambda: fg.price(fg.Swing(30.0, [30, 60]), fg.SpotModel(OU, 30.0)), "60/365"),
        (
            lambda: fg.price(
                fg.European(30.0, "2028-01-27", underlying=fg.Future("Feb-27")),
                fg.SpotModel(OU, 30.0, valuation_date="2027-01-05"),
                fg.MonteCarlo(4, seed=0),
            ),
            "ends at 2027-03-01.*Check the year",
        ),
    ],
)
def test_a_likely_slip_of_units_warns(make, message):
    with pytest.warns(UserWarning, match=message):
        make()


def test_ordinary_models_do_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fg.SpotModel(fg.GaussianOU(1000, 1300), 60.0, form="additive")
        fg.SpotModel([fg.GaussianOU(1000, 25), fg.GaussianOU(0, 0.8)], 60.0, rate=0.2).simulate([25.0], 1)


BY_DATE = pd.Series([0.3, 0.4], pd.to_datetime(["2027-02-01", "2027-03-01"]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.GaussianOU(4, BY_DATE), "sigma is indexed by dates.*Profile"),
        (lambda: fg.OptionStrip(BY_DATE, BY_DATE.index), "strike is indexed by dates"),
        (lambda: fg.Book([fg.European(1, 1)] * 2, pd.Series([1, 2], [1, 0])), "not in order"),
        (lambda: fg.Swing(pd.Series([1.0, 2.0], [1, 0]), [0.1, 0.2]), "not in order"),
        (
            lambda: fg.price(
                fg.Swing(BY_DATE, ["2027-02-01", "2027-02-02"]), fg.SpotModel(OU, valuation_date="2027-01-05")
            ),
            "strike has no value for 2027-02-02",
        ),
        (lambda: fg.SpotModel(fg.OUNTS(1, 0.5, 5.0, 1.0)), "Lower kappa, sigma or theta, or"),
        (lambda: fg.SpotModel(fg.OUTS(1, 0, 0, 3, 3, 1, 1), loadings=[-4.0]), "p_minus.*loading, 4. Raise beta_n"),
    ],
)
def test_what_cannot_be_honoured_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_typo_names_the_method_that_was_called():
    with pytest.raises(TypeError, match=r"simulate\(\) got an unexpected keyword argument 'dtyp'"):
        fg.SpotModel(OU).simulate([1.0], 1, dtyp=torch.float32)


def test_the_control_variate_takes_a_negative_past_fixing():
    past, times = [-37.6, 110.0, 110.0], [0.01, 0.02, 0.03]
    asian, model = fg.Asian(80.0, times, past_fixings=past), fg.SpotModel(OU, 100.0)
    plain = fg.price(asian, model, fg.MonteCarlo(10**5, seed=0))
    controlled = fg.price(asian, model, fg.MonteCarlo(10**4, seed=1, control_variate=True))
    assert (plain.value - controlled.value).abs() < 4 * plain.stderr
    assert controlled.stderr < plain.stderr / 5


def test_risk_takes_the_fewest_paths_that_it_asks_for():
    assert fg.risk(fg.European(1.0, 1.0), fg.SpotModel(OU), level=0.9, n_paths=200, seed=0).pnl.shape == (200,)


def test_a_loop_compiles_where_there_is_no_folder_to_cache_it_in():
    # A function without a source file has no cache folder either, and fails in the same place.
    program = "from torchfgmc._common.compiled import compiled; print(compiled()(lambda x: x + 1)(2))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True, env=os.environ).strip() == "3"
