"""A battery beside a plant, behind one grid connection."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

HOURS = pd.date_range("2027-03-27", "2027-03-30", freq="h", tz="Europe/Berlin", inclusive="left")  # a day of 23
SHAPE = pd.Series(30 + 40 * np.cos(2 * np.pi * (HOURS.hour - 19) / 12), HOURS)
SUN = pd.Series(0.01 + 3000 * np.cos(np.pi * (HOURS.hour - 13) / 24) ** 8, HOURS)


def best_day(prices, output, hours, battery):
    """By HiGHS, over what is charged, discharged and used of the plant, and whether a period charges."""
    n = len(prices)
    most = battery.power * hours
    limit = np.inf if battery.connection is None else battery.connection * hours
    eye, sums, none = np.eye(n), np.tri(n), np.zeros((n, n))
    stored = np.hstack([battery.charge_efficiency * sums, -sums / battery.discharge_efficiency, none, none])
    sold = np.hstack([-eye, eye, eye, none])
    cycled = np.r_[np.full(n, battery.charge_efficiency), np.zeros(3 * n)]
    one_way = np.block([[eye, none, none, -most * eye], [none, eye, none, most * eye]])
    rules = [
        optimize.LinearConstraint(stored, -battery.start_charge, battery.energy - battery.start_charge),
        optimize.LinearConstraint(stored[-1], 0, 0),
        optimize.LinearConstraint(sold, -limit if battery.charge_from == "any" else 0, limit),
        optimize.LinearConstraint(cycled, 0, (battery.cycles_per_day or np.inf) * battery.energy),
        optimize.LinearConstraint(one_way, ub=np.repeat([0, most], n)),
    ]
    cash = prices @ sold - battery.wear_cost * np.repeat([0, 1, 0, 0], n)
    bounds = optimize.Bounds(0, np.r_[np.full(2 * n, most), output * hours, np.ones(n)])
    whole = np.repeat([0, 0, 0, 1], n)
    return -optimize.milp(-cash, constraints=rules, bounds=bounds, integrality=whole, options={"mip_rel_gap": 1e-9}).fun


def random_site(seed):
    rng = np.random.default_rng(seed)
    hours = 0.25 if seed % 4 == 3 else 1.0
    day = pd.Timestamp(rng.choice(["2027-03-28", "2027-06-01", "2027-10-31"]).item(), tz="Europe/Berlin")
    times = pd.date_range(day, day + pd.DateOffset(days=1), freq=pd.Timedelta(hours=hours), inclusive="left")
    prices = rng.uniform(0, 60) + 50 * np.cos(times.hour.to_numpy() / 3.8) + rng.normal(0, 15, len(times))
    output = rng.uniform(0, 4) * (np.cos((times.hour.to_numpy() - 12) / 4) + rng.normal(0, 0.3, len(times))).clip(0)
    battery = fg.Battery(
        times,
        rng.uniform(0.5, 2),
        rng.uniform(1, 5),
        *rng.uniform(0.8, 1, 2),
        [None, 1, 1.7][rng.integers(3)],
        rng.choice([0, 0.6]),
        wear_cost=rng.choice([0, 4.0]),
        plant="solar",
        connection=None if seed % 7 == 6 else rng.uniform(0.3, 3),
        charge_from="plant" if seed % 3 == 2 else "any",
    )
    return battery, pd.DataFrame({"power": prices, "solar": output}, times), hours


@pytest.mark.parametrize("seed", range(24))
def test_its_dispatch_is_that_of_an_integer_programme(seed):
    battery, table, hours = random_site(seed)
    plan = fg.dispatch(battery, table)
    assert plan.value.item() == pytest.approx(best_day(*table.to_numpy().T, hours, battery), rel=1e-6)
    assert plan.inventory.min() > -1e-9 and plan.inventory.max() < battery.energy + 1e-9


def market(sun=0.5, rate=0.0):
    factors = [fg.GaussianOU(1000, 1300), fg.GaussianOU(200, 20)]
    return fg.MultiCommodityModel(
        factors,
        {"power": SHAPE, "solar": SUN},
        [[1.0, -10.0], [0.0, sun]],
        form={"power": "additive", "solar": "log"},
        valuation_date="2027-03-26",
        rate=rate,
    )


def site(**terms):
    usual = {"plant": "solar", "share": 0.001, "connection": 1.5, "commodity": "power"}
    return fg.Battery(HOURS, 1, 2, 0.9, 0.95, 1, **usual | terms)


def test_its_value_is_the_mean_dispatch_and_only_cash_is_discounted():
    paths = market().simulate(HOURS, 200, 0)
    cash = fg.dispatch(site(), {"power": paths[..., 0], "solar": paths[..., 1]}).value
    model = market(rate=0.5)
    result = fg.price(from_spec(to_spec(site(payment_date=1.0))), model, fg.DayAheadMonteCarlo(200, 0))
    assert result.value.item() == pytest.approx(np.exp(-0.5) * cash.mean().item())
    assert result.revenue("term").iloc[0, 1:].tolist() == pytest.approx(np.quantile(cash, [0.9, 0.5, 0.1]))


def test_its_deltas_are_in_the_price_alone_and_other_gradients_are_refused():
    engine = fg.DayAheadMonteCarlo(100, 0)
    name, of_output = market().curve_parameters()
    result = fg.price(site(), market(), engine)
    up, down = (market().with_parameters({name: torch.tensor(SHAPE.to_numpy()) + step}) for step in (1e-4, -1e-4))
    bumped = (fg.price(site(), up, engine).value - fg.price(site(), down, engine).value) / 2e-4
    assert len(result.delta) == len(SHAPE) and result.delta.sum().item() == pytest.approx(bumped.item(), rel=1e-3)
    moving = market().with_parameters({of_output: torch.tensor(SUN.to_numpy(), requires_grad=True)})
    with pytest.raises(RuntimeError, match="gradients in the forward curve"):
        fg.price(site(), moving, engine).value.backward()


@pytest.mark.parametrize("charge_from", ["any", "plant"])
def test_its_greeks_through_the_output_are_those_of_bumps(charge_from):
    engine = fg.DayAheadMonteCarlo(32, 0)
    asset = site(charge_from=charge_from)
    model = market(rate=0.5)
    found = fg.greeks(asset, model, engine)

    def bumped(name, step):
        now = model.named_parameters()[name]
        up, down = (fg.price(asset, model.with_parameters({name: now + move}), engine) for move in (step, -step))
        return (up.value - down.value).item() / 2

    step = 1e-4 * torch.tensor(SUN.to_numpy())
    of_output = model.curve_parameters()[1]
    assert (found.delta.value[len(SHAPE) :] @ step).item() == pytest.approx(bumped(of_output, step), rel=5e-3)
    sigma = found.sensitivities["factor1.sigma"].value.item()
    assert 1e-4 * sigma == pytest.approx(bumped("factor1.sigma", 1e-4), rel=5e-3)


def test_a_known_profile_is_a_series_that_does_not_move():
    engine = fg.DayAheadMonteCarlo(50, 0)
    for foresight in "day", "bid":
        known, modelled = (
            fg.price(site(plant=one, foresight=foresight), market(0.0), engine) for one in (SUN, "solar")
        )
        assert known.value.item() == pytest.approx(modelled.value.item())


def test_without_a_limit_it_is_a_battery_and_a_plant_apart():
    alone = fg.dispatch(site(plant=None, share=1, connection=None), SHAPE).value.item()
    together = fg.dispatch(site(plant=SUN, connection=None), SHAPE).value.item()
    assert together == pytest.approx(alone + SHAPE.clip(lower=0) @ SUN / 1000, rel=1e-5)


def test_a_connection_alone_limits_the_power():
    assert (
        fg.dispatch(fg.Battery(HOURS, 5, 2, connection=1), SHAPE).value
        == fg.dispatch(fg.Battery(HOURS, 1, 2), SHAPE).value
    )


def test_what_is_sold_and_curtailed_adds_up_and_a_finer_meter_is_averaged():
    quarters = pd.date_range(HOURS[0], periods=4 * len(HOURS), freq="15min")
    meter = pd.Series(np.outer(SUN, [0.4, 0.8, 1.2, 1.6]).ravel(), quarters)
    plan = fg.dispatch(site(charge_from="plant"), {"power": SHAPE, "solar": meter}).to_frame()
    from_store = -np.where(plan.volume > 0, plan.volume / 0.9, plan.volume * 0.95)
    assert (plan.sold + plan.curtailed - from_store).tolist() == pytest.approx((SUN / 1000).tolist())
    assert plan.sold.between(0, 1.5).all() and plan.cash.tolist() == pytest.approx(plan.sold * SHAPE.to_numpy())
    assert fg.dispatch(site(charge_from="plant", plant=meter), SHAPE).value.item() == pytest.approx(plan.cash.sum())


@pytest.mark.parametrize("is_a_term", [False, True])
def test_faults_in_the_output_name_their_date(is_a_term):
    def dispatched(output):
        return fg.dispatch(site(plant=output if is_a_term else "solar"), {"power": SHAPE, "solar": output})

    for faulty in SUN.drop(HOURS[12]), SUN.mask(HOURS[12] == HOURS, -999):
        with pytest.raises(ValueError, match=r"2027-03-27.12:00"):
            dispatched(faulty)
    with pytest.warns(UserWarning, match="on 2027-03-27.13:00.* not in kW"):
        dispatched(1000 * SUN)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"plant": None}, "need a plant"),
        ({"foresight": "none"}, "plans each day at once"),
        ({"plant": "power"}, "the price that the battery trades"),
        ({"connection": SUN[:-1]}, "no value for 2027-03-29.23:00"),
    ],
)
def test_terms_that_cannot_be_met(terms, message):
    with pytest.raises(ValueError, match=message):
        fg.dispatch(site(**terms), {"power": SHAPE, "solar": SUN})
