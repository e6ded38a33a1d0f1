"""Curves from Series, hourly and smooth curves, and curves of interest rates."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

from references import tensor

TODAY = "2026-12-15"
OU = fg.GaussianOU(10, 0.9)
BERLIN = fg.Calendar("Europe/Berlin")
BASE = {"Jan-27": 101.0, "Feb-27": 99.0, "Q1-27": 93.0, "Sum-27": 70.0, "Cal-27": 81.0}
PEAK = {"Jan-27": 125.0, "Q1-27": 110.0, "Q3-27": 62.0}
SPANS = {"Jan-27": (1, 1), "Feb-27": (2, 2), "Q1-27": (1, 3), "Sum-27": (4, 9), "Cal-27": (1, 12), "Q3-27": (7, 9)}
HOURS = pd.date_range("2027-01-01", "2027-12-31 23:00", freq="h", tz="Europe/Berlin")
IS_PEAK = (HOURS.day_of_week < 5) & (HOURS.hour >= 8) & (HOURS.hour < 20)


def forward_of(underlying, model):
    return model.simulate_market([0.0], 1, instruments=[underlying]).forwards.item()


def past_prices():
    hours = pd.date_range("2025-01-01", "2025-12-31 23:00", freq="h", tz="Europe/Berlin")
    return pd.Series(60 + 30 * (hours.hour == 19) - 20 * (hours.day_of_week == 6), hours, float).tz_convert("UTC")


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("shape", [None, fg.Profile.by_hour(np.linspace(0.5, 1.5, 96)), "history"])
def test_an_hourly_curve_reprices_every_quote(shape, smooth):
    curve = fg.ShapedCurve(
        BASE, TODAY, peak=PEAK, shape=past_prices() if shape == "history" else shape, smooth=smooth, calendar=BERLIN
    )
    model = from_spec(to_spec(fg.SpotModel(OU, curve)))
    prices = np.mean([model.forward_curve(HOURS + pd.Timedelta(minutes=m)).numpy() for m in (0, 15, 30, 45)], 0)
    for quotes, hours, load in (BASE, True, "base"), (PEAK, IS_PEAK, "peak"):
        for label, quote in quotes.items():
            within = (HOURS.month >= SPANS[label][0]) & (HOURS.month <= SPANS[label][1])
            assert prices[within & hours].mean() == pytest.approx(quote, rel=1e-10)
        assert forward_of(fg.Future("Q1-27", load=load), model) == pytest.approx(quotes["Q1-27"], rel=1e-10)


def test_a_shape_from_history_keeps_the_local_hours_and_days():
    curve = fg.ShapedCurve({"Jul-27": 50.0}, TODAY, shape=past_prices(), calendar=BERLIN)
    evening, noon, sunday = curve(["2027-07-06T19:00", "2027-07-06T12:00", "2027-07-04T12:00"])
    assert [(evening / noon).item(), (sunday / noon).item()] == pytest.approx([90 / 60, 40 / 60], rel=1e-3)


def test_the_smooth_curve_of_cmdty():
    """The example in the README of cmdty/curves, whose spline is the continuous form of ours."""
    quotes = {"Jul-19": 77.98, "Aug-19": 76.01, "Sep-19": 78.74, "Q4-19": 85.58, "Q1-20": 87.01}
    week = fg.Profile.by_weekday([0.95, 0.99, 1.05, 1.01, 0.98, 0.92, 0.91])
    curve = fg.ShapedCurve(quotes, "2019-06-01", shape=week, smooth=True)
    assert curve("2019-07-01").item() == pytest.approx(77.685, abs=5e-3)
    assert curve("2020-03-31").item() == pytest.approx(87.306, abs=5e-3)


def test_the_deltas_of_a_shaped_curve_are_in_its_quotes():
    model = fg.SpotModel(OU, fg.ShapedCurve(BASE, TODAY, peak=PEAK))
    result = fg.greeks(fg.European(0.0, 0.01, underlying=fg.Future("Jan-27", load="offpeak")), model)
    deltas = dict(zip(result.buckets, result.delta.value.tolist(), strict=True))
    assert deltas == pytest.approx(
        dict.fromkeys(deltas, 0.0) | {"Jan-27": 744 / 492, "Jan-27 peak": -252 / 492}, abs=1e-7
    )


def test_a_quoted_curve_takes_the_models_time_zone():
    curve = fg.QuotedCurve({"Jan-27": 100.0, "Q1-27": 60.0, "Apr-27": 30.0}, TODAY)
    model = fg.SpotModel(OU, curve, calendar=BERLIN)
    assert [forward_of(fg.Future(label), model) for label in ("Q1-27", "Apr-27")] == pytest.approx([60, 30], rel=1e-12)


def test_a_bumped_bucket_is_stored():
    curve = fg.QuotedCurve({"Win-27": 90.0, "Cal-28": 80.0}, TODAY)
    bumped = curve.with_parameters({"prices": curve.prices + tensor([0, 1, 0])})
    assert torch.equal(from_spec(to_spec(bumped)).prices, bumped.prices)
    assert "bucket_prices" not in to_spec(curve)["init_args"]


def test_monthly_prices_by_period_label_or_first_day():
    months = pd.Series([16.61, 15.68, 15.42, 20.0], pd.period_range("2021-04", periods=4, freq="M"))
    for curve in months, months[::-1], months.set_axis(months.index.strftime("%b-%y")):
        model = fg.SpotModel(OU, curve, valuation_date="2021-04-10")
        assert [forward_of(fg.Future(label), model) for label in ("Jun-21", "Jul-21")] == pytest.approx([15.42, 20.0])
    with pytest.warns(UserWarning, match=r"to_period\('M'\)"):
        fg.SpotModel(OU, months.to_timestamp(), valuation_date="2021-03-01")


def test_an_hourly_series_gives_the_model_its_time_zone():
    prices = pd.Series(np.where(IS_PEAK, 120.0, 70.0), HOURS)
    model = fg.SpotModel(OU, prices, valuation_date=TODAY)
    for one in model, from_spec(to_spec(model)):
        assert forward_of(fg.Future("Jul-27", load="peak"), one) == pytest.approx(120.0)
        assert forward_of(fg.Future("Dec-27"), one) == pytest.approx(prices["2027-12"].mean())


def test_a_series_of_rates_is_a_curve():
    rates = pd.Series([0.03, 0.01], pd.to_datetime(["2028-12-14", TODAY]))
    model = fg.SpotModel(OU, ([0.0], [30.0]), rate=rates, valuation_date=TODAY)
    assert fg.price(fg.European(0.0, 1.0), model).value.item() == pytest.approx(30 * math.exp(-0.02))


def test_a_changed_curve_is_placed_again():
    curve = fg.ForwardCurve([0.0, 1.0], [30.0, 34.0])
    curve.times = [0.0, 2.0]
    assert curve(1.0).item() == 32.0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.QuotedCurve({"Jan-27": 1.0}, TODAY)("2027-03-01"), "ends at 2027-02-01, but .* at 2027-03-01"),
        (lambda: fg.ShapedCurve({"Jan-27": 1.0}, TODAY, peak={"Feb-27": 1.0}), "peak quote 'Feb-27' reaches beyond"),
        (lambda: fg.ShapedCurve(BASE | {"Mar-27": 10.0}, TODAY), "the others imply"),
        (lambda: fg.ShapedCurve(BASE, TODAY, shape=past_prices()[:2000]), "a year of hourly prices"),
        (lambda: fg.SpotModel(OU, {0.0: 30.0, 1.0: math.nan}), "no value for 1.0"),
        (lambda: fg.SpotModel(OU, rate={"2027-01-01": 0.01}), "valuation_date"),
        (lambda: fg.SpotModel(OU, rate=pd.Series({"1Y": 0.01})), "not a date"),
        (lambda: fg.SpotModel(OU, fg.QuotedCurve({"Jan-27": 1}, TODAY), valuation_date="2026-12-20"), "the same"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
