"""A PPA on known prices and output, against sums by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.io.spec import from_spec, to_spec

ZONE = "Europe/Berlin"


def times(start, end, step="h"):
    return pd.date_range(start, end, freq=step, tz=ZONE, inclusive="left")


def table_on(index, seed=0):
    rng = np.random.default_rng(seed)
    power = 15 + 30 * np.sin(np.arange(len(index)) / 5) + rng.normal(0, 12, len(index))
    return pd.DataFrame({"power": power, "solar": rng.uniform(0, 40, len(index))}, index)


HOURS = times("2025-10-20", "2025-11-05")  # with the day of 25 hours
TABLE = table_on(HOURS)
S = TABLE.power
Q = TABLE.solar
MONTHLY = S.groupby(HOURS.month).transform("mean")


def in_long_run(price, hours, least):
    runs = itertools.groupby(zip(price < 0, hours, strict=True), key=lambda pair: pair[0])
    runs = [(is_negative, [length for _, length in run]) for is_negative, run in runs]
    return np.concatenate([[is_negative and sum(run) >= least] * len(run) for is_negative, run in runs])


RUN = in_long_run(S, np.ones(len(S)), 4)


@pytest.mark.parametrize(
    ("terms", "cash"),
    [
        ({"price": 55}, Q * (S - 55)),
        ({"price": 55, "share": 0.1, "side": "seller"}, 0.1 * Q * (55 - S)),
        ({"price": {"2025-01-01": 50, "2025-11-01": 60}}, Q * (S - np.where(HOURS.month == 10, 50, 60))),
        ({"price": 55, "negative_prices": "unpaid"}, Q * (S - 55 * (S >= 0))),
        ({"price": 55, "negative_prices": "curtailed", "balancing_fee": 2}, Q * (S >= 0) * (S - 53)),
        ({"price": 55, "negative_prices": "unpaid", "negative_hours": 4}, Q * (S - 55 * ~RUN)),
        ({"price": 55, "negative_prices": "unpaid", "cfd": True}, Q * (S >= 0) * (S - 55)),
        ({"price": 55, "cfd": True, "index": "month"}, Q * (MONTHLY - 55)),
        ({"floor": 10}, Q * (S - S.clip(lower=10))),
        ({"cap": 30}, Q * (S - S.clip(upper=30))),
        ({"discount": 0.1, "floor": 0, "cap": 30}, Q * (S - (0.9 * S).clip(0, 30))),
        ({"discount": 0.1, "index": "month"}, Q * (S - 0.9 * MONTHLY)),
        ({"price": 55, "volume": 10}, 10 * (S - 55)),
        ({"price": 55, "volume": Q}, Q * (S - 55)),
        ({"price": 55, "volume": fg.Profile.by_hour(list(range(24)))}, HOURS.hour * (S - 55)),
        ({"price": 55, "volume": fg.Profile.by_hour([8, 0, 0, 0] * 24)}, 2 * (S - 55)),
    ],
)
def test_each_term_gives_the_cash_of_its_formula(terms, cash):
    ppa = from_spec(to_spec(fg.PPA(HOURS, **{"volume": "solar"} | terms)))
    settled = fg.dispatch(ppa, TABLE)
    np.testing.assert_allclose(settled.cash, cash, atol=1e-9)
    assert settled.value.item() == pytest.approx(cash.sum())
    np.testing.assert_allclose(settled.to_frame("month")["cash"], cash.groupby(HOURS.month).sum())


@pytest.mark.parametrize("steps", list(itertools.product(["h", "15min", "mixed"], repeat=3)))
def test_any_steps_of_contract_prices_and_meter(steps):
    quarters = times("2025-03-29", "2025-04-01", "15min")  # with the day of 23 hours
    hours = quarters[::4]
    index = {"h": hours, "15min": quarters, "mixed": hours[:30].union(quarters[120:200]).union(hours[50:])}
    power = table_on(index[steps[1]]).power
    solar = table_on(index[steps[2]], 1).solar
    ppa = fg.PPA(index[steps[0]], "solar", 55, negative_prices="curtailed", negative_hours=1.5)
    price, output = (one.reindex(quarters, method="ffill") for one in (power, solar))
    is_cut = in_long_run(price, np.full(len(price), 0.25), 1.5)
    settled = fg.dispatch(ppa, {"power": power, "solar": solar})
    assert 0 < is_cut.sum() <= (price < 0).sum()
    assert settled.value.item() == pytest.approx((output * ~is_cut * (price - 55)).sum() / 4)
    assert settled.curtailed.sum().item() == pytest.approx(output[is_cut].sum() / 4)
    assert settled.capture_rate.item() == pytest.approx(np.average(price, weights=output) / price.mean())


def test_a_run_does_not_cross_hours_without_delivery():
    peak = fg.Schedule.of("Nov-25", load="peak")
    prices = pd.Series(-1.0, times("2025-11-01", "2025-12-01"))
    for least, volume in (12, 0), (13, 240):
        ppa = fg.PPA(peak, 1, 55, negative_prices="curtailed", negative_hours=least)
        assert fg.dispatch(ppa, prices).volume.sum() == volume


def test_paths_have_a_value_each_and_a_gradient():
    prices = torch.tensor([[70.0, 50.0], [20.0, 30.0]], dtype=torch.float64, requires_grad=True)
    value = fg.dispatch(fg.PPA([0, 1 / 35040], [4.0, 8.0], 55), prices).value
    assert value.tolist() == [5.0, -85.0]
    assert torch.autograd.grad(value.sum(), prices)[0].tolist() == [[1, 2], [1, 2]]


def changed(column, when, value):
    table = TABLE.copy()
    table.loc[when, column] = value
    return table


@pytest.mark.parametrize(
    ("terms", "table", "message"),
    [
        ({}, changed("solar", "2025-10-22 12:00", np.nan), "'solar'.* no value for 2025-10-22T12:00"),
        ({}, TABLE.drop(HOURS[30:33]), "no value for 2025-10-21T06:00. In all 3 hours"),
        ({}, TABLE[:"2025-11-03"], "no value for 2025-11-04"),
        ({}, changed("power", "2025-10-22 12:00", np.inf), "'power'.* no value for 2025-10-22T12:00"),
        ({}, changed("solar", "2025-10-22 12:00", -999), "-999 on 2025-10-22T12:00"),
        ({}, TABLE.resample("D").mean(), "from 2025-10-20 to 2025-10-21"),
        ({}, S, "volume is 'solar'"),
        ({"capacity": 40}, TABLE * [1, 1000], "MW on 2025-10-20, but the capacity is 40"),
        ({"price": None, "floor": {"2025-10-01": 20, "2025-11-02": 70}, "cap": 60}, TABLE, "70 on 2025-11-02"),
        ({"price": {"2025-11-01": 55}}, TABLE, "price has no value for 2025-10-20"),
        ({"price": None}, TABLE, "needs a fixed price"),
        ({"floor": 20}, TABLE, "Give one of the two"),
        ({"price": None, "discount": 5}, TABLE, "write 0.05"),
        ({"negative_hours": 4}, TABLE, "needs a rule"),
        ({"times": fg.Schedule.of("Oct-25", "day")}, TABLE, "by the hour or less"),
    ],
)
def test_errors_name_the_date(terms, table, message):
    with pytest.raises(ValueError, match=message):
        fg.dispatch(fg.PPA(**{"times": HOURS, "volume": "solar", "price": 55} | terms), table)


@pytest.mark.parametrize(
    ("terms", "table", "message"),
    [
        ({}, TABLE * [1, 1000], "MW on 2025-10-20.*kW"),
        ({"capacity": 40}, TABLE / [1, 1000], "at most .* on 2025-.*GW"),
        ({}, changed("solar", slice("2025-10-24", None), Q / 1000), "factor of about .* from 2025-10-24"),
        ({}, changed("solar", "2025-10-22 02:00", -0.1), "2025-10-22T02:00.*own use"),
        ({"times": HOURS.delete(30)}, TABLE, "skip 1 hours, first at 2025-10-21T06:00"),
    ],
)
def test_warnings_name_the_date(terms, table, message):
    with pytest.warns(UserWarning, match=message):
        fg.dispatch(fg.PPA(**{"times": HOURS, "volume": "solar", "price": 55} | terms), table)


def test_a_week_without_output_is_named():
    hours = pd.date_range("2027-06-01", periods=20 * 24, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"power": 50.0, "wind": 5.0}, hours)
    ppa = fg.PPA(hours, "wind", 40)
    table.loc["2027-06-15":, "wind"] = 0.0
    assert fg.dispatch(ppa, table).value.item() == pytest.approx(14 * 24 * 50)
    table.loc["2027-06-03":"2027-06-10", "wind"] = 0.0
    with pytest.warns(UserWarning, match="0 for 8 days from 2027-06-03"):
        fg.dispatch(ppa, table)
