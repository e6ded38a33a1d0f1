"""Batteries and plants that bid through a history."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import torchfgmc as fg

ZONE = "Europe/Berlin"
HOURS = pd.date_range("2027-08-10", "2027-11-05", freq="h", tz=ZONE, inclusive="left")
TERM = HOURS[HOURS >= "2027-10-27"]  # with a day of 25 hours, and a new month


def market(times=HOURS, seed=0):
    """The wind sets most of the price."""
    rng = np.random.default_rng(seed)
    wind = 20 + 10 * np.tanh(signal.lfilter([0.4], [1, -0.9], rng.normal(size=len(times))))
    power = 130 + 10 * np.cos((times.hour - 19) * np.pi / 6) - 3 * wind + rng.normal(0, 1, len(times))
    return pd.DataFrame({"power": power, "wind": wind, "gas": 30 + times.day_of_year / 100}, times)


TABLE = market()


def battery(times=TERM, **terms):
    return fg.Battery(times, 1, 2, 0.97, 0.98, 1, **terms)


def plant(times=TERM):
    return fg.PowerPlant(times, 2, 4, 10, min_up=5, min_down=3, start_cost=100)


def share(result, asset, table):
    return (result.value / fg.dispatch(asset, table).value).item()


@pytest.mark.parametrize("asset", [battery(), plant(), battery(plant="wind", share=0.1, connection=2.5)])
def test_changing_a_days_prices_and_all_that_follows_leaves_the_decisions_up_to_that_day(asset):
    changed = TABLE.copy()
    changed.loc["2027-11-01":, ["power", "gas"]] = market(seed=1)[["power", "gas"]] * [-2, 0.1]
    changed.loc["2027-11-02":, "wind"] = market(seed=1)["wind"]
    before, after = (fg.backtest_asset(asset, table, "forecast") for table in (TABLE, changed))
    decisions = [one.to_frame().drop(columns="cash") for one in (before, after)]
    is_changed = (decisions[0] != decisions[1]).any(axis=1)
    assert is_changed.idxmax().date() == pd.Timestamp("2027-11-02").date()
    assert before.claim == after.claim and before.claim["P90"] < before.claim["value"] < before.claim["P10"]
    assert 0.9 < share(before, asset, TABLE) < 1
    best = fg.backtest_asset(asset, TABLE, "hindsight").to_frame()
    pd.testing.assert_frame_equal(best, fg.dispatch(asset, TABLE).to_frame()[best.columns])


def test_forecasts_are_found_by_name_and_a_day_without_them_is_bid_on_prices():
    gappy = TABLE.drop(TABLE.loc["2027-09-10":"2027-09-13 05:00"].index).tz_convert("UTC")
    gappy.loc["2027-11-01 23:00":"2027-11-02 22:00", "wind"] = np.nan
    result = fg.backtest_asset(battery(), gappy, "forecast")
    blind = fg.backtest_asset(battery(), gappy.rename(columns={"wind": "breeze"}), "forecast")
    assert share(result, battery(), TABLE) > 0.85 > 0.75 > share(blind, battery(), TABLE)
    assert "without 3 days from 2027-09-10 to 2027-09-12" in repr(result)
    assert "no wind for 2027-11-02" in repr(result) and "breeze, gas: not used" in repr(blind)
    stored = result.volume.numpy()
    bought = np.where(stored > 0, stored / 0.97, stored * 0.98)
    assert result.value.item() == pytest.approx(-bought @ TABLE.power[TERM])


def test_it_goes_from_hours_to_quarter_hours():
    quarters = pd.date_range("2027-10-29", "2027-11-05", freq="15min", tz=ZONE, inclusive="left")
    times = HOURS[HOURS < "2027-10-29"].append(quarters)
    prices = pd.Series(60 + 20 * np.cos((times.hour - 19) * np.pi / 6) + 15 * np.cos(times.minute * np.pi / 15), times)
    prices[times < quarters[0]] -= 15
    fine = battery(times[times >= TERM[0]])
    result = fg.backtest_asset(fine, prices, "forecast")
    assert result.daily.cash["2027-11-04"] > 0.98 * fg.dispatch(fine, prices).to_frame().cash["2027-11-04"].sum()
    assert fg.dispatch(battery(), prices).value == pytest.approx(
        fg.dispatch(battery(), prices.resample("h").mean()).value
    )


@pytest.mark.parametrize("asset", [plant(), battery(foresight="none", daily_reset=False)])
def test_if_every_day_is_the_same_it_earns_what_hindsight_does(asset):
    days = HOURS[HOURS >= "2027-10-20"]
    table = pd.DataFrame({"power": 60 + 30 * np.cos((days.hour - 1) * np.pi / 12), "gas": 30.0}, days)
    result = fg.backtest_asset(asset, table, "forecast")
    assert share(result, asset, table) == pytest.approx(1, abs=2e-3)
    assert "No model fits" in repr(result) and "Only 7 days" in repr(result) and not result.claim


def test_a_users_model_is_used_and_costs_are_paid():
    curve = TABLE.power[TERM]
    model = fg.SpotModel(fg.GaussianOU(500, 30), curve, form="additive", valuation_date="2027-10-27")
    own, usual = (fg.backtest_asset(battery(), TABLE.power, "forecast", fit=fit, cost=1) for fit in (model, None))
    assert own.value > usual.value and own.daily.costs.sum() < 0
    assert own.claim["value"] == pytest.approx(
        fg.backtest_asset(battery(), curve, "hindsight", cost=1).value.item(), rel=0.02
    )


@pytest.mark.parametrize("zone", [ZONE, "UTC"])
def test_a_fuels_daily_price_holds_over_the_day_and_the_weekend(zone):
    gas = TABLE.gas.where((HOURS.hour == 0) & (HOURS.day_of_week < 5))  # as read_table gives it
    result = fg.backtest_asset(plant(), TABLE.assign(gas=gas).tz_convert(zone), "forecast")
    assert "gas keeps its last price on 2 days from 2027-10-30 to 2027-10-31" in repr(result)
    starts = np.diff(result.inventory, prepend=0).clip(min=0).sum()
    margin = (TABLE.power - 2 * gas.ffill())[TERM]
    assert result.value.item() == pytest.approx(margin @ result.volume.numpy() - 100 * starts)
    by_date = {"power": TABLE.power, "gas": gas.dropna().tz_localize(None).tz_localize(zone)}
    assert fg.dispatch(plant(), by_date).value == fg.dispatch(plant(), TABLE.assign(gas=gas.ffill())).value


@pytest.mark.parametrize(("output", "charge_from"), [("wind", "plant"), (TABLE.wind, "any")])
def test_a_function_runs_a_site_within_its_terms(output, charge_from):
    site = battery(TERM[:73], start_charge=1, plant=output, share=0.04, connection=0.9, charge_from=charge_from)
    best = fg.dispatch(site, TABLE)
    replayed = fg.backtest_asset(site, TABLE, lambda known: best.volume.numpy()[TERM[:73].isin(known.times)])
    assert replayed.value.item() == pytest.approx(best.value.item())

    def wild(known):
        today = known.prices.reindex(known.times)
        assert today.power.isna().all() and today.wind.notna().all() == isinstance(output, str)
        return np.random.default_rng(0).normal(0, 2, len(today))

    result = fg.backtest_asset(site, TABLE, wild)
    plan = result.to_frame()
    made = 0.04 * TABLE.wind[TERM[:73]].to_numpy() - plan.curtailed
    stored = np.where(plan.volume > 0, plan.volume / 0.97, plan.volume * 0.98)
    np.testing.assert_allclose(plan.sold, made - stored, atol=1e-9)
    assert made.min() > -1e-9 and plan.sold.between(-1e-9 - 0.9 * (charge_from == "any"), 0.9 + 1e-9).all()
    assert plan.inventory.at_time("23:00").tolist() == pytest.approx([1, 1, 1])
    assert result.value.item() == pytest.approx(plan.sold @ TABLE.power[TERM[:73]].to_numpy())


def test_what_may_be_hindsight_is_left_out_or_named():
    model = fg.SpotModel(fg.GaussianOU(500, 30), 70.0, form="additive", valuation_date="2027-10-26")
    table = TABLE.rename(columns={"wind": "wind_actual"}).assign(load=5 * TABLE.power + TABLE.wind)
    with pytest.warns(UserWarning, match="load has a correlation of 1.00"):
        result = fg.backtest_asset(battery(), table, "forecast", fit=model)
    assert "wind_actual, gas: not used" in repr(result)
    assert "midnight UTC" in repr(fg.backtest_asset(battery(TERM.tz_convert("UTC")), TABLE, "hindsight"))
    later = fg.SpotModel(fg.GaussianOU(500, 30), 70.0, form="additive", valuation_date="2027-11-01")
    with pytest.warns(UserWarning, match="may have seen"), pytest.raises(ValueError, match="cannot bid for 2027-10-27"):
        fg.backtest_asset(battery(), TABLE.power, "forecast", fit=later)


def test_cash_far_from_the_claim_comes_with_the_prices_that_were_expected():
    factors = [fg.GaussianOU(500, 30)]
    curves = {"power": 50.0, "gas": 30.0}
    model = fg.MultiCommodityModel(factors, curves, [[1], [0]], form="additive", valuation_date="2027-10-26")
    result = fg.backtest_asset(plant(), TABLE[["power", "gas"]], "forecast", fit=model)
    assert result.value > result.claim["P10"]
    assert f"power {TABLE.power[TERM].mean():.1f} against 50, gas 33 against 30" in repr(result)


@pytest.mark.parametrize(
    ("asset", "history", "options", "message"),
    [
        (battery(), TABLE.loc[TERM], {}, "no power price before 2027-10-27"),
        (battery(), TABLE.drop(TERM[30]), {}, "no price for 2027-10-28.06:00"),
        (battery(), TABLE, {"volumes": ["power"]}, "'power' is a price that is traded"),
        (battery(plant="wind"), TABLE.power, {}, "one series, but the contract needs 2"),
        (plant(), TABLE.assign(gas=TABLE.gas[::24][:"2027-10-25"]), {}, "'gas'.* no price for 2027-10-30T01:00, nor"),
    ],
)
def test_what_cannot_be_traded_is_named(asset, history, options, message):
    with pytest.raises(ValueError, match=message):
        fg.backtest_asset(asset, history, **{"strategy": "forecast"} | options)
