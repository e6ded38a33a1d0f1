"""A mark moves the date, the curves and the rates together, and keeps the fitted shape."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg

STORED = Path(__file__).parents[1] / "data" / "second_release"
QUOTES = {"Jan-26": 95.0, "Feb-26": 90.0, "Mar-26": 75.0}
BASE = fg.GaussianOU(4, 0.5)
FEBRUARY = fg.Schedule.of("Feb-26")

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is in delivery")


@pytest.fixture(scope="module")
def fitted():
    return fg.load_model(STORED / "fitted_day_ahead.yaml")


def daily_fit():
    days = pd.date_range("2025-12-31", "2028-12-31")
    prices = 30 * (1 + 0.2 * np.cos(2 * np.pi * days.day_of_year / 365)) * np.where(days.day_of_week == 6, 0.8, 1)
    model = fg.SpotModel(BASE, fg.ForwardCurve(days, prices.to_numpy(), "step"), valuation_date="2025-12-31")
    model.forward_curve.is_historical = True
    return model


def ratio(model, one, other):
    return (model.forward_curve.average(one) / model.forward_curve.average(other)).item()


def test_the_day_keeps_its_shape_through_marks_files_and_peak_quotes(fitted, tmp_path):
    model = fitted.mark("2025-12-31", QUOTES)
    first = model.forward_curve(FEBRUARY)
    own = fitted.forward_curve(FEBRUARY)
    assert np.corrcoef(first, own)[0, 1] > 0.97
    assert (first.std() / first.mean()).item() == pytest.approx((own.std() / own.mean()).item(), rel=0.05)
    peak = {"Feb-26": model.forward_curve.average("Feb-26", load="peak").item()}
    for day in pd.date_range("2026-01-02", periods=4, freq="7D"):
        model = model.mark(day, {label: price + day.day for label, price in QUOTES.items()}, peak={"Feb-26": 140.0})
        assert model.forward_curve.average("Feb-26", load="peak").item() == pytest.approx(140.0)
        fg.save_model(model, tmp_path / "model.yaml")
        model = fg.load_model(tmp_path / "model.yaml")
    others = [
        model.mark("2026-01-26", QUOTES, peak),
        model.with_curve(fg.QuotedCurve(QUOTES, "2026-01-26")),
        fitted.with_curve(QUOTES),
        fitted.with_curve(fg.ShapedCurve(QUOTES, "2025-12-31", peak=peak), keep_shape=True),
    ]
    for other in others:
        torch.testing.assert_close(other.forward_curve(FEBRUARY), first)


def test_a_year_keeps_its_seasons_for_ever(fitted):
    for model in fitted, daily_fit():
        marked = model.mark("2025-12-31", {"Cal-26": 88.0})
        later = marked.mark("2039-12-31", {"Cal-40": 50.0})
        assert marked.forward_curve.average("Cal-26").item() == pytest.approx(88.0)
        assert ratio(marked, "Feb-26", "May-26") == pytest.approx(ratio(model, "Feb-26", "May-26"), rel=0.02)
        assert ratio(later, "Feb-40", "May-40") == pytest.approx(ratio(model, "Feb-26", "May-26"), rel=0.03)
    assert marked.forward_curve("2026-03-08").item() == pytest.approx(
        0.8 * marked.forward_curve("2026-03-09").item(), rel=0.005
    )


def test_a_daily_fit_under_with_curve_is_flat_only_with_a_warning():
    with pytest.warns(UserWarning, match="flat through Cal-26"):
        assert ratio(daily_fit().with_curve({"Cal-26": 88.0}), "Jan-26", "Jul-26") == pytest.approx(1)
    assert ratio(daily_fit().with_curve({"Cal-26": 88.0}, keep_shape=True), "Jan-26", "Jul-26") > 1.4


def test_days_before_the_first_quote_are_shaped(fitted):
    with pytest.warns(UserWarning, match="No quote covers 2026-01-01 to 2026-01-31"):
        model = fitted.mark("2025-12-31", {"Feb-26": 90.0, "Mar-26": 75.0})
    january = fg.Schedule.of("Jan-26")
    assert np.corrcoef(model.forward_curve(january), fitted.forward_curve(january))[0, 1] > 0.9
    with pytest.warns(UserWarning, match="level of Jul-26"):
        model = daily_fit().mark("2025-12-31", {"Jul-26": 20.0})
    assert ratio(model, "Jan-26", "Jul-26") == pytest.approx(ratio(daily_fit(), "Jan-26", "Jul-26"), rel=0.02)


def test_a_curve_that_has_no_day_warns_on_every_later_day(fitted):
    with pytest.warns(UserWarning, match="shape of the day is lost"):
        fitted.mark("2025-12-31", QUOTES).with_curve(80.0)
    fitted.with_curve(80.0, keep_shape=False)


def test_deltas_by_quote_are_those_of_marking_again(fitted):
    quotes = {"Jan-26": 95.0, "Q1-26": 85.0}
    call = fg.OptionStrip(100.0, ["2026-01-20 18:00", "2026-03-03 03:00"])

    def value(base, peak):
        return fg.price(call, fitted.mark("2026-01-05", base, {"Q1-26": peak})).value.item()

    found = fg.greeks(call, fitted.mark("2026-01-05", quotes, {"Q1-26": 100.0}))
    bumps = [
        (value(quotes | {label: price + 1e-3}, 100.0) - value(quotes, 100.0)) / 1e-3 for label, price in quotes.items()
    ]
    assert found.buckets == ["Jan-26", "Q1-26", "Q1-26 peak"]
    assert found.delta.value.tolist() == pytest.approx(
        [*bumps, (value(quotes, 100.001) - value(quotes, 100.0)) / 1e-3], abs=1e-3
    )


@pytest.mark.parametrize("smooth", [False, True])
def test_a_shape_has_a_gradient(smooth):
    def price(values):
        shape = fg.Profile.by_month(values)
        curve = fg.ShapedCurve(
            {"Q1-26": 30.0, "Cal-26": 28.0}, "2025-12-31", peak={"Q1-26": 35.0}, shape=shape, smooth=smooth
        )
        return fg.price(fg.European(30.0, "2026-02-10 12:00"), fg.SpotModel(BASE, curve)).value

    assert torch.autograd.gradcheck(
        price, torch.linspace(1.2, 0.9, 12, dtype=torch.float64).requires_grad_(), atol=1e-4
    )


def test_rates_and_other_curves_move_with_the_date():
    rates = fg.RateCurve(["2027-06-15", "2028-01-15"], [0.02, 0.04])
    curves = {"power": {"Jan-27": 100.0, "Q1-27": 90.0}, "gas": {"Cal-27": 30.0}, "oil": ([0.0, 1.0], [60.0, 96.5])}
    loadings = {"power": [1], "gas": [1], "oil": [fg.Profile.by_date({0.0: 1.0, 30 / 365: 2.0})]}
    model = fg.MultiCommodityModel([BASE], curves, loadings, rate=rates, x0=0.2, valuation_date="2027-01-15")
    with pytest.warns(UserWarning, match="'power' keeps its quotes of 2027-01-15"):
        moved = model.with_curve(fg.QuotedCurve({"Cal-27": 31.0}, "2027-02-03"), "gas")
    for name in "power", "oil":
        torch.testing.assert_close(moved.forward_curves[name]("2027-03-10"), model.forward_curves[name]("2027-03-10"))
    assert moved.prepare().loadings(moved.timeline.years(["2027-02-13", "2027-02-14"]), 2)[0].tolist() == [1, 2]
    assert moved.rate.discount("2027-06-15").item() == pytest.approx(np.exp(-0.02 * 132 / 365))
    with pytest.raises(ValueError, match="quotes of 'power' are stale"):
        model.mark("2027-01-18", {"gas": {"Cal-27": 31.0}})
    marked = model.mark("2027-01-18", {"gas": {"Cal-27": 31.0}, "power": {"Q1-27": 91.0}}, rate=0.05)
    assert (marked.forward(0.0, "2027-02-01", commodity="gas").item(), marked.rate.item()) == pytest.approx(
        (31.0, 0.05)
    )


def test_what_is_known_of_the_regime_fades():
    chain = [[0.9, 0.1], [0.3, 0.7]]
    model = fg.RegimeModel(
        BASE, 30.0, valuation_date="2027-01-15", levels=[[1, 9]], transitions=chain, probabilities=[0, 1]
    )
    assert model.mark("2027-01-17", {"Jan-27": 30.0}).probabilities == pytest.approx([0.48, 0.52])


def test_a_joint_model_is_marked_by_series(fitted):
    market = fg.JointModel({"power": fitted, "gas": daily_fit()}, 0.7)
    quotes = {"power": QUOTES, "gas": {"Q1-26": 33.0}}
    marked = market.mark("2026-01-05", quotes, {"power": {"Feb-26": 110.0}}, 0.02).mark("2026-01-06", quotes)
    torch.testing.assert_close(
        marked.forward_curves["power"](FEBRUARY), fitted.with_curve(QUOTES).forward_curve(FEBRUARY)
    )
    assert (marked.rate.item(), marked.models["gas"].timeline.describe(0.0)) == (0.02, "2026-01-06")
    assert not any(curve.is_historical for curve in marked.curves)


EEX = fg.Calendar("Europe/Berlin", holidays="DE", peak_on_holidays=True)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"quotes": {"Jan-27": 70.0, "Mar-27": 70.0}}, "No quote covers 2027-02-01 to 2027-03-01"),
        ({"quotes": {"Dec-26": 70.0, "Jan-27": 70.0}}, "'Dec-26' ended before"),
        ({"quotes": fg.QuotedCurve({"Jan-27": 70.0}, "2027-01-15")}, "stale: they are from 2027-01-15"),
        ({"quotes": {"Jan-27": 70.0}, "rate": fg.RateCurve([1.0], [0.02], "2027-01-15")}, "rates are stale"),
        ({"quotes": {"Jan-27": float("nan")}}, "Jan-27"),
        ({"quotes": None, "peak": {"Jan-27": 80.0}}, "Peak quotes go with that day's base quotes"),
        ({"quotes": {"Jan-27": 70.0, "Feb-27": 0}}, "The quote 'Feb-27' is 0, but"),
        ({"quotes": {"Jan-27": 70.0}, "peak": {"Mar-27": 80.0}}, "peak quote 'Mar-27' reaches beyond"),
        ({"quotes": 70.0, "peak": {"Jan-27": 80.0}}, "peak needs a curve of quotes"),
        (
            {"quotes": fg.ShapedCurve({"May-27": 70.0}, "2027-01-18", peak={"May-27": 90.0}, calendar=EEX)},
            "clash.*2027-05-06",
        ),
    ],
)
def test_a_refusal_names_its_cause(terms, message):
    model = fg.SpotModel(BASE, 70.0, valuation_date="2027-01-15", calendar=fg.Calendar("Europe/Berlin", holidays="DE"))
    with pytest.raises(ValueError, match=message), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.mark("2027-01-18", **terms)


MONTHS = pd.Series(QUOTES.values(), pd.period_range("2026-01", periods=3, freq="M"))


def test_periods_days_and_one_number_keep_the_shape(fitted):
    right = fitted.mark("2026-01-01", QUOTES).forward_curve(FEBRUARY)
    for model in fitted.mark("2026-01-01", MONTHS), fitted.mark("2026-01-01", dict(MONTHS)), fitted.with_curve(MONTHS):
        torch.testing.assert_close(model.forward_curve(FEBRUARY), right)
    level = fitted.mark("2026-01-01", 80.0).forward_curve
    torch.testing.assert_close(level(FEBRUARY) / level.average("Feb-26"), right / 90)
    assert level.average("Cal-26").item() == pytest.approx(80, rel=0.01)
    days = fitted.mark("2026-01-01", pd.Series(90.0, pd.date_range("2026-01-01", "2026-02-28"))).forward_curve
    day = days(FEBRUARY)[:24]
    torch.testing.assert_close(day / 90, right[:24] / right[:24].mean())


@pytest.mark.parametrize(
    "curve", [([0.0, 1.0], [80.0, 90.0]), pd.Series(80.0, pd.date_range("2026", periods=99, freq="h"))]
)
def test_a_curve_that_takes_no_shape_leaves_it_for_later_marks(fitted, curve, tmp_path):
    warnings.filterwarnings("ignore", "The new curve is flat")
    for model in fitted, daily_fit():
        right = model.mark("2026-01-02", {"Cal-26": 88.0}).forward_curve(FEBRUARY)
        between = model.mark("2026-01-01", curve).with_curve(70.0)
        fg.save_model(between, tmp_path / "model.yaml")
        for one in between, fg.load_model(tmp_path / "model.yaml"):
            torch.testing.assert_close(one.mark("2026-01-02", {"Cal-26": 88.0}).forward_curve(FEBRUARY), right)


@pytest.mark.parametrize("february", [-20.0, 0.0, 1.0])
def test_an_additive_shape_survives_a_level_near_zero(february):
    hours = pd.date_range("2026-01-01", "2028-06-01", freq="h")
    level = np.where((hours.year == 2026) & (hours.month == 2), february, 60.0)
    curve = pd.Series(level + 15 * np.cos(2 * np.pi * hours.hour / 24), hours)
    model = fg.SpotModel(fg.GaussianOU(4, 30), curve, form="additive", valuation_date="2026-01-01")
    prices = model.mark("2026-01-01", {"Jan-26": 80.0, "Feb-26": 80.0}).forward_curve(FEBRUARY)
    assert (prices.min().item(), prices.max().item()) == pytest.approx((65, 95), abs=0.02)


def test_a_mark_does_not_go_back(fitted, tmp_path):
    fitted.mark("2025-12-01", {"Dec-25": 80.0})
    marked = fitted.mark("2026-01-02", QUOTES)
    fg.save_model(
        fitted.mark("2026-01-02", pd.Series(80.0, pd.date_range("2026", periods=99, freq="h"))), tmp_path / "m.yaml"
    )
    for model in marked, fg.load_model(tmp_path / "m.yaml"):
        with pytest.raises(ValueError, match=r"marked on 2026-01-02, but the new date is 2026-01-01.*fit's own"):
            model.mark("2026-01-01", QUOTES)
    with pytest.warns(UserWarning, match="moves back"):
        marked.with_curve(fg.QuotedCurve(QUOTES, "2026-01-01"))


def test_joining_takes_the_latest_time_of_day(fitted):
    models = {"power": fitted.mark("2026-01-02 18:00", QUOTES), "gas": daily_fit().mark("2026-01-02", QUOTES)}
    assert fg.JointModel(models).timeline.describe(0.0) == "2026-01-02T18:00"


def test_a_settlement_in_delivery_implies_the_rest():
    model = fg.SpotModel(BASE, 70.0)
    with pytest.warns(UserWarning, match="'Apr-27' is in delivery"):
        model.mark("2027-04-21", {"Apr-27": 60.0})
    warnings.simplefilter("error")
    model.mark("2027-04-21", {"BOM": 60.0})
    hours = pd.Series(70.0, pd.date_range("2027-04-01", "2027-04-22", freq="h"))
    quotes = {"Apr-27": 60.0, "May-27": 60.0, "Jun-27": 60.0, "Q2-27": 60.0}
    for given, spot in (quotes, hours[::24]), (fg.QuotedCurve(quotes, "2027-04-21"), hours):
        curve = model.mark("2027-04-21", given, delivered=spot).forward_curve
        assert curve.average("Apr-27").item() == pytest.approx(40.0)
    curve = model.mark("2027-04-21", quotes, {"Apr-27": 66.0}, delivered=hours).forward_curve
    assert curve.average("Apr-27", load="peak").item() == pytest.approx((22 * 66 - 14 * 70) / 8)
    with pytest.raises(ValueError, match="delivered has no price for 2027-04-01"):
        model.mark("2027-04-21", quotes, delivered=hours[24:])


def test_a_table_has_a_column_for_each_commodity(fitted):
    table = pd.DataFrame({"power": QUOTES, "gas": {"Q1-26": 33.0}})
    marked = fg.JointModel({"power": fitted, "gas": daily_fit()}).mark("2026-01-01", table)
    assert [curve.labels for curve in marked.curves] == [list(QUOTES), ["Q1-26"]]
