"""The terms of real storages and swings, against programmes and closed forms."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

from exercise import programmes

DAYS = pd.date_range("2027-01-20", "2027-03-10")
CURVE = pd.Series(20 + 2 * np.sin(np.arange(len(DAYS)) / 4) + np.arange(len(DAYS)) / 30, DAYS)
FAST = fg.LeastSquaresMonteCarlo(10_000, 0, n_fit_paths=4000)


def market(sigma=0.8, today="2027-01-19"):
    return fg.SpotModel(fg.GaussianOU(15, sigma), CURVE, valuation_date=today)


@pytest.mark.parametrize("seed", range(8))
def test_the_error_covers_the_miss_of_a_storage_on_prices_that_hardly_move(seed):
    rng = np.random.default_rng(seed)
    up, down, start, end = *rng.uniform(0.5, 3, 2), *rng.uniform(0, 5, 2)
    loss, holding, spread = rng.uniform(0, [0.003, 0.01, 0.2]) * (seed % 2)
    forced = pd.Series(0.3 * (DAYS.day == 5), DAYS)
    terms = {"inventory_loss": loss, "inventory_cost": holding, "bid_ask": spread, "min_injection": forced}
    storage = fg.Storage(DAYS, 10, up, down, start_inventory=start, end_inventory=end, **terms)
    right = programmes.storage(
        CURVE.values, 10, up, down, start, end, loss=loss, holding=holding, spread=spread, least_in=forced.values
    )
    result, plan = fg.price(from_spec(to_spec(storage)), market(1e-5)), fg.dispatch(storage, CURVE)
    assert abs(result.value - right) <= result.error + 1e-6
    assert [result.intrinsic.item(), plan.value.item()] == pytest.approx([right, right], abs=1e-3)
    assert (
        plan.volume.max() < up + 1e-6
        and plan.volume.min() > -down - 1e-6
        and (plan.volume >= torch.tensor(forced.values) - 1e-6)[forced.values > 0].all()
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_error_covers_the_miss_of_a_strip(seed):
    rng = np.random.default_rng(seed)
    b, alpha = (0.1, 0.05) if seed == 0 else (10 ** rng.uniform(-1, 2), rng.choice([-1, 0.05, 0.5, 0.9]))
    model, times = fg.SpotModel(fg.OUTS(b, alpha, alpha, 2.5, 3.5, 0.5, 1), 1.0), fg.Schedule(30 / 365, 30)
    result = fg.price(fg.Swing(1.0, times, max_rights=30), model)
    assert abs(result.value - fg.price(fg.OptionStrip(1.0, times), model).value) <= result.error


def test_step_ratchets_and_ratchets_by_date():
    prices, times = [1.0, 1.0, 1.0, 5.0], DAYS[:4]
    steps = fg.Storage(times, 10, {0: 3, 3: 2, 5: 0.5}, 10, ratchets="step")
    assert fg.dispatch(steps, prices).value.item() == pytest.approx(4 * 7, rel=1e-3)  # stop just short of 3, or of 5
    dated = fg.Storage(times, 10, {"2027-01-01": {0: 1.0}, "2027-01-22": {0: 4.0, 10: 0.0}}, 10)
    assert fg.dispatch(dated, prices).volume.tolist() == pytest.approx([1, 1, 3.2, -5.2], abs=1e-3)


def test_a_facilitys_step_ratchets_have_the_reference_intrinsic():
    t = np.arange(1, 366) / 365
    inject = {0: 7900, 237_000: 6700, 438_000: 5500, 770_000: 4000, 970_000: 2500}
    withdraw = {0: 8300, 150_500: 10_300, 305_000: 12_300, 428_000: 14_300}
    storage = fg.Storage(t, 1e6, inject, withdraw, end_inventory=0, ratchets="step")
    assert fg.dispatch(storage, 30 + 6 * np.cos(2 * np.pi * (t - 0.8))).value.item() == pytest.approx(
        9_540_204, rel=5e-4
    )


def test_gas_that_is_paid_for_next_month():
    days = pd.date_range("2019-12-01", "2020-03-31")
    curve = pd.Series(np.where(days >= "2020-03-12", 150.32, 23.87), days)
    model = fg.SpotModel(fg.GaussianOU(16.2, 0.1), curve, 0.03, valuation_date="2019-08-29")
    storage = fg.Storage(days, 1e5, 700, 700, 1.23, 0.98, end_inventory=0, payment_date=fg.PaymentLag(months=1, day=20))
    assert fg.price(storage, model).intrinsic.item() == pytest.approx(1_705_608.67, rel=1e-6)


def test_part_way_through_is_the_rest_of_the_contract():
    model, costs = market(today="2027-02-10"), list(np.linspace(0, 0.1, len(DAYS)))
    rest = DAYS[21:]
    for begun, fresh in [
        (
            fg.Storage(DAYS, 5, 1, 1, costs, current_inventory=3),
            fg.Storage(rest, 5, 1, 1, costs[21:], start_inventory=3),
        ),
        (fg.Swing(20.0, DAYS, 12, 20, taken=9), fg.Swing(20.0, rest, 3, 11)),
    ]:
        assert fg.price(begun, model).value.item() == pytest.approx(fg.price(fresh, model).value.item())
    with pytest.raises(ValueError, match=r"before the valuation date.*taken"):
        fg.price(fg.Swing(20.0, DAYS, 12, 20), model)
    with pytest.warns(UserWarning, match=r"began on 2027-02-01.*taken="):
        fg.price(fg.Swing(20.0, fg.Schedule.of("Feb-27", "day"), 2, 5), model)


@pytest.mark.parametrize(("monthly", "total"), [((3, 9), (0, None)), ((3, 9), (14, 20)), ((2.7, 8.43), (13.1, 19.9))])
def test_limits_by_month(monthly, total):
    limits = {
        "min_total": total[0] or None,
        "max_total": total[1],
        "min_monthly": monthly[0],
        "max_monthly": monthly[1],
    }
    swing = fg.Swing(21.0, DAYS, **limits)
    right = programmes.swing(CURVE.values - 21, (0, 1), DAYS.month.values, monthly, (total[0], total[1] or np.inf))
    plan, result = fg.dispatch(swing, CURVE), fg.price(swing, market(), fg.DynamicProgramming(2e-3))
    by_month = plan.to_frame()["volume"].groupby(DAYS.month).sum()
    assert (
        plan.value.item() == pytest.approx(right, rel=1e-3)
        and by_month.between(monthly[0] - 1e-6, monthly[1] + 1e-6).all()
    )
    if total[1] is None:
        apart = (fg.Swing(21.0, DAYS[DAYS.month == month], *monthly) for month in (1, 2, 3))
        assert result.value.item() == pytest.approx(
            sum(fg.price(one, market()).value.item() for one in apart), rel=1e-3
        )
    sampled = fg.price(swing, market(), fg.LeastSquaresMonteCarlo(4000, 0, n_fit_paths=2000, levels=20))
    assert -4 * sampled.stderr - 0.02 * result.value < sampled.value - result.value < 4 * sampled.stderr


def test_a_strike_that_follows_another_commodity_is_a_strip_of_spreads():
    factors = [fg.GaussianOU(15, 0.8), fg.GaussianOU(1, 0.4)]
    model = fg.MultiCommodityModel(factors, {"gas": 20.0, "oil": 80.0}, [[1, 0], [0, 1]], correlation=0.5)
    times = [0.1, 0.2, 0.3]
    result = fg.price(fg.Swing(0.0, times, commodity="gas", strike_index="oil", index_weight=0.25), model, FAST)
    spreads = [fg.greeks(fg.SparkSpread(0.0, time, 0.25, power="gas", gas="oil"), model) for time in times]
    assert abs(result.value - sum(one.value.value for one in spreads)) < 4 * result.stderr
    torch.testing.assert_close(result.delta, sum(one.delta.value for one in spreads), rtol=0.05, atol=0)


@pytest.mark.parametrize("fixing", ["month_ahead", "last_month"])
def test_a_strike_that_follows_a_monthly_index(fixing):
    every = pd.date_range("2027-02-01", "2027-03-31")
    model = fg.SpotModel(fg.GaussianOU(15, 0.8), 20.0, valuation_date="2027-01-19")
    result = fg.price(fg.Swing(0.0, every[28:], strike_index=fg.MonthlyIndex(fixing)), model, FAST)
    paths = model.simulate_market(every, 40_000, 1, instruments=[fg.Future("Mar-27")])
    index = paths.forwards[:, 28, 0] if fixing == "month_ahead" else paths.spot[:, :28].mean(1)
    cash = (paths.spot[:, 28:] - index[:, None]).relu().sum(1)
    assert abs(result.value - cash.mean()) < 4 * torch.hypot(result.stderr, cash.std() / 200)
    # With no limit on the total, a plan that is made anew each day takes just the days that pay, and so is the best.
    rolling = result.bounds(10_000, 0, rolls=31).rolling_intrinsic
    assert rolling.stderr < 0.03 * cash.mean()
    assert abs(rolling.value - cash.mean()) < 4 * torch.hypot(rolling.stderr, cash.std() / 200)
    with pytest.raises(ValueError, match="known="):
        fg.price(fg.Swing(0.0, DAYS, strike_index=fg.MonthlyIndex(fixing)), model)
