"""The Lightning modules on every kind of model. They trade its last series, which no index of 0 can get right."""

import numpy as np
import pandas as pd
import pytest
import torch
from common.kinds import KINDS, TIMES, TODAY, by_series, curve_of, model_of, names_of, reference, volatility_of

import torchfgmc as fg

from learn.trainings import trainer
from references import assert_mean, assert_within_errors

END = "2027-02-01"
DAYS = ["2027-01-29", "2027-01-30", "2027-01-31"]


@pytest.fixture(autouse=True)
def small_pilots(monkeypatch):
    monkeypatch.setattr("torchfgmc.learn.hedging.hedger._PILOT_VALUES", 2**13)
    monkeypatch.setattr("torchfgmc.learn.hedging.backtest._RESAMPLES", 10)
    torch.manual_seed(0)


def restored(module, data, path):
    run = trainer(max_epochs=1, limit_val_batches=0)
    run.fit(module, data)
    run.save_checkpoint(path)
    return type(module).load_from_checkpoint(path)


def history_of(columns, levels):
    """Random walks, a column for each."""
    moves = 0.02 * np.random.default_rng(0).standard_normal((60, len(columns)))
    return pd.DataFrame(levels * np.exp(moves.cumsum(0)), pd.date_range("2025-01-01", periods=60), columns)


def test_a_hedge_with_the_forward_and_the_put_replicates_the_call(kind, model, tmp_path):
    """By parity. It needs the option's prices, the state and the checkpoint all to be right."""
    name = names_of(model)[-1]
    forward = fg.Forward(TIMES[-1], name)
    strike = curve_of(model, name, TIMES[-1]).item()
    expiry = f"{END} 00:00"
    call, put = (fg.European(strike, expiry, side, forward) for side in ("call", "put"))
    has_options = "fourier" not in KINDS[kind].refusals
    hedger = fg.Hedger(model, call, [forward, put][: 1 + has_options], DAYS, width=8, learning_rate=1e-5)
    data = hedger.datamodule(batch_size=256, steps_per_epoch=1, test_steps=4)
    paths = data.batch("test", 0)
    hedger = restored(hedger, fg.PriceDataModule(data.batch("train", 0), steps_per_epoch=1), tmp_path / "hedger.ckpt")
    problem = hedger.judged().problem
    scenario = hedger.judged().scenario(paths)
    assert hedger.loss(paths) < 0.1 * scenario.payoff.var()
    if has_options:
        parity = torch.stack([problem.discount[-1] / problem.discount[1:], torch.ones(4)], 1)
        losses = problem.losses(scenario, parity.expand(len(paths.spot), -1, -1), hedger.judged().costs)
        assert (losses - reference(call, model).value).abs().max() < 2e-3 * scenario.payoff.std()


def test_a_backtest_scales_each_commodity_by_its_own_price(model):
    """Forwards that are sold and bought back leave nothing, in the history's own prices."""
    names = names_of(model)
    forwards = [fg.Forward(TIMES[-1], name) for name in names]
    book = fg.Book([fg.European(1e-3, f"{END} 00:00", underlying=forward) for forward in forwards])
    hedger = fg.Hedger(model, book, forwards, DAYS, width=8)
    columns = [" ".join(filter(None, [name, "forward", TIMES[-1]])) for name in names]
    history = history_of(columns, np.array([300.0, 2.0])[: len(names)])
    with pytest.warns(UserWarning, match="taken for one contract"):
        starts = hedger.windows(history).paths.forwards[:, 0]
        result = fg.backtest(hedger, history)
    expected = torch.cat([curve_of(model, name, TIMES[-1]) for name in names])
    torch.testing.assert_close(starts, expected.expand_as(starts))
    first = result.trades[result.trades["date"] == result.trades["start"]]
    real = [history.loc[date, column] for date, column in zip(first["date"], first["instrument"], strict=True)]
    assert first["price"].tolist() == pytest.approx(real, rel=1e-5)
    assert result.table["std"]["learnt"] < 0.01 * result.table["std"]["no hedge"]


def test_a_policy_with_no_choice_earns_the_curve(model, tmp_path):
    name = names_of(model)[-1]
    swing = fg.Swing(10.0, TIMES, min_rights=len(TIMES), max_rights=len(TIMES), commodity=name)
    policy = fg.ExercisePolicy(model, swing, width=8)
    policy = restored(policy, policy.datamodule(batch_size=16, steps_per_epoch=1), tmp_path / "policy.ckpt")
    paths = policy.datamodule(batch_size=4000, test_steps=1).batch("test", 0)
    discount = model.prepare().discount(paths.times)
    torch.testing.assert_close(policy.cash(paths), (by_series(paths.spot)[..., -1] - 10) @ discount)
    assert_mean(policy.cash(paths), (curve_of(model, name, TIMES) - 10) @ discount)

    windows = fg.PriceDataModule.from_history(history_of(["spot"], 500.0)["spot"], policy).paths["train"]
    torch.testing.assert_close(
        by_series(windows.spot)[:, 0, -1], curve_of(model, name, [0.0]).expand(len(windows.spot))
    )
    assert policy.cash(windows).isfinite().all()


def test_a_surrogates_labels_are_prices(model):
    name = names_of(model)[-1]
    parameter = volatility_of(model)
    value = model.named_parameters()[parameter].item()
    curve = model.curve_parameters()[-1].removesuffix(".prices")
    strike = curve_of(model, name, TIMES[-1]).item()
    call = fg.European(strike, TIMES[-1], underlying=fg.Spot(name))
    ranges = {parameter: [value / 2, value], curve: [0.97 * strike, 1.03 * strike]}
    surrogate = fg.ContractSurrogate(model, call, ranges, width=8, depth=1)
    labels = surrogate.datamodule(n_models=1, n_paths=4096).pool("train")
    point = labels.points[0, 0].clone().requires_grad_()
    exact = reference(call, surrogate.box.ranges.model_at(point)).value
    # The payoff's deviation is under twice its mean, and Sobol points do no worse than random ones.
    assert_within_errors(labels.prices[0, 0], exact, 2 * exact / 4096**0.5)
    torch.testing.assert_close(labels.gradients[0], torch.autograd.grad(exact, point)[0], rtol=0.1, atol=0)


def test_a_network_on_one_series_is_the_one_that_it_has_alone():
    joint = model_of("joint regimes")
    shapes = []
    for model, name in (joint, "gas"), (joint.models["gas"], None):
        asian = fg.Asian(30.0, TIMES, underlying=fg.Spot(name))
        hedger = fg.Hedger(model, asian, [fg.Forward(TIMES[-1], name)])
        policy = fg.ExercisePolicy(model, fg.Swing(30.0, TIMES, max_rights=2, commodity=name))
        shapes.append([[weight.shape for weight in module.parameters()] for module in (hedger, policy)])
        trade = hedger.trade({name or "spot": 30.0, hedger.quoted[0]: 33.0}, TODAY)
        assert 0.1 < trade["target"].item() < 1
    assert shapes[0] == shapes[1]


def test_ranges_take_a_joint_models_names():
    model = model_of("joint heavy tails")
    ranges = {"correlation": [-0.9, 0.9], "power.forward_curve": [-10, 10], "gas.forward_curve": [300, 310]}
    data = fg.PathDataModule(model, TIMES[-1:], 4000, test_steps=1, ranges=ranges, n_models=2, parameters=True)
    paths = data.batch("test", 0)
    for first in 0, 1:
        spot = paths.spot[first::2, 0]
        correlation, power, gas = paths.factors[first, 0]
        shape = curve_of(model, "gas", TIMES[-1]).item()
        mean = model.curves[0].prices.mean()
        assert_mean(spot, torch.stack([gas * shape / mean, power + shape - mean]))
        assert np.corrcoef(spot.T)[0, 1] * correlation > 0


def test_a_hedge_that_could_foresee_a_daily_step_warns():
    spread = fg.Spread(0.0, TIMES[0], fg.Spot("power"), fg.Spot("gas"))
    with pytest.warns(RuntimeWarning, match="foretells the daily model's next step"):
        fg.Hedger(model_of("marked"), spread, [fg.Forward(TIMES[0], "power")], ["2027-01-28 18:00"])


def test_a_quiet_commodity_is_hedged_beside_a_loud_one():
    loud = fg.SpotModel(fg.GaussianOU(1, 500), 1000.0, form="additive")
    model = fg.JointModel({"loud": loud, "quiet": fg.SpotModel(fg.GaussianOU(1, 0.3), 2.0)}, 0.3)
    forwards = [fg.Forward(0.1, name) for name in model.commodities]
    hedger = fg.Hedger(model, fg.European(0.1, 0.1, underlying=forwards[1]), forwards, [0.05])
    positions = hedger(hedger.datamodule(batch_size=4, test_steps=1).batch("test", 0))
    torch.testing.assert_close(positions, torch.tensor([0.0, 1.0]).expand_as(positions), rtol=0, atol=1e-3)
