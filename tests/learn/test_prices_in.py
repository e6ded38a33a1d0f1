"""Hedges on prices that are not the hedger's own model's."""

import json
import math

import numpy as np
import pandas as pd
import pytest
import torch

import torchfgmc as fg
from torchfgmc.cli import main

from learn.trainings import MARKET, hedger, trainer
from references import GAS, assert_mean

FEBRUARY = fg.Future("Feb-27")
DATED = fg.SpotModel([fg.GaussianOU(0.5, 0.4), GAS], 30.0, 0.03, valuation_date="2026-12-01")
CALL, DAYS = fg.European(30.0, "2027-01-26", underlying=FEBRUARY), fg.Schedule(end="2027-01-26", every="day")


def scrambled(module):
    torch.manual_seed(0)
    for weight in module.parameters():
        torch.nn.init.normal_(weight, std=0.2)
    return module


def prices_of(model, module, n_paths=500):
    paths = model.simulate_market(module.grid, n_paths, seed=1, instruments=module.quoted)
    return paths._replace(factors=paths.factors[..., :0])


def test_figures_follow_from_positions_and_prices_alone():
    module, other = scrambled(hedger(cost=0.01, bid_ask=0.1)), fg.SpotModel(fg.GaussianOU(3, 0.9), 24.0)
    paths = prices_of(other, module)
    held, forward = module(paths)[..., 0].detach().double(), paths.forwards[..., 0]
    trades = held.diff(prepend=0 * held[:, :1]).abs()
    losses = (paths.spot[:, -1] - 20).relu() + (trades * (0.01 * forward[:, :-1] + 0.05) - held * forward.diff()).sum(1)
    figures = module.evaluate(paths).figures
    assert [figures["pnl_std"], figures["indifference_price"]] == pytest.approx(
        [losses.std().item(), losses.mean().item()], rel=1e-4
    )
    on_factors = module.evaluate(fg.PathDataModule(other, module.grid, 500, test_steps=1, factors=True)).figures
    assert on_factors["fair_price"] == pytest.approx(fg.price(fg.European(20.0, 0.1), other).value.item())


def test_factors_are_inferred_from_past_prices_only():
    factors = [fg.GaussianOU(0.5, 0.4), fg.GaussianOU(8, 0.8), fg.GaussianOU(60, 1.5)]
    market = fg.SpotModel(factors, 20.0)
    module = scrambled(fg.Hedger(market, fg.European(20.0, 0.1), [fg.Forward(0.1)], fg.Schedule(0.1, 10)))
    whole = market.simulate_market(module.grid, 2000, seed=1, instruments=module.quoted)
    paths, later = prices_of(market, module, 2000), 1 + 0.1 * (whole.times > 0.055)
    errors = (module._scenario(paths).factors - whole.factors)[:, -2].std(0) / whole.factors[:, -2].std(0)
    assert (errors < 0.9).all() and errors.min() > 0.05
    before, after = (
        module(paths),
        module(paths._replace(spot=paths.spot * later, forwards=paths.forwards * later[:, None])),
    )
    assert torch.equal(before[:, :6], after[:, :6]) and not torch.equal(before[:, 6], after[:, 6])


def test_factors_alone_and_the_spot_alone_give_the_same_hedge():
    module = scrambled(hedger())
    whole = module.datamodule(batch_size=50).batch("test", 0)
    nothing, expected = whole.forwards[..., :0], module(whole)
    torch.testing.assert_close(module(fg.MarketPaths(whole.times, nothing, whole.factors, nothing)), expected)
    with pytest.warns(UserWarning, match="Nobody can trade"):
        torch.testing.assert_close(module((whole.times, whole.spot, None, None)), expected, atol=2e-3, rtol=0)
    with pytest.warns(UserWarning, match="not what this hedger's model makes"):
        module(fg.MarketPaths(whole.times, 1.2 * whole.spot, whole.factors, nothing))
    with pytest.raises(ValueError, match=r"hedger\.grid"):
        module(MARKET.simulate_market([0.0, 0.1], 5, instruments=module.quoted))


def test_an_options_price_along_paths_is_fouriers_and_it_helps():
    option = fg.European(22.0, 0.06)
    module = hedger(instruments=[fg.Forward(0.1), option])
    paths = module.datamodule(batch_size=20_000, dtype="float64").batch("test", 0)
    later = MARKET.with_curve(MARKET.forward([0.03], 0.06, paths.factors[:1, 1:2]).item())
    assert paths.forwards[0, 1, 1].item() == pytest.approx(
        fg.price(fg.European(22.0, 0.03), later).value.item(), abs=2e-4
    )
    assert_mean(paths.forwards[:, 1:, 1], fg.price(option, MARKET).value)
    assert (scrambled(hedger(instruments=[fg.Forward(0.1), option]))(paths)[:, -1, 1] == 0).all()
    modules = hedger(), hedger(instruments=[fg.Forward(0.1), fg.European(22.0, 0.1)])
    for one in modules:
        one.warm_start(one.datamodule())
    plain, helped = (one.loss(one.datamodule(batch_size=20_000).batch("test", 0)) for one in modules)
    assert helped < 0.5 * plain


def test_a_rolling_hedge_holds_one_contract_at_a_time_and_pays_to_close_it():
    futures = fg.Tradable.rolling([fg.Future(0.05, 0.1), fg.Future(0.1, 0.15)], [0.03, 0.1])
    module = scrambled(hedger(instruments=futures, bid_ask=0.2))
    paths = prices_of(MARKET, module)
    paths.forwards[:, paths.times > 0.031, 0] = paths.forwards[:, paths.times < 0.029, 1] = math.nan
    held = module(paths).detach()
    assert (held != 0).any(0).tolist() == [[True, False], [False, True], [False, True]]
    free = scrambled(hedger(instruments=futures))
    costs = module.evaluate(paths).figures["indifference_price"] - free.evaluate(paths).figures["indifference_price"]
    assert costs == pytest.approx(
        0.1 * held.diff(dim=1, prepend=0 * held[:, :1]).abs().sum((1, 2)).mean().item(), rel=1e-3
    )


def test_a_book_of_a_call_less_a_put_is_hedged_by_one_forward():
    book = fg.Book([fg.European(20.0, 0.1), fg.European(20.0, 0.1, "put")], [3, -3])
    module = hedger(contract=book, side="long")
    held = module(module.datamodule(batch_size=100).batch("test", 0))
    torch.testing.assert_close(held, torch.full_like(held, -3), atol=1e-3, rtol=0)


def test_a_swing_is_hedged_under_its_policy_and_stored_with_it(tmp_path):
    swing = fg.Swing(19.0, [0.03, 0.06, 0.1], min_rights=2, max_rights=2)
    policy = scrambled(fg.ExercisePolicy(MARKET, swing, width=4))
    module = hedger(
        contract=swing, instruments=[fg.Forward(time) for time in swing.times], exercise=policy, side="long"
    )
    run = trainer(max_epochs=1)
    run.fit(module, module.datamodule(steps_per_epoch=3))
    paths = prices_of(MARKET, module, 4000)
    figures = module.evaluate(paths).figures
    assert figures["fair_price"] == pytest.approx(-policy.cash(paths).mean().item(), rel=1e-4)
    assert figures["pnl_std"] < 0.5 * policy.cash(paths).std()
    run.save_checkpoint(tmp_path / "h.ckpt")
    assert fg.Hedger.load_from_checkpoint(tmp_path / "h.ckpt").evaluate(paths).figures["pnl_std"] == figures["pnl_std"]


def test_ranges_give_each_model_paths_of_its_own():
    model = fg.SpotModel(fg.GaussianOU(0, 1.0), 20.0)
    ranges = {"sigma": [0.2, 0.8], "forward_curve": [15, 25]}
    data = fg.PathDataModule(model, [1.0], 8000, factors=True, ranges=ranges, n_models=8, parameters=True)
    batch = data.batch("train", 1)
    state, sigma, level = batch.factors[:, 0].T
    torch.testing.assert_close(batch.spot[:, 0], level * torch.exp(state - sigma**2 / 2))
    assert len(sigma.unique()) == 8 and 0.2 <= sigma.min() < 0.3 and 0.6 < sigma.max() <= 0.8
    scores = (state / sigma).reshape(-1, 8)
    assert_mean(scores**2, 1.0)
    assert_mean(scores[:, 1:] * scores[:, :1], 0.0)


def test_a_fit_gives_ranges():
    fit = fg.calibrate(fg.sample_prices(), fg.GaussianOU)
    module = fg.Hedger(fit.model, fg.European(40.0, 0.1), [fg.Forward(0.1)], ranges=fit, sees_parameters=True)
    seen, (estimate, error) = module.datamodule().batch("test", 0).factors[:, 0, 1], fit.parameters.loc["b"]
    assert module.parameter_names == ["b", "sigma"] and (seen.max() - seen.min()).item() == pytest.approx(
        4 * error, rel=0.1
    )
    assert seen.min() < estimate < seen.max()


@pytest.mark.parametrize("policy", ["memoryless", "band", "feedforward"])
def test_trade_is_the_policys_position_in_contracts(policy):
    module = scrambled(fg.Hedger(DATED, CALL, [FEBRUARY], DAYS, policy=policy, width=4))
    paths = prices_of(DATED, module, 1)
    held = module(paths)[0, :, 0].tolist()
    quotes = pd.DataFrame({"Feb-27": paths.forwards[0, :, 0]}, pd.date_range("2026-12-01", "2027-01-26"))
    row = module.trade(quotes, "2026-12-21", 10 * held[19], volume=5000, lot=500).loc["Feb-27"]
    assert [row["target"], row["units"]] == pytest.approx(
        [10 * held[20], 5000 * (held[20] - held[19])], rel=1e-3, abs=1e-2
    )
    with pytest.warns(UserWarning, match="outside the"):
        module.trade({"Feb-27": 60.0}, "2026-12-21")
    with pytest.raises(ValueError, match=r"lacks \['Feb-27'\]"):
        module.trade({"Mar-27": 30.0}, "2026-12-21")


def test_an_asian_in_its_fixings_needs_the_past():
    with pytest.raises(ValueError, match="depends on past prices"):
        hedger(contract=fg.Asian(20.0, [0.03, 0.06, 0.1])).trade({"spot": 20.0, "forward 0.1": 20.0}, 0.06)


@pytest.mark.parametrize("policy", ["memoryless", "recurrent"])
def test_a_hedger_is_exported(policy):
    module = scrambled(hedger(policy=policy, contract=fg.Asian(20.0, [0.06, 0.1])))
    example, other = (tuple(prices_of(model, module, 4)) for model in (MARKET, MARKET.with_curve(23.0)))
    torch.testing.assert_close(torch.export.export(module, (example,)).module()(other), module(other))


@pytest.fixture(scope="module")
def history():
    dates, months = pd.bdate_range("2021", "2026-12-31"), pd.period_range("2021-03", "2027-01", freq="M").astype(str)
    market = fg.SpotModel(fg.GaussianOU(0.5, 0.4), 50.0, valuation_date="2021-01-01")
    paths = market.simulate_market(dates, 1, seed=0, instruments=[fg.Future(month) for month in months])
    return pd.DataFrame(paths.forwards[0].numpy(), dates, months)


def test_a_backtest_adds_up_from_its_trades(history, tmp_path):
    market = DATED.with_parameters({"rate": 0.0})
    result = fg.backtest(fg.Hedger(market, CALL, [FEBRUARY], DAYS, cost=0.001, bid_ask=0.02), history)
    start = result.pnl.index[5]
    trades = result.trades[result.trades["start"] == start]
    prices = history[trades["instrument"].iloc[0]]
    delivery = pd.Timestamp(prices.name)
    first, last = prices[start], prices.asof(delivery - pd.Timedelta(days=6))
    assert trades["price"].tolist() == pytest.approx(prices[trades["date"]].tolist(), rel=1e-5)
    gains = trades["trade"] @ (last - trades["price"]) - trades["trade"].abs() @ (0.001 * trades["price"] + 0.01)
    premium = fg.price(CALL, market).value.item() * first / 30
    assert result.pnl["learnt"][start] == pytest.approx(premium - max(last - first, 0) + gains, abs=1e-3)
    assert result.overlap == 2 and result.table["std_ratio_low"]["no hedge"] > 2


def test_overlapping_windows_do_not_narrow_the_intervals(history):
    module = fg.Hedger(DATED, CALL, [FEBRUARY], DAYS)
    few, many = (fg.backtest(module, history, every=days).table.loc["no hedge"] for days in (56, 2))
    assert many["mean_high"] - many["mean_low"] > 0.5 * (few["mean_high"] - few["mean_low"])


def test_windows_of_a_history_share_no_date_and_train(history):
    module = fg.Hedger(DATED, CALL, [FEBRUARY], DAYS, width=4)
    data = fg.PriceDataModule.from_history(history, module, ["2025-01-01", "2026-01-01"], steps_per_epoch=3)
    assert data.dates["train"][1] < pd.Timestamp("2025") <= data.dates["val"][0]
    assert data.dates["val"][1] < data.dates["test"][0] and np.allclose(data.paths["test"].forwards[:, 0], 30)
    run = trainer(max_epochs=1)
    run.fit(module, data)
    assert 1e-3 < run.callback_metrics["val_loss"] < 1


def test_an_exercise_policy_runs_on_windows_of_spot_prices():
    policy = fg.ExercisePolicy(MARKET, fg.Swing(20.0, fg.Schedule(end=14 / 365, every="day"), max_rights=3), width=4)
    data = fg.PriceDataModule.from_history(fg.sample_prices(), policy, steps_per_epoch=2)
    trainer(max_epochs=1).fit(policy, data)
    paths = data.paths["test"]
    assert policy.evaluate(data).figures["value"] == pytest.approx(
        (policy(paths) * (paths.spot[:, 1:] - 20)).sum(1).mean().item()
    )


def test_the_backtest_command(history, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    module, run = fg.Hedger(DATED, CALL, [FEBRUARY], DAYS, width=4), trainer(max_epochs=1)
    run.fit(module, module.datamodule(batch_size=16, steps_per_epoch=1))
    run.save_checkpoint("h.ckpt")
    history.round(3).to_csv("futures.csv", index_label="Date")
    assert main(["backtest", "h.ckpt", "--futures", "futures.csv", "--start", "2025", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["n_windows"] == pd.read_csv("trades.csv")["start"].nunique() > 20
    assert main(["backtest", "futures.csv", "--futures", "futures.csv"]) == 2 and (tmp_path / "trades.png").exists()


def test_a_hedgers_errors_allow_for_windows_that_overlap(history):
    module = fg.Hedger(DATED, CALL, [FEBRUARY], DAYS)
    data = fg.PriceDataModule.from_history(history, module, (0.1, 0.1, 0.8), every=5)
    windows, apart = (module.evaluate(one).figures["fair_price_stderr"] for one in (data, data.paths["test"]))
    assert data.overlap > 5 and windows == pytest.approx(apart * data.overlap**0.5)
