"""A contract whose periods are longer than the model's reads their means, in price and in explain."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg

DAYS = "2027-03-27 to 2027-03-28"  # the second has 23 hours
HOURS = fg.Schedule.of(DAYS)
QUARTERS = fg.Schedule.of(DAYS, "quarter_hour")
INDEX = pd.date_range("2027-03-26", "2027-03-30", freq="15min", tz="Europe/Berlin")
CURVE = pd.Series(60.0 + 2 * INDEX.hour + (30 - INDEX.minute) * np.cos(INDEX.hour), INDEX)
TERMS = {"valuation_date": "2027-03-27", "calendar": fg.Calendar("Europe/Berlin")}
RAMP = fg.Profile.by_hour([1.5, 1.0, 0.7, 0.5] * 24)
MODELS = {
    "additive": fg.DayAheadModel(fg.GaussianOU(100, 400), CURVE, form="additive", loadings=[RAMP], **TERMS),
    "log": fg.DayAheadModel(fg.GaussianOU(100, 4), CURVE, loadings=[RAMP], **TERMS),
    "stack": fg.DayAheadModel(
        [fg.GaussianOU(2, 0.5), fg.GaussianOU(100, 10)],
        CURVE,
        loadings=[1.0, RAMP],
        stack=fg.Stack([-0.2, 0.5, 1.0, 1.5, 3.0], [0]),
        **TERMS,
    ),
    "continuous": fg.SpotModel(fg.GaussianOU(800, 900), CURVE, form="additive", **TERMS),
}
REAL = CURVE["2027-03-27":"2027-03-28"]
N = 4000


@pytest.mark.parametrize("name", MODELS)
def test_payoffs_are_on_the_mean_of_each_hours_quarters(name):
    model = MODELS[name]
    hours = model.simulate(QUARTERS, N, seed=1).unflatten(1, (-1, 4)).mean(-1)
    torch.testing.assert_close(model.simulate(HOURS, N, seed=1), hours)
    for times in HOURS, REAL.index[::4]:
        assert abs(fg.price(fg.Swap(REAL.mean(), times), model).value) < 1e-8
    payoffs = [
        (fg.OptionStrip(90.0, HOURS), (hours - 90).relu().sum(1)),
        (fg.Asian(83.0, HOURS), (hours.mean(1) - 83).relu()),
    ]
    for contract, cash in payoffs:
        result = fg.price(contract, model, fg.MonteCarlo(N, seed=0) if name == "continuous" else None)
        assert abs(result.value - cash.mean()) < 4 * torch.hypot(result.stderr, cash.std() / N**0.5)


@pytest.mark.parametrize("quarters", [2, 4, 16])
def test_a_battery_trades_the_means_of_its_periods(quarters):
    day = REAL["2027-03-27"]
    battery = fg.Battery(day.index[::quarters], power=1, energy=4)
    means = day.to_numpy().reshape(-1, quarters).mean(1)
    found = fg.price(battery, MODELS["additive"], fg.DayAheadMonteCarlo(2, seed=0))  # today's auction is known
    assert found.value.item() == pytest.approx(fg.dispatch(battery, means).value.item())


def test_a_plant_runs_on_the_means_of_its_hours():
    day = REAL["2027-03-27"]
    plant = fg.PowerPlant(day.index[::4], heat_rate=2, min_output=1, max_output=1, fuel=40.0)
    found = fg.price(plant, MODELS["log"], fg.LeastSquaresMonteCarlo(200, seed=0, n_fit_paths=200))
    assert found.value.item() == pytest.approx((day.resample("h").mean() - 80).clip(lower=0).sum())


def cash(contract, prices):
    before = MODELS["additive"]
    after = before.remarked("2027-03-28", {})
    return fg.explain(contract, before, after, fg.DayAheadMonteCarlo(20, seed=0), prices=prices).cash


def test_cash_has_the_basis_of_the_value():
    for contract in fg.Battery(HOURS, power=1, energy=2), fg.OptionStrip(80.0, HOURS):
        assert cash(contract, None) == pytest.approx(cash(contract, REAL))
        assert cash(contract, None) == pytest.approx(cash(contract, REAL.resample("h").mean()))


def test_coarser_prices_serve_only_a_sum_over_all_their_parts():
    daily = REAL.resample("D").mean()
    hourly = REAL.resample("h").mean()
    for times, prices in (HOURS, daily), (QUARTERS, daily), (QUARTERS, hourly):
        assert cash(fg.Swap(70.0, times), prices) == pytest.approx(cash(fg.Swap(70.0, times), REAL))
    for contract, prices in [
        (fg.Battery(HOURS, power=1, energy=2), daily),
        (fg.Battery(QUARTERS, power=1, energy=2), hourly),
        (fg.Swap(70.0, REAL.index[32:80:4]), daily),
        (fg.OptionStrip(80.0, HOURS), daily),
    ]:
        with pytest.raises(ValueError, match="prices has one price for each"):
            cash(contract, prices)


def test_the_networks_are_paid_hourly_means():
    model = MODELS["additive"]
    today = fg.Schedule.of("2027-03-27 to 2027-03-27")
    policy = fg.ExercisePolicy(model, fg.Swing(0.0, today, min_daily=1))
    paid = policy.cash(policy.datamodule(batch_size=4).batch("test", 0))
    assert paid.tolist() == pytest.approx([REAL["2027-03-27"].sum() / 4] * 4, rel=1e-5)
    hedger = fg.Hedger(model, fg.OptionStrip(83.0, HOURS), [fg.Future("2027-03-29", "2027-03-30")])
    paths = hedger._problem.quotes(model.simulate_market(hedger.grid, 8, 0, instruments=hedger.quoted))
    owed = (paths.spot.unflatten(1, (-1, 4)).mean(-1) - 83).relu().sum(1)
    torch.testing.assert_close(hedger._problem.scenario(paths).payoff.to(owed), owed, atol=1e-3, rtol=1e-5)
