"""Contracts on a path that have begun, under a model whose prices do not move."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

JANUARY = fg.Schedule.of("Jan-27", "day")
DATES = pd.date_range("2026-12-01", "2027-02-10")
SPOT = pd.Series(10.0 + DATES.day, DATES)
BERLIN = fg.Calendar("Europe/Berlin")

pytestmark = pytest.mark.filterwarnings("ignore:The price is about 30")  # it is meant to stand still


def still(today="2027-01-15", form="additive", **terms):
    return fg.SpotModel(fg.GaussianOU(4, 1e-6), 30.0, valuation_date=today, form=form, **terms)


def value(contract, model, engine=None):
    with warnings.catch_warnings(action="error"):
        return pytest.approx(fg.price(contract, model, engine).value.item(), abs=1e-5)


def mean_with(n_known, n_days=31):
    return (SPOT["2027-01"].iloc[:n_known].sum() + 30 * (n_days - n_known)) / n_days


@pytest.mark.parametrize("engine", [None, fg.MonteCarlo(100, seed=0)])
@pytest.mark.parametrize("last", [14, 15])
@pytest.mark.parametrize(
    "times", [JANUARY, fg.Schedule(start="2027-01-01", end="2027-01-31", every="day"), SPOT["2027-01"].index]
)
def test_only_the_contracts_own_dates_count_and_each_once(times, last, engine):
    asian = fg.Asian(0.0, times, past_fixings=SPOT[: f"2027-01-{last}"])
    assert value(asian, still(), engine) == mean_with(last)


def test_one_contract_and_one_history_serve_every_day():
    asian = fg.Asian(0.0, JANUARY, past_fixings=SPOT, payment_date=fg.PaymentLag(days=5))
    for today, n_known in ("2026-12-20", 0), ("2027-01-01", 1), ("2027-01-02 16:00", 2), ("2027-01-30", 30):
        with pytest.warns(UserWarning, match=f"2027-01-{n_known + 1:02}, after the valuation date"):
            assert fg.price(asian, still(today)).value.item() == pytest.approx(mean_with(n_known))
    for form in "log", "additive":
        assert value(asian, still("2027-01-31", form)) == 26.0
        assert value(asian, still("2027-02-03", form, rate=0.1)) == 26.0 * np.exp(-0.1 * 2 / 365)
        assert fg.greeks(asian, still("2027-01-31", form)).delta.value.sum() == 0
    with pytest.raises(ValueError, match="paid on 2027-02-05"):
        fg.price(asian, still("2027-02-06"))


def test_the_greeks_and_the_risk_are_of_the_fixings_to_come():
    asian = fg.Asian(0.0, JANUARY, past_fixings=SPOT[:"2027-01-15"])
    assert fg.greeks(asian, still()).delta.value.sum().item() == pytest.approx(16 / 31)
    assert fg.risk(asian, still(), 0.9, 200, 0).value.value.item() == pytest.approx(mean_with(15))


def test_a_weekday_schedule_skips_the_weekends_of_a_history():
    past = SPOT[pd.bdate_range("2027-01-01", "2027-01-14")]
    asian = fg.Asian(0.0, fg.Schedule.of("Jan-27", "weekday"), past_fixings=SPOT[:"2027-01-14"])
    assert value(asian, still()) == (past.sum() + 30 * 11) / 21


@pytest.mark.parametrize("history", [SPOT.drop(pd.Timestamp("2027-01-07")), SPOT.mask(SPOT.index == "2027-01-07")])
def test_a_missing_fixing_is_named(history):
    with pytest.raises(ValueError, match="no price for 2027-01-07"):
        fg.price(fg.Asian(0.0, JANUARY, past_fixings=history), still())


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC"])
@pytest.mark.parametrize("step", ["h", "15min"])
def test_hourly_fixings_are_read_on_the_markets_clock_also_once_stored(zone, step):
    index = pd.date_range("2027-10-30", "2027-11-01", freq=step, tz="Europe/Berlin", inclusive="left")
    history = pd.Series(index.hour.astype(float), index.tz_convert(zone))
    model = still("2027-11-01", calendar=BERLIN)
    period = "2027-10-30 to 2027-11-01"
    for every, right in ("day", (11.5 + 278 / 25 + 30) / 3), ("hour", (276 + 278 + 24 * 30) / 73):
        asian = fg.Asian(0.0, fg.Schedule.of(period, every), past_fixings=history)
        assert value(asian, model) == right
        assert value(from_spec(to_spec(asian)), model) == right
        with pytest.raises(ValueError, match="no price for 2027-10-31"):
            fg.price(fg.Asian(0.0, asian.times, past_fixings=history.iloc[:-1]), model)


def test_daily_fixings_keep_their_dates_in_another_zone():
    asian = fg.Asian(0.0, JANUARY, past_fixings=SPOT[:"2027-01-14"].tz_localize("UTC"))
    assert value(asian, still(calendar=fg.Calendar("America/New_York"))) == mean_with(14)


def test_prices_without_dates_are_one_for_each_past_time():
    days = fg.Schedule(start="2027-01-01", end="2027-01-31", every="day")
    assert value(fg.Asian(0.0, days, past_fixings=[20.0] * 14), still()) == (14 * 20 + 17 * 30) / 31
    with pytest.raises(ValueError, match="14 fixings from 2027-01-01"):
        fg.price(fg.Asian(0.0, days, past_fixings=[20.0] * 15), still())


def test_times_that_count_from_today_take_every_earlier_price():
    asian = fg.Asian(0.0, fg.Schedule(end="2027-01-31", every="day"), past_fixings=SPOT["2027-01-01":"2027-01-15"])
    assert value(asian, still()) == mean_with(15)


@pytest.mark.parametrize(
    "contract",
    [
        fg.Asian(0.0, JANUARY),
        fg.Asian(0.0, JANUARY, past_fixings=[20.0] * 15),
        fg.Asian(0.0, DATES[46:50], past_fixings=SPOT["2027-01-01":"2027-01-14"]),
        fg.Barrier(20.0, 40.0, JANUARY, "up"),
        fg.CustomPayoff(lambda prices: prices.amax(-1), JANUARY),
        fg.OptionStrip(20.0, JANUARY, payment_date="2027-02-20"),
        fg.European(20.0, "2027-01-20", underlying=fg.Future("Jan-27")),
    ],
)
def test_a_past_that_is_left_out_is_named(contract):
    with pytest.warns(UserWarning, match="2027-01-01"):
        fg.price(contract, still(), fg.MonteCarlo(100, seed=0))


def test_a_strip_that_has_begun_is_what_is_left_of_it():
    assert value(fg.OptionStrip(20.0, JANUARY), still()) == 170.0


def test_a_hedger_owes_the_same_mean():
    asian = fg.Asian(0.0, JANUARY, past_fixings=SPOT[:"2027-01-15"])
    hedger = fg.Hedger(still(), asian, [fg.Future("Feb-27")])
    paths = hedger._problem.quotes(hedger.datamodule(batch_size=4).batch("test", 0))
    assert hedger._problem.scenario(paths).payoff.mean().item() == pytest.approx(mean_with(15), abs=1e-4)
