import math

import pytest
import torch
from scipy import stats

import torchfgmc as fg
from torchfgmc.learn.hedging.objectives import risk_measure

from learn.trainings import MARKET, hedger, trainer
from references import tensor

DAYS = fg.Schedule(end=30 / 365, every="day")


def results(module, n_paths):
    figures = module.evaluate(module.datamodule(batch_size=5000, test_steps=n_paths // 5000)).figures
    return figures, {row["strategy"]: row for row in figures["strategies"]}


def test_the_reference_case():
    module = hedger(contract=fg.European(20.0, 30 / 365), instruments=[fg.Forward(30 / 365)], times=DAYS, width=16)
    trainer(max_epochs=1).fit(module, module.datamodule(batch_size=512, steps_per_epoch=200))
    figures, rows = results(module, 100_000)
    assert figures["fair_price"] == pytest.approx(1.43513, abs=1e-5)
    for name, truth in ("no hedge", 2.655), ("Black's delta", 0.8647):
        assert abs(rows[name]["pnl_std"] - truth) < 4 * rows[name]["pnl_std_stderr"]
    learnt = rows["learnt"]
    assert 0.8112 - 4 * learnt["pnl_std_stderr"] < learnt["pnl_std"] < rows["Black's delta"]["pnl_std"] - 0.02
    assert abs(learnt["pnl_mean"]) < 4 * learnt["pnl_std"] / 100_000**0.5


def test_the_models_delta_is_the_fourier_delta():
    module = hedger()
    batch = module.datamodule(batch_size=3).batch("test", 0)
    deltas = module.judged().strategies(module._scenario(batch))["model's delta"][:, 1, 0]
    for forward, delta in zip(MARKET.forward([0.03], 0.1, batch.factors[:, 1:2])[:, 0], deltas, strict=True):
        exact = fg.greeks(fg.European(20.0, 0.07), fg.SpotModel(MARKET.process, forward)).delta.value
        assert abs(delta - exact) < 4 * 0.5 / 2**8  # the pilot has 2^16 paths


@pytest.mark.parametrize("policy", ["memoryless", "feedforward", "recurrent", "band"])
@pytest.mark.parametrize(
    "contract",
    [fg.Asian(20.0, [0.03, 0.06, 0.1], "put", past_fixings=[21]), fg.Barrier(19, 25, [0.03, 0.06, 0.1], "up")],
)
def test_no_policy_sees_the_future_or_breaks_its_limit(policy, contract):
    instruments = [fg.Forward(0.1), fg.Future(0.03, 0.09, steps=2)]
    module = hedger(contract=contract, instruments=instruments, policy=policy, cost=0.01, position_limit=[0.4, 0.6])
    for weight in module.parameters():
        torch.nn.init.normal_(weight, std=0.3)
    batch = module.datamodule(batch_size=200).batch("test", 0)
    changed = batch._replace(factors=batch.factors + 0.3 * (batch.times > 0.04)[:, None])
    before, after = module(batch), module(changed)
    assert torch.equal(before[:, :2], after[:, :2])
    assert not torch.equal(before[:, 2], after[:, 2])
    assert (before.abs() <= torch.tensor([0.4, 0.6])).all()
    module.loss(batch).backward()
    assert all(weight.grad.isfinite().all() for weight in module.parameters())


def test_a_replicable_payoff_leaves_only_its_cost():
    # A call that is sure to be exercised is the future on its fixings.
    terms = {"contract": fg.Asian(1e-3, [0.05, 0.1]), "instruments": [fg.Future(0.05, 0.15, steps=2)], "cost": 0.01}
    row = results(hedger(**terms), 5000)[1]["Black's delta"]
    assert row["pnl_std"] < 1e-4
    assert row["pnl_mean"] == pytest.approx(-0.2, abs=0.02)


def test_two_commodities_and_a_users_network():
    factors = [fg.GaussianOU(4, 0.5), fg.GaussianOU(1, 0.3)]
    market = fg.MultiCommodityModel(factors, {"power": 20.0, "gas": 10.0}, [[1, 0], [0, 1]], 0.5, rate=0.05)
    forwards, network = [fg.Forward(0.1, "power"), fg.Forward(0.1, "gas")], torch.nn.LazyLinear(2)
    module = fg.Hedger(market, fg.SparkSpread(0.0, 0.1, 2.0), forwards, fg.Schedule(0.1, 10), network=network)
    rows = results(module, 5000)[1]
    assert module.policy.network is network
    assert rows["Black's delta"]["pnl_std"] < 0.3 * rows["no hedge"]["pnl_std"]


def test_objectives_on_a_normal_sample_and_under_a_spike():
    losses = tensor(stats.norm.ppf((torch.arange(10**5).numpy() + 0.5) / 10**5).tolist())
    shortfall = stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    for name, truth in {
        "variance": 1,
        "expected_shortfall": shortfall,
        "entropic": 0.25,
        "soft_entropic": 0.25,
    }.items():
        assert risk_measure(name, 0.95, 0.5)(losses).item() == pytest.approx(truth, abs=1e-3)
    spiked = torch.cat([losses, tensor([1e4])])
    assert math.isfinite(risk_measure("entropic", 0.95, 0.5)(spiked.float()))
    assert risk_measure("soft_entropic", 0.95, 0.5)(spiked) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": [fg.Spot()]}, "spot cannot be held"),
        ({"contract": fg.European([1, 2], 0.1)}, "one strike"),
        ({"times": [0.2]}, "expiry"),
        ({"cost": [0.1, 0.1]}, "cost"),
        ({"policy": "deep"}, "policy"),
        ({"objective": "cvar"}, "objective"),
        ({"network": torch.nn.Linear(99, 1)}, "network must take"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        hedger(**options)
