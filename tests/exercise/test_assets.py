"""Batteries and plants, and the bounds, books, risk and Greeks of all four assets."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

from exercise import programmes
from references import GAS

HOURS = pd.date_range("2027-03-27", "2027-03-30", freq="h", tz="Europe/Berlin", inclusive="left")  # a day of 23
SHAPE = pd.Series(50 + 40 * np.cos(2 * np.pi * (HOURS.hour - 19) / 12), HOURS)
POWER = fg.SpotModel(fg.GaussianOU(1000, 1300), SHAPE, form="additive", valuation_date="2027-03-26")
DAYS = fg.Schedule(30 / 365, 30)


def battery(times=HOURS, cycles=1, **terms):
    return fg.Battery(times, 1, 2, 0.9, 0.95, cycles, 0.5, **terms)


@pytest.mark.parametrize(("step", "cycles", "wear"), [("h", 1, 0), ("h", 2.5, 3), ("h", None, 0), ("15min", 1.5, 0)])
def test_a_batterys_days_are_those_of_an_integer_programme(step, cycles, wear):
    times = pd.date_range("2027-10-30", "2027-11-02", freq=step, tz="Europe/Berlin", inclusive="left")
    rng = np.random.default_rng(0)
    prices = pd.Series(20 + 50 * np.cos(times.hour / 3.8) + rng.normal(0, 15, len(times)), times)
    plan = fg.dispatch(battery(times, cycles, wear_cost=wear), prices.sample(frac=1, random_state=0).tz_convert("UTC"))
    most = 1 if step == "h" else 0.25
    right = [
        programmes.battery_day(day.values, most, 2, 0.9, 0.95, cycles or 99, 0.5, wear)
        for _, day in prices.groupby(times.day)
    ]
    assert plan.to_frame()["cash"].groupby(times.day.values).sum().tolist() == pytest.approx(right, rel=5e-4)
    assert plan.inventory.min() > -1e-9 and plan.inventory.max() < 2 + 1e-9 and plan.volume.max() < 0.9 * most + 1e-9


def test_days_follow_the_clock_however_the_times_are_written():
    right = fg.dispatch(battery(), SHAPE).value
    for times in list(HOURS), [time.isoformat() for time in HOURS], from_spec(to_spec(battery())).times:
        torch.testing.assert_close(fg.dispatch(battery(times), SHAPE.to_numpy()).value, right)
        assert fg.dispatch(battery(times), SHAPE).dates[-1] == np.datetime64("2027-03-29T23:00")


def test_an_auction_is_the_mean_dispatch_and_beats_deciding_blind():
    auction = fg.price(from_spec(to_spec(battery())), POWER, fg.DayAheadMonteCarlo(500, 0))
    values = fg.dispatch(battery(), POWER.simulate(HOURS, 500, 0)).value
    assert auction.value.item() == pytest.approx(values.mean().item())
    assert auction.revenue("term").iloc[0].tolist() == pytest.approx(
        [values.mean().item(), *np.quantile(values, [0.9, 0.5, 0.1])]
    )
    blind, bounds = fg.price(battery(foresight="none"), POWER, fg.DynamicProgramming(5e-3)), auction.bounds(200, 0)
    assert auction.intrinsic < blind.value < auction.value - 4 * auction.stderr
    assert auction.intrinsic - 4 * bounds.rolling_intrinsic.stderr < bounds.rolling_intrinsic.value < blind.value
    assert blind.revenue()["mean"].item() == pytest.approx(blind.value.item(), rel=0.03)


@pytest.mark.parametrize("cycles", [None, 0.8])
def test_without_surprises_foresight_is_worth_nothing(cycles):
    result = fg.price(
        battery(cycles=cycles, foresight="none"), POWER.with_parameters({"sigma": 1e-6}), fg.DynamicProgramming(2e-3)
    )
    assert abs(result.value - fg.dispatch(battery(cycles=cycles), SHAPE).value) <= result.error + 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_a_plant_is_the_best_of_all_its_patterns(seed):
    rng, times = np.random.default_rng(seed), np.arange(11) / 8760
    power, gas, (up, down) = rng.normal(75, 25, 11), rng.normal(20, 2, 11), rng.integers(1, 5, 2)
    plant = fg.PowerPlant(
        times, 2.5, 8, 40, up, down, 100, 20, 3, carbon_price="eua", carbon_intensity=0.2, variable_cost=1
    )
    fuel = gas + 3 + 0.2 * 30
    found = fg.dispatch(plant, {"power": power, "gas": gas, "eua": np.full(11, 30.0)})
    assert found.value.item() == pytest.approx(
        programmes.plant(power - 2.5 * fuel - 1, 100 + 20 * fuel, (8, 40), up, down)
    )


def test_a_plant_keeps_the_state_that_it_starts_in():
    plant = fg.PowerPlant(np.arange(6) / 8760, 2, 5, 10, min_up=5, fuel=30.0, start_state="on", hours_in_state=2)
    assert fg.dispatch(plant, [0.0] * 6).volume.tolist() == [5, 5, 5, 0, 0, 0]


def test_a_plant_with_no_constraints_is_a_strip_of_spark_spreads():
    model = fg.MultiCommodityModel(
        [fg.GaussianOU(7, 1.4), fg.GaussianOU(4, 1)], {"power": 50.0, "gas": 20.0}, [[1, 0], [0, 1]], correlation=0.7
    )
    times = 0.1 + np.arange(6) / 8760
    result = fg.price(fg.PowerPlant(times, 2.5, 0, 1), model, fg.LeastSquaresMonteCarlo(20_000, 0, n_fit_paths=2000))
    assert (
        abs(result.value - sum(fg.price(fg.SparkSpread(0.0, time, 2.5), model).value for time in times))
        < 4 * result.stderr
    )
    on_fixed_fuel = fg.PowerPlant(times, 2.5, 8, 40, 3, 2, 100, fuel=20.0, commodity="power")
    exact, sampled = (
        fg.price(on_fixed_fuel, model),
        fg.price(on_fixed_fuel, model, fg.LeastSquaresMonteCarlo(20_000, 0, n_fit_paths=5000)),
    )
    assert exact.error is not None and abs(exact.value - sampled.value) < 4 * sampled.stderr


def test_the_bounds_hold_the_value_and_the_dual_is_the_tighter():
    result = fg.price(fg.Storage(DAYS, 5, 1, 1.5, 0.05, 0.05), fg.SpotModel(GAS, ([0, 0.1], [20.0, 21.0])))
    bounds = result.bounds(2000, seed=0)
    rolling, dual = bounds.rolling_intrinsic, bounds.dual
    assert bounds.intrinsic.value < rolling.value < result.value + 3 * rolling.stderr
    assert result.value - 3 * dual.stderr < dual.value < 1.1 * result.value < bounds.perfect_foresight.value


def test_own_paths_are_regressed_on_their_past():
    storage = fg.Storage(fg.Schedule(90 / 365, 90), 10, 1, 1, end_inventory=0)
    spot = fg.SpotModel([fg.GaussianOU(91, 0.85), fg.GaussianOU(0, 0.3)], 30.0).simulate(storage.times, 20_000, seed=1)
    with pytest.warns(UserWarning, match="running means"):
        result = fg.LeastSquaresMonteCarlo(seed=0).price_paths(storage, spot)
    assert 55.5 - 4 * result.stderr < result.value < 76.16 < result.bounds(seed=0).upper.value


@pytest.mark.parametrize("engine", [None, fg.LeastSquaresMonteCarlo(20_000, 0, n_fit_paths=4000)])
def test_the_greeks_of_an_unlimited_swing_are_a_strips(engine):
    model = fg.SpotModel(GAS, 20.0, 0.05)
    found, right = fg.greeks(fg.Swing(20.0, DAYS), model, engine), fg.greeks(fg.OptionStrip(20.0, DAYS), model)
    pairs = [(found.delta, right.delta), (found.gamma, right.gamma)]
    for ours, theirs in pairs + [
        (found.sensitivities[name], right.sensitivities[name]) for name in ("sigma", "b", "rate")
    ]:
        assert ((ours.value - theirs.value).abs() < 4 * ours.stderr + 0.03 * theirs.value.abs()).all()


def test_a_book_holds_assets_beside_their_hedges():
    model, swing, strip = fg.SpotModel(GAS, 20.0), fg.Swing(20.0, DAYS), fg.OptionStrip(20.0, DAYS)
    book, engine = fg.Book([strip, swing], [-2, 2]), fg.MonteCarlo(20_000, 0)
    result, greeks = fg.price(book, model, engine), fg.greeks(book, model, engine)
    assert result.stderr[0] > 0 == result.stderr[1] and abs(result.total.value) < 4 * result.total.stderr
    assert abs(greeks.delta.value) < 4 * greeks.delta.stderr + 0.1
    hedged, alone = (fg.risk(one, model, 0.95, 2000, 0) for one in (book, swing))
    assert hedged.pnl.std() < 0.01 * alone.pnl.std()


def test_a_batterys_greeks_match_differences():
    engine = fg.DayAheadMonteCarlo(1600, 0)
    up, down = (
        fg.price(battery(), POWER.with_parameters({"sigma": sigma}), engine).value for sigma in (1310.0, 1290.0)
    )
    assert fg.greeks(battery(), POWER, engine).sensitivities["sigma"].value.item() == pytest.approx(
        (up - down).item() / 20, rel=2e-3
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fg.Battery(HOURS, 1, 2, 97), "0.97 for 97%"),
        (lambda: fg.Battery(HOURS, 1, 2, start_charge=3), "above energy"),
        (lambda: fg.dispatch(battery(), SHAPE.iloc[1:]), "no price for 2027-03-27"),
        (lambda: fg.dispatch(battery(HOURS[::2]), SHAPE), "finer than"),
        (lambda: fg.dispatch(battery(), SHAPE.where(SHAPE > 20)), "finite"),
        (lambda: fg.dispatch(fg.PowerPlant(HOURS, 2, 1, 2), {"power": SHAPE}), "one for 'gas'"),
        (lambda: fg.price(battery(), POWER, fg.DynamicProgramming()), "DayAheadMonteCarlo"),
        (lambda: fg.PowerPlant(HOURS, 2, 1, 2, carbon_price=80), "carbon_intensity"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
