"""A battery that fixes each day's volumes before the auction."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.market.links import StackLink
from torchfgmc.pricing.exercise.day_ahead import fitted_expectation
from torchfgmc.pricing.exercise.expectation import DayGrid, Expectation, Seen
from torchfgmc.pricing.exercise.problem import ExerciseProblem
from torchfgmc.pricing.exercise.sources import SimulatedPaths

HOURS = pd.date_range("2027-03-15", "2027-04-05", freq="h", tz="Europe/Berlin", inclusive="left")  # a day of 23
SHAPE = pd.Series(60 + 10 * np.cos(2 * np.pi * (HOURS.hour - 19) / 12), HOURS)
TODAY = {"valuation_date": "2027-03-14", "calendar": fg.Calendar("Europe/Berlin")}
EVENING = fg.Profile.by_hour([0.0] * 17 + [1.0] * 4 + [0.0] * 3)
ENGINE = fg.DayAheadMonteCarlo(200, 0)


def battery(foresight="bid", times=HOURS, **terms):
    return fg.Battery(times, 1, 2, 0.97, 0.98, 1, foresight=foresight, **terms)


def paid(forecast, prices):
    """``[paths]``, for the plan that is best on the forecast."""
    stored = fg.dispatch(battery("day"), forecast).volume
    return -(torch.where(stored > 0, stored / 0.97, stored * 0.98) * prices).sum(1)


def test_it_earns_what_kalmans_filter_does_when_two_factors_hide_behind_one_price():
    speeds, sizes = np.array([10.0, 700.0]), np.array([80.0, 900.0])
    factors = list(map(fg.GaussianOU, speeds, sizes))
    model = fg.DayAheadModel(factors, SHAPE, form="additive", loadings=[EVENING, EVENING], **TODAY)
    paths = model.simulate_market(HOURS, 200, 0)
    evenings = (paths.spot.numpy() - SHAPE.to_numpy())[:, HOURS.hour == 18]
    kept = np.exp(-speeds / 365)
    noise = np.diag(sizes**2 * (1 - kept**2) / (2 * speeds))
    mean, variance, expected = np.zeros((200, 2)), noise, []
    for seen in evenings.T:
        expected.append(mean.sum(1))
        gain = variance.sum(1) / variance.sum()
        mean = kept * (mean + np.outer(seen - mean.sum(1), gain))
        variance = np.outer(kept, kept) * (variance - np.outer(gain, variance.sum(0))) + noise
    day = pd.factorize(HOURS.date)[0]
    forecast = SHAPE.to_numpy() + np.array(expected).T[:, day] * ((HOURS.hour >= 17) & (HOURS.hour < 21))
    best = paid(forecast, paths.spot).mean()
    result = fg.price(battery(), model, ENGINE)
    assert result.value.item() == pytest.approx(best.item(), rel=0.01)
    assert best > 1.1 * paid(SHAPE.to_numpy(), paths.spot).mean()  # so the filter matters
    assert result.with_foresight.value.item() == pytest.approx(fg.price(battery("day"), model, ENGINE).value.item())
    assert result.revenue("term")["mean"].item() == pytest.approx(result.value.item())
    assert result.summary()["share_of_foresight"] < 0.9 and "with_foresight" in repr(result)


def test_with_one_log_factor_it_bids_on_the_exact_expectation():
    b, sigma = 300.0, 8.0
    model = fg.SpotModel(fg.GaussianOU(b, sigma), SHAPE, **TODAY)
    prices = model.simulate(HOURS, 200, 0)
    years = ((HOURS - pd.Timestamp("2027-03-14", tz=HOURS.tz)) / pd.Timedelta(days=365)).to_numpy()
    variance = sigma**2 * (1 - np.exp(-2 * b * years)) / (2 * b)
    state = np.log(prices.numpy() / SHAPE.to_numpy()) + variance / 2
    last = np.flatnonzero(HOURS.hour == 0)[pd.factorize(HOURS.date)[0]] - 1
    kept = np.exp(-b * (years - years[last]).clip(0)) * (last >= 0)
    forecast = SHAPE.to_numpy() * np.exp(kept * state[:, last] - kept**2 * variance[last] / 2)
    assert fg.price(battery(), model, ENGINE).value.item() == pytest.approx(
        paid(forecast, prices).mean().item(), rel=0.002
    )


def test_if_days_are_independent_it_earns_the_intrinsic_and_has_its_deltas():
    model = fg.DayAheadModel(fg.GaussianOU(1e4, 3000), SHAPE, form="additive", loadings=EVENING, **TODAY)
    result = fg.price(battery(), model, ENGINE)
    assert abs(result.extrinsic) < 3 * result.stderr < result.with_foresight.value - result.value
    assert result.delta @ torch.tensor(SHAPE.to_numpy()) == pytest.approx(result.intrinsic.item())


@pytest.mark.parametrize("step", ["h", "15min"])
def test_a_days_prices_do_not_change_its_own_forecast_or_earlier_ones(step):
    times = pd.date_range(HOURS[0], HOURS[-1], freq=step)
    stack = fg.Stack(np.sinh(np.linspace(-3, 3, 41)).tolist(), level_factors=[0])
    factors = [fg.GaussianOU(1, 0.8), fg.GaussianOU(200, 15)]
    model = fg.SpotModel(factors, SHAPE, form="stack", stack=stack, **TODAY)
    problem = ExerciseProblem.of(battery(times=times), model)
    expectation = fitted_expectation(problem, SimulatedPaths(model.prepare(), problem.terms, 0))
    prices = model.simulate(times, 3, 0).numpy()
    changed = np.where(times >= "2027-03-28", prices + 30, prices)
    differs = (expectation(Seen(prices)) != expectation(Seen(changed))).any(0)
    assert times[differs][0] == pd.Timestamp("2027-03-29", tz=times.tz)


def test_under_regimes_it_earns_what_a_holder_who_saw_the_state_would():
    chain = [[0.9, 0.1], [0.2, 0.8]]
    model = fg.RegimeModel(fg.GaussianOU(100, 3), SHAPE, levels=[[1, 6]], transitions=chain, loadings=EVENING, **TODAY)
    result = fg.price(battery(), model, ENGINE)
    seeing = result.bounds(200, 0).rolling_intrinsic
    assert abs(result.value - seeing.value) < 3 * result.stderr < result.extrinsic
    assert result.value < result.with_foresight.value - 3 * result.stderr


def test_between_two_marks_it_is_paid_for_the_plan_on_the_earlier_curve():
    terms = {"form": "additive", "loadings": EVENING, "calendar": TODAY["calendar"]}
    dates = "2027-03-14", "2027-03-16"
    marks = [fg.DayAheadModel(fg.GaussianOU(300, 300), SHAPE, valuation_date=date, **terms) for date in dates]
    real = 120 - SHAPE  # so the plan buys dear and sells cheap
    cash = fg.explain(battery(), *marks, fg.DayAheadMonteCarlo(10, 0), prices=real).cash
    first_day = torch.tensor(real.where(HOURS < "2027-03-16", 0).to_numpy())[None]
    assert cash == pytest.approx(paid(SHAPE.to_numpy(), first_day).item()) and cash < 0


def test_engines_that_decide_by_the_period_refuse_it():
    model = fg.SpotModel(fg.GaussianOU(300, 8), SHAPE, **TODAY)
    for engine in fg.DynamicProgramming(), fg.LeastSquaresMonteCarlo():
        with pytest.raises(ValueError, match="DayAheadMonteCarlo"):
            fg.price(battery(), model, engine)


@pytest.mark.parametrize("first", [0, 23])
def test_a_first_day_that_is_short_or_near_zero_does_not_spoil_the_later_forecasts(first):
    curve = SHAPE.to_numpy()[None, first:120]
    prices = curve + np.random.default_rng(0).normal(0, 10, (2000, curve.size))
    prices[:5, : 24 - first] = 0.01
    grid = DayGrid.of_clock(HOURS[first:120].tz_localize(None).to_numpy())
    expectation = Expectation(grid, Seen(curve), StackLink())
    expectation.fit([(Seen(prices), curve.repeat(2000, 0))], 1e-4)
    assert np.abs(expectation(Seen(prices[5:])) - curve).mean() < 2
