"""A day stands for its base price, under models whose prices vary within the day."""

import datetime
import warnings

import pandas as pd
import pytest
import torch

import torchfgmc as fg

BERLIN = fg.Calendar("Europe/Berlin")
PERIOD = "2027-03-27 to 2027-03-29"  # the second day has 23 hours
DAYS, HOURS = fg.Schedule.of(PERIOD, "day"), fg.Schedule.of(PERIOD)
INDEX = pd.date_range("2027-03-20", "2027-04-02", freq="h", tz="Europe/Berlin")
CURVE = pd.Series(60.0 + 2 * INDEX.hour, INDEX)
BASE = [83.0, 60 + 2 * 274 / 23, 83.0]
EVENING = fg.Profile.by_hour([0.2] * 17 + [1.5] * 4 + [0.2] * 3)
TERMS = {"valuation_date": "2027-03-20", "calendar": BERLIN}
MODELS = {
    "auction": fg.DayAheadModel(fg.GaussianOU(100, 400), CURVE, form="additive", loadings=[EVENING], **TERMS),
    "log": fg.DayAheadModel(fg.GaussianOU(100, 4), CURVE, **TERMS),
    "log_shaped": fg.DayAheadModel(
        [fg.GaussianOU(100, 4), fg.GaussianOU(50, 2)], CURVE, loadings=[EVENING, 1.0], **TERMS
    ),
    "continuous": fg.SpotModel(fg.GaussianOU(800, 900), CURVE, form="additive", **TERMS),
}
N = 20_000
SAMPLED = fg.MonteCarlo(N, seed=0)


def base_prices(model):
    """From paths of the hours."""
    return torch.stack([day.mean(1) for day in model.simulate(HOURS, N, seed=1).split([24, 23, 24], 1)], 1)


def assert_is_the_mean(result, cash):
    error = torch.hypot(result.stderr, cash.std() / N**0.5)
    assert abs(result.value - cash.mean()) < 4 * error


@pytest.mark.parametrize("name", MODELS)
def test_payoffs_are_on_the_mean_of_each_days_hours(name):
    model = MODELS[name]
    base = base_prices(model)
    calls = (base - 83).relu()
    payoffs = [
        (fg.Asian(83.0, DAYS), (base.mean(1) - 83).relu()),
        (fg.OptionStrip(83.0, DAYS), calls.sum(1)),
        (fg.European(83.0, "2027-03-28"), calls[:, 1]),
        (fg.European(83.0, "2027-03-30", underlying=fg.Forward("2027-03-28")), calls[:, 1]),
        (fg.Digital(83.0, "2027-03-28"), (base[:, 1] > 83).double()),
        (fg.Barrier(83.0, 100.0, DAYS, "up"), calls[:, -1] * (base.amax(1) < 100)),
        (fg.CustomPayoff(lambda prices: prices.amax(-1), DAYS), base.amax(1)),
    ]
    for contract, cash in payoffs:
        assert_is_the_mean(fg.price(contract, model, SAMPLED), cash)
        if fg.Fourier().obstacle(contract, model) is None:
            assert_is_the_mean(fg.price(contract, model, fg.Fourier()), cash)
    assert name == "continuous" or fg.Fourier().obstacle(fg.OptionStrip(83.0, DAYS), model) is None
    torch.testing.assert_close(model.simulate(DAYS, N, seed=1), base)


@pytest.mark.parametrize("name", ["auction", "log", "log_shaped"])
def test_a_swing_without_limits_is_a_strip_on_base_prices(name):
    model, swing = MODELS[name], fg.Swing(83.0, DAYS)
    cash = (base_prices(model) - 83).relu().sum(1)
    assert_is_the_mean(fg.price(swing, model, fg.LeastSquaresMonteCarlo(N, 0, n_fit_paths=1000)), cash)
    assert_is_the_mean(fg.risk(swing, model, 0.9, 2000, 0).value, cash)
    if name == "log_shaped":
        assert "hours" in fg.DynamicProgramming().obstacle(swing, model)
    else:
        exact = fg.price(fg.OptionStrip(83.0, DAYS), model, fg.Fourier()).value.item()
        assert fg.price(swing, model, fg.DynamicProgramming()).value.item() == pytest.approx(exact, rel=1e-3)


def test_a_day_is_nominated_at_its_start_on_the_forward_for_it():
    model = MODELS["continuous"]
    days = [fg.European(83.0, f"2027-03-{day}", underlying=fg.Forward(f"2027-03-{day}")) for day in (27, 28, 29)]
    exact = fg.price(days, model, fg.Fourier()).total.value.item()
    result = fg.price(fg.Swing(83.0, DAYS), model, fg.DynamicProgramming())
    assert result.forward.tolist() == pytest.approx(BASE)
    assert result.value.item() == pytest.approx(exact, rel=1e-3)


def test_the_deltas_of_a_day_are_spread_over_its_hours():
    for contract in fg.OptionStrip(-1000.0, DAYS), fg.Swing(0.0, DAYS, min_daily=1):
        delta = fg.greeks(contract, MODELS["auction"]).delta.value
        assert delta[delta != 0].tolist() == pytest.approx([1 / 24] * 24 + [1 / 23] * 23 + [1 / 24] * 24)


@pytest.mark.parametrize(
    ("times", "mean", "warning"),
    [
        (fg.Schedule.of(PERIOD, "weekday"), 83.0, None),
        (fg.Schedule(start="2027-03-21", end="2027-03-28", every="week"), (BASE[0] + BASE[1]) / 2, None),
        (fg.Schedule(end=10 / 365, every="day"), (9 * 83 + BASE[1]) / 10, None),
        (["2027-03-27", datetime.date(2027, 3, 29)], 83.0, None),
        (pd.date_range("2027-03-27", "2027-03-29"), sum(BASE) / 3, None),
        (fg.Schedule(start="2027-03-27 18:00", end="2027-03-30", every="day"), 96.0, None),
        (fg.Schedule(start="2027-03-27", end="2027-03-27 01:00", every="hour"), 61.0, None),
        (["2027-03-27 00:00"], 60.0, "midnight hour"),
        ([1 / 365, 2 / 365], 60.0, "midnight hour"),
        (["2027-03-27", "2027-03-29 10:00"], 70.0, "midnight hour"),
        (["2027-03-27 00:00", "2027-03-29 00:00"], 83.0, "whole days"),
    ],
)
def test_which_times_are_days(times, mean, warning):
    with pytest.warns(UserWarning, match=warning) if warning else warnings.catch_warnings(action="error"):
        assert fg.price(fg.Asian(-1000.0, times), MODELS["auction"]).value.item() == pytest.approx(1000 + mean)


def test_an_hourly_curve_with_flat_days_changes_nothing():
    model = fg.SpotModel(fg.GaussianOU(800, 9), pd.Series(60.0 + INDEX.day, INDEX), **TERMS)
    years = model.timeline.years(DAYS)
    assert torch.equal(model.simulate(DAYS, 5, seed=0), model.simulate(years, 5, seed=0))
    with warnings.catch_warnings(action="error"):
        assert fg.price(fg.OptionStrip(83.0, DAYS), model).value == fg.price(fg.OptionStrip(83.0, years), model).value


def power_and_gas(power):
    factors = [fg.GaussianOU(4, 1e-6), fg.GaussianOU(4, 1e-6)]
    return fg.MultiCommodityModel(factors, {"power": power, "gas": 30.0}, [[1, 0], [0, 1]], **TERMS)


def test_a_daily_spark_spread_and_a_daily_plant_earn_the_base_price():
    model, right = power_and_gas(CURVE), pytest.approx(sum(BASE) - 180, rel=1e-6)
    assert fg.price(fg.SparkSpread(0.0, DAYS, 2.0), model, fg.MonteCarlo(100, seed=0)).value.item() == right
    plant = fg.PowerPlant(fg.Schedule(start="2027-03-22", end="2027-03-24", every="day"), 2, 1, 1)
    assert fg.price(plant, model, fg.LeastSquaresMonteCarlo(200, 0, n_fit_paths=200)).intrinsic.item() == pytest.approx(
        72 * 23
    )


@pytest.mark.parametrize("name", ["auction", "continuous"])
def test_the_networks_are_paid_base_prices(name):
    model = MODELS[name]
    hedger = fg.Hedger(model, fg.OptionStrip(83.0, DAYS), [fg.Future("2027-03-30", "2027-03-31")])
    paths = hedger._problem.quotes(model.simulate_market(hedger.grid, 8, 0, instruments=hedger.quoted))
    days = paths.spot[:, -71:].split([24, 23, 24], 1)
    owed = sum((day.mean(1) - 83).relu() for day in days)
    torch.testing.assert_close(hedger._problem.scenario(paths).payoff.to(owed), owed, atol=1e-3, rtol=1e-5)
    assert len(hedger._problem.dates) == 4

    policy = fg.ExercisePolicy(model, fg.Swing(0.0, DAYS, min_daily=1))
    cash = policy.cash(policy.datamodule(batch_size=4000).batch("test", 0))
    assert abs(cash.mean() - sum(BASE)) < 4 * cash.std() / 4000**0.5


REGIMES = fg.RegimeModel([fg.GaussianOU(50, 2)], 60.0, levels=[[1, 2]], transitions=[[0.9, 0.1], [0.2, 0.8]], **TERMS)
FEW = fg.LeastSquaresMonteCarlo(200, 0, n_fit_paths=200)


@pytest.mark.parametrize(
    ("contract", "model", "engine"),
    [
        (fg.Battery(HOURS, 1, 2), REGIMES, fg.DayAheadMonteCarlo(4, 0)),
        (fg.Battery(HOURS, 1, 2), fg.DayAheadModel(fg.GaussianOU(50, 2), 60.0, **TERMS), fg.DayAheadMonteCarlo(4, 0)),
        (fg.Battery(HOURS, 1, 2), fg.SpotModel(fg.GaussianOU(50, 2), 60.0, **TERMS), fg.DayAheadMonteCarlo(4, 0)),
        (fg.PowerPlant(HOURS, 2, 1, 2, fuel=30.0), REGIMES, FEW),
        (fg.Asian(60.0, fg.Schedule.of(PERIOD, load="peak")), power_and_gas(60.0), None),
    ],
)
def test_hours_under_one_price_a_day_get_a_warning(contract, model, engine):
    if model.commodities:
        contract = fg.Asian(60.0, contract.times, underlying=fg.Spot("power"))
    with pytest.warns(UserWarning, match="one price a day"):
        fg.price(contract, model, engine or fg.MonteCarlo(100, seed=0))


def test_hourly_power_against_daily_gas_gets_none():
    with warnings.catch_warnings(action="error"):
        fg.price(fg.PowerPlant(HOURS, 2, 1, 2), power_and_gas(CURVE), FEW)
        fg.price(fg.Battery(HOURS, 1, 2), MODELS["log"], fg.DayAheadMonteCarlo(4, 0))


def test_a_joined_model_reads_each_series_on_its_own_clock():
    gas = fg.SpotModel(fg.GaussianOU(4, 0.5), 30.0, **TERMS)
    model = fg.JointModel({"power": MODELS["auction"], "gas": gas}, correlation=0.5)
    strip = fg.OptionStrip(83.0, DAYS, underlying=fg.Spot("power"))
    alone = fg.price(fg.OptionStrip(83.0, DAYS), MODELS["auction"], fg.Fourier()).value.item()
    assert fg.price(strip, model, fg.Fourier()).value.item() == pytest.approx(alone)
    swing = fg.Swing(83.0, DAYS, commodity="power")
    assert fg.price(swing, model, fg.DynamicProgramming()).value.item() == pytest.approx(alone, rel=1e-3)
    power, fuel = model.simulate(DAYS, N, seed=1).unbind(-1)
    assert_is_the_mean(fg.price(fg.Asian(0.0, DAYS, underlying=fg.Spot("power")), model, SAMPLED), power.mean(1))
    cash = (power - 2.7 * fuel).relu().sum(1)
    assert_is_the_mean(fg.price(fg.SparkSpread(0.0, DAYS, 2.7), model, SAMPLED), cash)
    indexed = fg.Swing(0.0, DAYS, commodity="power", strike_index="gas", index_weight=2.7)
    assert_is_the_mean(fg.price(indexed, model, fg.LeastSquaresMonteCarlo(N, 0, n_fit_paths=1000)), cash)
    with pytest.warns(UserWarning, match="'gas' has one price a day"):
        fg.price(fg.Battery(HOURS, 1, 2, commodity="gas"), model, fg.DayAheadMonteCarlo(4, 0))
