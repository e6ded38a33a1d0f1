"""Contracts with decisions that have begun, or whose times count from today."""

import warnings

import pandas as pd
import pytest

import torchfgmc as fg


def still(curve=30.0, today="2027-01-15", **terms):
    return fg.SpotModel(fg.GaussianOU(4, 1e-6), curve, valuation_date=today, **terms)


@pytest.mark.parametrize("terms", [{}, {"current_inventory": 0}])
def test_a_storage_with_no_start_begins_today(terms):
    storage = fg.Storage(fg.Schedule(end="2028-01-15", steps=12), 6, 1, 1, end_inventory=0, **terms)
    result = fg.price(storage, still(fg.ForwardCurve([0, 1], [20.0, 32.0])))
    assert result.intrinsic.item() == pytest.approx(sum(range(27, 33)) - sum(range(21, 27)))


@pytest.mark.parametrize(
    ("times", "n_days"),
    [
        (fg.Schedule(end="2027-01-31", every="day"), 16),
        (fg.Schedule(end=16 / 365, every="weekday"), 10),
        (fg.Schedule(start=2 / 365, end="2027-01-31", every="day"), 15),
        (fg.Schedule.of("BOM", "day"), 16),
        ([1 / 365, 2 / 365, "2027-01-20"], 3),
    ],
)
def test_times_that_count_from_today_do_so_also_with_taken(times, n_days):
    swing = fg.Swing(20.0, times, min_daily=1, max_daily=2, max_rights=3, taken=0)
    assert fg.price(swing, still()).intrinsic.item() == pytest.approx(10 * (n_days + 3))


def test_a_start_in_the_past_goes_with_an_end_in_years_and_terms_by_date():
    strikes = pd.Series(range(31), pd.date_range("2027-01-01", "2027-01-31"), float)
    swing = fg.Swing(strikes, fg.Schedule(start="2027-01-01", end=2 / 365, every="day"), taken=0)
    assert fg.price(swing, still()).intrinsic.item() == pytest.approx(16 + 15 + 14)


def test_rights_without_past_dates_cannot_tell_swings_from_the_daily_minimum():
    swing = fg.Swing(20.0, fg.Schedule(end="2027-01-31", every="day"), min_daily=1, max_daily=2, max_rights=9, taken=5)
    with pytest.warns(UserWarning, match="all of taken=5 counts"):
        swing.as_control_problem(still().timeline)


HOURS = fg.Schedule.of("Jan-27")


@pytest.mark.parametrize(
    ("contract", "today", "warning"),
    [
        (fg.Storage(fg.Schedule.of("Jan-27", "day"), 6, 1, 1), "2027-01-15", "2027-01-01.*current_inventory="),
        (fg.Swing(20.0, fg.Schedule.of("Jan-27", "day"), max_rights=3), "2027-01-01 09:00", "taken="),
        (fg.Swing(20.0, fg.Schedule.of("May-27", "weekday"), max_rights=3), "2027-05-03", None),  # after a weekend
        (fg.Battery(HOURS, 1, 2), "2027-01-15", None),
        (fg.Battery(HOURS, 1, 2), "2027-01-15 12:00", "start_charge=0"),
        (fg.Battery(HOURS, 1, 2, foresight="none", daily_reset=False), "2027-01-15", "start_charge=0"),
        (fg.PowerPlant(HOURS, 2, 1, 2, min_up=4), "2027-01-15", "long been off"),
        (fg.PowerPlant(HOURS, 2, 1, 2, min_up=4, hours_in_state=2), "2027-01-15", None),
    ],
)
def test_a_period_that_has_begun_warns_if_its_past_matters(contract, today, warning):
    with pytest.warns(UserWarning, match=warning) if warning else warnings.catch_warnings(action="error"):
        contract.as_control_problem(still(today=today).timeline)


@pytest.mark.parametrize("step", ["h", "15min"])
def test_a_daily_contract_is_dispatched_on_the_mean_of_each_day(step):
    index = pd.date_range("2027-03-26", "2027-03-31", freq=step, tz="Europe/Berlin", inclusive="left")
    prices = pd.Series(index.hour + 10.0 * index.day, index)
    swing = fg.Swing(0.0, fg.Schedule(start="2027-03-27", end="2027-03-29", every="day"))
    assert fg.dispatch(swing, prices).cash.tolist() == pytest.approx([281.5, 280 + 274 / 23, 301.5])
    with pytest.raises(ValueError, match="no price for 2027-03-28"):
        fg.dispatch(swing, prices.drop(pd.Timestamp("2027-03-28 18:00", tz="Europe/Berlin")))
