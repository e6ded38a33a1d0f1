"""PPAs, batteries and plants in a hedger."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from common.kinds import model_of

import torchfgmc as fg
from torchfgmc.calendars.grids import merge_grids
from torchfgmc.cli import main
from torchfgmc.learn.hedging.futures import SampledFuture
from torchfgmc.market.observation import Observation
from torchfgmc.sampling.uniforms import Uniforms

from learn.test_prices_in import scrambled
from learn.trainings import trainer
from references import assert_mean

TERMS = {"valuation_date": "2027-03-15", "calendar": fg.Calendar("Europe/Berlin")}
SHAPE = fg.Profile.by_hour([0.5] * 8 + [1.0] * 12 + [0.5] * 4)
HOURS = fg.Schedule.of("Wk12-2027")  # 167 of them, since the clocks go forward
WEEK = fg.Future("Wk12-2027", commodity="power")
DAYS = ["2027-03-17", "2027-03-19"]
HELD = fg.Tradable(WEEK, last="2027-03-19", delivers=True)


@pytest.fixture(autouse=True)
def small_pilots(monkeypatch):
    monkeypatch.setattr("torchfgmc.learn.hedging.hedger._PILOT_VALUES", 2**13)
    monkeypatch.setattr("torchfgmc.learn.hedging.warm_start._WARM_VALUES", 2**13)
    torch.manual_seed(0)


@cache
def market(correlation=0.0):
    power = fg.SpotModel(fg.GaussianOU(2, 200), 80.0, form="additive", loadings=SHAPE, **TERMS)
    return fg.JointModel({"power": power, "wind": fg.SpotModel(fg.GaussianOU(5, 2), 10.0, **TERMS)}, correlation)


@cache
def history():
    """Made-up settlements up to the week's last trading day, and the hours."""
    hours = pd.date_range("2027-03-15", "2027-03-29", freq="h", tz="Europe/Berlin", inclusive="left")
    draws = np.random.default_rng(0).random((len(hours), 2))
    spot = pd.DataFrame(draws * [150, 14] + [-20, 3], hours, ["power", "wind"])
    return pd.DataFrame({"Wk12-2027": [80.0, 83, 86, 81, 75]}, pd.date_range("2027-03-15", periods=5)), spot


def deviations(hedger, n_paths=4000):
    rows = hedger.evaluate(hedger.datamodule(batch_size=n_paths, test_steps=1)).figures["strategies"]
    return {row["strategy"]: row["pnl_std"] for row in rows}


@pytest.mark.parametrize(
    ("owner", "side", "sign"), [("buyer", "long", -1), ("seller", "long", 1), ("buyer", "short", 1)]
)
def test_baseload_is_hedged_exactly_by_its_volume(owner, side, sign):
    ppa = fg.PPA(HOURS, 2.0, 70, side=owner, commodity="power")
    hedger = fg.Hedger(market(), ppa, [HELD], DAYS, side=side)
    judged = hedger.judged()
    scenario = judged.scenario(hedger.datamodule(batch_size=50).batch("test", 0))
    held = judged.strategies(scenario)
    for name in "learnt", "static hedge", "expected volume":
        assert held[name].flatten().tolist() == pytest.approx([sign * 2 * 167] * 150, rel=1e-4)
        losses = judged.problem.losses(scenario, held[name], judged.costs)
        assert losses.tolist() == pytest.approx([sign * 2 * 167 * (80 - 70)] * 50, rel=1e-3)


def test_rebalancing_follows_the_output_and_beats_a_static_hedge():
    """Wind is independent of the price, so its PPA is worth volume times margin, and its delta is the volume ahead."""
    hedger = fg.Hedger(market(), fg.PPA(HOURS, "wind", 80), [WEEK], side="long")
    data = hedger.datamodule()
    paths = data.batch("test", 0)
    assert paths.factors.shape == (1000, 15, 2) and not paths.factors[:, :-1, -1].any()
    assert_mean(paths.factors[:, -1, -1].double(), 0.0)
    assert hedger(paths)[0, 0].item() == pytest.approx(-1670, rel=0.05)
    hedger.warm_start(data)
    found = deviations(hedger)
    assert found["learnt"] < 0.9 * found["static hedge"] < 0.4 * found["no hedge"]


def test_the_last_trade_alone_is_hedged_for_the_delivery():
    """The price is Brownian, and the PPA is for the week's last day, so its 24 MWh are the hedge until the last trade.

    In days from then, that day's mean has a covariance of 1 + 73/21 with the week's, whose variance is 1 + 7/3.
    """
    slow = fg.SpotModel(fg.GaussianOU(0.1, 100), 80.0, form="additive", **TERMS | {"valuation_date": "2027-03-01"})
    sunday = fg.PPA(pd.date_range("2027-03-21", periods=24, freq="h"), 1.0, 80)
    week = fg.Tradable(fg.Future("Wk11-2027"), last="2027-03-14", delivers=True)
    hedger = fg.Hedger(slow, sunday, [week], fg.Schedule(end="2027-03-14", every="day"), side="long")
    data = hedger.datamodule()
    hedger.warm_start(data)
    *before, last = hedger(data.batch("test", 0)).mean(0).flatten().tolist()
    assert before == pytest.approx([-24] * 13, abs=1.5)
    assert last == pytest.approx(-24 * (1 + 73 / 21) / (1 + 7 / 3), abs=1.5)


def test_a_backtest_adds_up_by_hand_and_trade_agrees(tmp_path, capsys):
    ppa = fg.PPA(HOURS, "wind", 60, negative_prices="curtailed")
    hedger = fg.Hedger(market(-0.5), ppa, [HELD], [*DAYS, "2027-03-24"], side="long", bid_ask=0.2, width=4)
    run = trainer(max_epochs=1)
    run.fit(scrambled(hedger), hedger.datamodule(batch_size=16, steps_per_epoch=2))
    run.save_checkpoint(tmp_path / "h.ckpt")
    settlements, spot = history()
    result = fg.backtest(hedger, settlements, spot=spot)
    week = spot.loc["2027-03-22":]
    cash = (week.wind * (week.power - 60))[week.power >= 0].sum()
    trades = result.trades
    assert trades["price"].tolist() == [80, 86, 75]
    gains = (trades["trade"] * (week.power.mean() - trades["price"]) - 0.1 * trades["trade"].abs()).sum()
    assert result.table["cash"][["no hedge", "learnt"]].tolist() == pytest.approx([cash, cash + gains], rel=1e-5)

    so_far = spot.loc[:"2027-03-18"]
    row = hedger.trade({"Wk12-2027": 75.0}, "2027-03-19", lot=167, spot=so_far).iloc[0]
    assert row["units"] == pytest.approx(trades["position"].iloc[-1], rel=1e-5)
    assert hedger.trade({"Wk12-2027": 75.0}, "2027-03-20", -7, spot=spot)["trade"].item() == 0
    unquoted = settlements.reindex(pd.date_range("2027-03-15", "2027-03-20"))
    assert hedger.trade(unquoted, "2027-03-20", -7, spot=spot)["trade"].item() == 0
    with pytest.raises(ValueError, match="no wind for 2027-03-25T07"):
        fg.backtest(hedger, settlements, spot=spot.assign(wind=spot.wind.drop(spot.index[247])))
    with pytest.raises(ValueError, match="needs spot="):
        hedger.trade({"Wk12-2027": 75.0}, "2027-03-19")
    with pytest.raises(ValueError, match=r"hedger\.datamodule"):
        hedger(market(-0.5).simulate_market(hedger.grid, 2, instruments=hedger.quoted)._replace(factors=None))

    settlements.to_csv(tmp_path / "futures.csv", index_label="date")
    spot.to_csv(tmp_path / "spot.csv", index_label="time")
    files = [tmp_path / "h.ckpt", "--futures", tmp_path / "futures.csv", "--spot", tmp_path / "spot.csv"]
    reading = ["--columns", "power", "wind", "--volumes", "wind", "--unit", "MW", "--timezone", "Europe/Berlin"]
    main(["backtest", *map(str, files), *reading, "--output", str(tmp_path / "trades.csv"), "--json"])
    assert json.loads(capsys.readouterr().out)["strategies"][0]["cash"] == pytest.approx(cash + gains, rel=1e-5)


def test_real_inputs_unlike_those_of_training_are_warned_of():
    hedger = fg.Hedger(market(), fg.PPA(HOURS, "wind", 60), [HELD], DAYS, side="long", width=4)
    settlements, spot = history()
    with pytest.warns(UserWarning, match="wind averages .* in the same unit"):
        fg.backtest(hedger, settlements, spot=spot.assign(wind=spot.wind.mask(spot.index > "2027-03-21", 1e4)))
    with pytest.warns(UserWarning, match="Wk12-2027 is 860, outside .* for 2027-03-17"):
        fg.backtest(hedger, settlements.replace(86, 860), spot=spot)
    with pytest.warns(UserWarning, match="wind so far is"):
        hedger.trade(settlements, "2027-03-19", spot=spot.assign(wind=5 * spot.wind))


def test_the_fair_price_has_only_the_noise_that_a_hedge_leaves():
    """Baseload is hedged exactly, so 20 paths give its value."""
    hedger = fg.Hedger(market(), fg.PPA(HOURS, 2.0, 70, commodity="power"), [HELD], DAYS, side="long")
    figures = hedger.evaluate(hedger.datamodule(batch_size=20, test_steps=1)).figures
    assert figures["fair_price"] == pytest.approx(-2 * 167 * (80 - 70), rel=1e-3)
    settlements, spot = history()
    assert fg.backtest(hedger, settlements, spot=spot).table["mean"]["static hedge"] == pytest.approx(0, abs=3)


def test_a_book_of_a_ppa_a_battery_and_an_option_is_settled_as_its_parts_are():
    ppa = fg.PPA(HOURS, "wind", floor=20, discount=0.05, index="month")
    battery = fg.Battery(HOURS, 2, 4, 0.9, commodity="power")
    put = fg.European(80.0, "2027-03-19", "put", underlying=WEEK)
    hedger = fg.Hedger(market(), fg.Book([ppa, battery, put], [1, 3, 100]), [HELD], DAYS, side="long")
    settlements, spot = history()
    table = fg.backtest(hedger, settlements, spot=spot).table
    parts = fg.dispatch(ppa, spot).value + 3 * fg.dispatch(battery, spot).value + 100 * (80 - 75)
    assert table["cash"]["no hedge"] == pytest.approx(parts.item(), rel=1e-5)
    assert "expected volume" not in table.index


def test_a_future_that_is_delivered_needs_no_more_quotes():
    monday = fg.Future("2027-03-22", "2027-03-23", commodity="power")
    hedger = fg.Hedger(market(), fg.PPA(HOURS, 1.0, 70, commodity="power"), [monday, WEEK], ["2027-03-24"], side="long")
    trades = hedger.trade({"Wk12-2027": 80.0}, "2027-03-24", [-5, 0])
    assert trades["target"].tolist() == pytest.approx([-5, -167], rel=1e-3)


def test_a_plant_under_its_policy_sells_power():
    plant = fg.PowerPlant(fg.Schedule.of("Wk12-2027"), 2.0, 5, 10, fuel=20.0, commodity="power")
    hedger = fg.Hedger(market(), plant, [HELD], DAYS, side="long", exercise=fg.ExercisePolicy(market(), plant, width=4))
    found = deviations(hedger, 500)
    assert found["static hedge"] < 0.3 * found["no hedge"]
    assert -1670 <= hedger(hedger.datamodule(batch_size=2).batch("test", 0))[0, 0].item() < -1400
    with pytest.raises(ValueError, match="needs exercise="):
        fg.Hedger(market(), plant, [HELD])


def test_a_sample_of_hours_prices_a_future_before_and_during_its_delivery():
    dynamics = model_of("stack").prepare()
    future = fg.Future("Feb-27", commodity=(dynamics.commodities or [None])[0])
    times = dynamics.grid(["2027-01-28", "2027-01-31", "2027-02-10", "2027-03-01"])
    sampled, exact = SampledFuture(dynamics, future, times), Observation(dynamics, future, times)
    sampler = dynamics.sampler(merge_grids([sampled.read_at, exact.read_at]))
    states = sampler.draw(Uniforms(0, 0), range(200), None, torch.float64, "auto")
    prices = exact(states, sampler.grid)
    errors = sampled(states, sampler.grid) - prices
    assert errors[:, [0, -1]].abs().max() < 1e-4
    assert (errors[:, 1:3].square().mean(0).sqrt() < 0.02 * prices[:, 1:3].std(0)).all()
