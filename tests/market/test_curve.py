import datetime

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

from references import GAS, tensor

TODAY = "2026-12-15"
PERIODS = {
    "Dec-26": (TODAY, "2027-01-01"),
    "Jan-27": ("2027-01-01", "2027-02-01"),
    "NGG27": ("2027-02-01", "2027-03-01"),
    "Q1 2027": ("2027-01-01", "2027-04-01"),
    "Sum-27": ("2027-04-01", "2027-10-01"),
    "2Q27": ("2027-04-01", "2027-07-01"),
    "Cal-27": ("2027-01-01", "2028-01-01"),
    "Win-27": ("2027-10-01", "2028-04-01"),
    "Cal 2028": ("2028-01-01", "2029-01-01"),
}


def test_a_curve_reprices_overlapping_quotes():
    quotes = dict(zip(PERIODS, [95.0, 101.0, 99.0, 93.0, 70.0, 66.0, 81.0, 90.0, 77.0], strict=True))
    curve = fg.ForwardCurve.from_quotes(quotes, TODAY)
    for rebuilt in curve, from_spec(to_spec(curve)):
        assert {label: rebuilt.average(*period).item() for label, period in PERIODS.items()} == pytest.approx(quotes)
    start = fg.SpotModel(GAS, curve).simulate_market([0.0], 1, instruments=[fg.Future("Q1 2027")])
    assert start.forwards.item() == pytest.approx(93.0)


def test_a_time_on_a_buckets_edge_is_in_that_bucket():
    curve = fg.QuotedCurve({"Jan-27": 1.0, "Feb-27": 2.0}, "2027-01-01")
    assert curve([30.99 / 365, sum([1 / 365] * 31), "2027-02-01"]).tolist() == pytest.approx([1, 2, 2])


def test_every_way_to_give_a_curve():
    dates = ["2026-12-15", "2027-12-15"]
    for curve in (
        (dates, [20, 30]),
        {0: 20, 1: 30},
        pd.Series([20, 30], pd.to_datetime(dates)),
        (tensor([0, 1]), [20, 30]),
    ):
        assert fg.SpotModel(GAS, curve, valuation_date=TODAY).forward_curve(0.25).item() == pytest.approx(22.5)


def test_every_way_to_give_a_date():
    day = datetime.date(2027, 2, 26)
    for times in [day], ["2027-02-26"], np.array([day], "datetime64[ns]"), pd.DatetimeIndex([day]), ["1/5"]:
        assert fg.year_fractions(times, TODAY).tolist() == pytest.approx([0.2])
        assert fg.year_fractions(to_spec(times), TODAY).tolist() == pytest.approx([0.2])


def test_hours_count_through_a_clock_change():
    start, end = (pd.Timestamp(day, tz="Europe/Berlin") for day in ("2027-10-31", "2027-11-01"))
    for hours in pd.date_range(start, end, freq="h"), fg.Schedule(start=start, end=end, every="hour"):
        torch.testing.assert_close(fg.year_fractions(hours, start) * 8760, torch.arange(26.0, dtype=torch.float64))


def test_calendar_schedules():
    month_ends = fg.Schedule(start="2027-01-31", end="2027-04-30", every="month")
    assert (fg.year_fractions(month_ends, "2027-01-31") * 365).tolist() == pytest.approx([0, 28, 59, 89])
    assert len(fg.year_fractions(fg.Schedule(start="2027-01-01", end="2027-01-31", every="weekday"), TODAY)) == 21
    assert len(fg.year_fractions(fg.Schedule(end=1.0, every="day"))) == 365


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.QuotedCurve({"Jan-27": 1, "Feb-27": 1, "Mar-27": 1, "Q1-27": 2}, TODAY), "'Q1-27' is 2"),
        (lambda: fg.QuotedCurve({"Jan-27": 1, "Mar-27": 1}, TODAY), "No quote covers 2027-02-01"),
        (lambda: fg.QuotedCurve({"Jan-26": 1}, TODAY), "ended before"),
        (lambda: fg.QuotedCurve({"soon": 1}, TODAY), "not a delivery period"),
        (lambda: fg.ForwardCurve([0, 1], [1, 2, 3]), "one price for each"),
        (lambda: fg.ForwardCurve([0, 1], [1, 2])(1.5), "ends at 1 years"),
        (lambda: fg.year_fractions(["2027-01-01"]), "valuation_date"),
        (lambda: fg.year_fractions(["2026-01-01"], TODAY), "before the valuation date"),
        (lambda: fg.year_fractions(["01/02/2027"], TODAY), "not a date"),
        (lambda: fg.year_fractions(["01/2027"], TODAY), "not a date"),
        (lambda: fg.year_fractions(fg.Schedule(end=1e4, every="hour")), "limit"),
        (
            lambda: fg.SpotModel(GAS, fg.QuotedCurve({"Jan-27": 1}, TODAY), valuation_date="2026-12-01"),
            "valuation_date",
        ),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
