"""Dates, delivery and profiles, against pandas and counts by hand."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.calendars import Timeline
from torchfgmc.calendars.labels import delivery_period
from torchfgmc.calendars.payments import payment_times
from torchfgmc.io.spec import from_spec, to_spec

TODAY = "2026-12-15"
BERLIN = Timeline(TODAY, fg.Calendar("Europe/Berlin", holidays="DE"))
OU = fg.GaussianOU(10, 0.9)


def forward_of(underlying, model):
    return model.simulate_market([0.0], 1, instruments=[underlying]).forwards.item()


@pytest.mark.parametrize(
    ("label", "first", "after"),
    [
        ("WK27", "2027-07-05", "2027-07-12"),
        ("Wk18-2020", "2020-04-27", "2020-05-04"),
        ("2027-W01", "2027-01-04", "2027-01-11"),
        ("GY-27", "2027-10-01", "2028-10-01"),
        ("Win-27/28", "2027-10-01", "2028-04-01"),
        ("BOM", "2026-12-16", "2027-01-01"),
        ("DA", "2026-12-16", "2026-12-17"),
        ("NGK27", "2027-05-01", "2027-06-01"),
    ],
)
def test_labels(label, first, after):
    assert tuple(map(str, delivery_period(label, datetime.date.fromisoformat(TODAY)))) == (first, after)


@pytest.mark.parametrize("label", ["Win-27/29", "Wk54-2027", "BOM27", "Sun27", "Peak27"])
def test_no_label_is_guessed(label):
    with pytest.raises(ValueError, match="not a delivery period"):
        fg.Future(label)


@pytest.mark.parametrize(
    ("schedule", "count"),
    [
        (fg.Schedule.of("Feb-27"), 672),
        (fg.Schedule.of("Mar-27"), 743),
        (fg.Schedule.of("Oct-27", "quarter_hour"), 4 * 745),
        (fg.Schedule.of("Mar-27", load="peak"), 12 * 21),  # 23 weekdays, less Good Friday and Easter Monday
        (fg.Schedule.of("Mar-27", load="offpeak"), 743 - 12 * 21),
        (fg.Schedule.of("Mar-27", "business_day"), 21),
        (fg.Schedule.of("Dec-26", "day"), 17),
        (fg.Schedule(start=0, end="2026-12-20", every="day"), 6),
    ],
)
def test_schedules_count_as_the_market_does(schedule, count):
    assert len(BERLIN.grid(schedule)) == len(BERLIN.grid(from_spec(to_spec(schedule)))) == count


def test_every_spelling_of_an_hour_is_the_same_time():
    hours = pd.date_range("2027-03-27", "2027-03-29", freq="h", tz="Europe/Berlin")
    expected = torch.tensor(
        ((hours - pd.Timestamp(TODAY, tz="Europe/Berlin")) / pd.Timedelta(days=365)).tolist(), dtype=torch.float64
    )
    for spelt in hours, hours.tz_convert("UTC"), hours.tz_localize(None), list(hours), to_spec(hours), pd.Series(hours):
        torch.testing.assert_close(BERLIN.years(spelt), expected, rtol=0, atol=1e-14)
    assert (BERLIN.wall_clock(expected) == hours.tz_localize(None)).all()
    assert (BERLIN.wall_clock(BERLIN.day_starts(expected)) == hours.normalize().tz_localize(None)).all()


def test_durations_periods_and_compact_dates():
    for time in pd.Timedelta(days=17), np.timedelta64(17, "D"), pd.Period("2027-01"), "20270101":
        assert fg.year_fractions([time], TODAY).item() == pytest.approx(17 / 365)


def test_float32_times_are_the_ones_that_were_meant():
    assert torch.equal(fg.year_fractions(torch.linspace(0, 30 / 365, 31)), torch.arange(31, dtype=torch.float64) / 365)
    model, month = fg.SpotModel(OU, 30.0), 30 / 365
    hedger = fg.Hedger(model, fg.European(30.0, month), [fg.Forward(month)], torch.linspace(0, month, 31))
    assert len(hedger.times) == 30
    assert model.forward(torch.linspace(0, 0.1, 11), 0.1).shape == (11,)


def test_a_future_in_delivery():
    model = fg.SpotModel(OU, fg.QuotedCurve({"Jan-27": 100.0, "Feb-27": 90.0}, "2027-01-15"))
    assert forward_of(fg.Future("Jan-27"), model) == pytest.approx(100.0)
    settled = fg.Future("Jan-27", delivered_price=69.0)
    assert forward_of(settled, model) == pytest.approx((14 * 69 + 17 * 100) / 31)
    whole, rest = (fg.European(k, 0.0, underlying=one) for k, one in ((80.0, settled), (0.0, fg.Future("Jan-27"))))
    assert fg.price(whole, model).value.item() == pytest.approx(6.0)
    assert fg.price(rest, model).value.item() == pytest.approx(100.0)


def test_a_future_is_the_mean_of_a_step_curve_whose_edges_are_not_midnights():
    model = fg.SpotModel(OU, fg.ForwardCurve([0.0, 0.6001], [30.0, 50.0], "step", end=1.0))
    assert forward_of(fg.Future(0.5, 0.75), model) == pytest.approx((0.1001 * 30 + 0.1499 * 50) / 0.25)


@pytest.mark.parametrize(
    ("lag", "paid"),
    [
        (fg.PaymentLag(days=3), "2027-01-03"),
        (fg.PaymentLag(months=1, day=20), "2027-01-20"),
        (fg.PaymentLag(months=2), "2027-02-28"),
        (fg.PaymentLag(business_days=1), "2027-01-04"),
    ],
)
def test_payment_lags(lag, paid):
    assert BERLIN.describe(payment_times(from_spec(to_spec(lag)), BERLIN.grid("2026-12-31"), BERLIN).item()) == paid


def test_profiles_follow_the_local_clock_and_its_holidays():
    hours = pd.date_range("2027-03-20", "2027-04-05", freq="h", tz="Europe/Berlin")
    days = np.where(hours.strftime("%m-%d").isin(["03-26", "03-29"]), 6, hours.day_of_week)
    by_month = pd.Series(np.arange(1.0, 13), range(1, 13)).sample(frac=1, random_state=0)
    profile = 2.0 * fg.Profile.by_month(by_month) * fg.Profile.by_hour(np.arange(168.0))
    for one in profile, from_spec(to_spec(profile)):
        assert one(hours, BERLIN).tolist() == (2 * hours.month * (24 * days + hours.hour)).tolist()
    assert [bound.item() for bound in profile.extremes()] == [0.0, 2 * 12 * 167]


def test_profiles_by_date_and_by_harmonics():
    steps = fg.Profile.by_date({"2027-06-01": 3.0, "2026-01-01": 2.0})
    assert steps([TODAY, "2027-05-31T23:00", "2027-06-01"], BERLIN).tolist() == [2.0, 2.0, 3.0]
    assert [BERLIN.describe(edge) for edge in steps.edges(2.0, BERLIN).tolist()] == ["2027-06-01"]
    waves = fg.Profile.harmonics(1.0, cos=[0.5], sin=[0.0, 0.25])
    assert waves([0.0, 0.125]).tolist() == pytest.approx([1.5, 1 + 0.5**1.5 + 0.25])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.Calendar("Berlin"), "timezone must be a name"),
        (lambda: fg.Calendar(holidays="XX"), "holidays must be the code"),
        (lambda: fg.Calendar(peak_hours=(20, 8)), "peak_hours"),
        (lambda: fg.Profile.by_month([1.0] * 11), "needs 12 values, but got 11"),
        (lambda: fg.Profile.by_month(pd.Series(1.0, list("abcdefghijkl"))), "labelled"),
        (lambda: fg.Future("Jan-27", load="peek"), "load must be one of"),
        (lambda: BERLIN.years("2026-01-01", "maturity"), "before the valuation date 2026-12-15. Give a later one"),
        (lambda: BERLIN.years(pd.to_datetime(["2027-01-01", None])), "NaT"),
        (lambda: fg.Future("Nov-26").deliveries(BERLIN, 1.0), "nothing left to deliver"),
        (lambda: fg.Future("2027-01-02", "2027-01-04", load="peak").deliveries(BERLIN, 1.0), "no peak hours"),
        (lambda: fg.Future(0.1, 0.2, load="peak").deliveries(Timeline(), 1.0), "valuation_date"),
        (lambda: fg.price(fg.European(1.0, 0.5, payment_date=0.4), fg.SpotModel(OU)), "before the fixing"),
        (lambda: fg.price(fg.European(1.0, 0.5, payment_date=20), fg.SpotModel(OU)), "PaymentLag"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
