"""Policies see what a holder sees, and take every asset."""

import json
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchfgmc as fg

from exercise.assets import ASSETS, AUCTION, GAS, STORAGE, battery, scrambled
from learn.trainings import trainer
from release import released_cases


@cache
def wild(name, **options):
    policy = scrambled(fg.ExercisePolicy(*ASSETS[name][:2], width=8, **options))
    return policy, policy.datamodule(batch_size=64, test_steps=1).batch("test", 0)


@pytest.mark.parametrize("name", ASSETS)
def test_any_weights_keep_the_terms(name):
    policy, paths = wild(name)
    volumes = policy(paths)
    ASSETS[name][2](volumes)
    assert volumes.std(0).max() > 0.1


@pytest.mark.parametrize("name", ASSETS)
def test_a_decision_depends_on_its_own_paths_prices_so_far_and_on_nothing_else(name):
    policy, paths = wild(name)
    volumes = policy(paths)
    assert torch.equal(policy(paths._replace(factors=None)), volumes)
    first = 24 if "battery " in name else 2
    settled = 24 + 23 if name == "battery that bids" else first
    spot, forwards = paths.spot.clone(), paths.forwards.clone()
    spot[:32, first:] = spot[32:, first:]
    forwards[:32, first:] *= 1.1
    changed = policy(paths._replace(spot=spot, forwards=forwards))
    assert torch.equal(changed[32:], volumes[32:])
    assert torch.equal(changed[:, :settled], volumes[:, :settled])
    assert not torch.equal(changed, volumes)


def test_with_the_factors_one_path_still_leaves_the_others_alone():
    policy, paths = wild("storage", sees_factors=True)
    volumes = policy(paths)
    assert not torch.equal(policy(paths._replace(factors=None)), volumes)
    spot = paths.spot.clone()
    spot[0, 5:] *= 1.01
    changed = policy(paths._replace(spot=spot))
    assert torch.equal(changed[1:], volumes[1:]) and torch.equal(changed[0, :5], volumes[0, :5])


def test_with_the_factors_it_gives_the_released_numbers_and_old_checkpoints_see_them():
    storage = fg.Storage(released_cases.FIXINGS, 2, 1, 1)
    policy = fg.ExercisePolicy(released_cases.two_factors(), storage, width=4, sees_factors=True)
    batch = released_cases.with_known_weights(policy).datamodule(batch_size=2, seed=1).batch("test", 0)
    volumes, loss, _ = json.loads(released_cases.RECORD.read_text(encoding="utf-8"))["networks"][0][-1]
    assert policy(batch).flatten().tolist() == pytest.approx(torch.tensor(volumes).flatten().tolist(), abs=1e-5)
    assert policy.loss(batch).item() == pytest.approx(loss, rel=1e-5)
    assert fg.ExercisePolicy.load_from_checkpoint(
        Path(__file__).parents[1] / "data/exercise_policy_v1.ckpt"
    ).sees_factors


def test_a_forward_shows_the_slow_factor_and_only_then_is_the_optimum_a_rival(tmp_path):
    swing = fg.Swing(20.0, [0.01, 0.02, 0.03], max_rights=1)
    figures = {}
    for name, instruments in ("spot", []), ("forward", [fg.Forward(0.2)]):
        policy = fg.ExercisePolicy(GAS, swing, width=4, instruments=instruments)
        figures[name] = policy.evaluate(policy.datamodule(batch_size=16, test_steps=1)).figures
    assert figures["spot"]["upper_bound"] == figures["forward"]["optimum"]
    assert not {"optimum", "shortfall"} & set(figures["spot"])
    run = trainer(max_epochs=1)
    run.fit(policy, policy.datamodule(batch_size=16, steps_per_epoch=2))
    run.save_checkpoint(tmp_path / "policy.ckpt")
    restored = fg.ExercisePolicy.load_from_checkpoint(tmp_path / "policy.ckpt")
    paths = restored.datamodule(batch_size=16, test_steps=1).batch("test", 0)
    assert not restored.sees_factors and torch.equal(restored(paths), policy(paths))
    with pytest.raises(ValueError, match=r"instruments=policy\.quoted"):
        policy(paths._replace(forwards=None))


def test_the_cash_is_that_of_the_contracts_words():
    policy, paths = wild("plant")
    made = policy(paths)
    power, gas = paths.spot.unbind(-1)
    starts = (made > 0).double().diff(dim=1, prepend=torch.ones(len(made), 1)).relu()
    owed = made * (power - 2.5 * gas) - starts * (50 + 2 * gas)
    torch.testing.assert_close(policy.cash(paths), owed @ torch.exp(-0.05 * policy.times))

    policy, paths = wild("indexed swing")
    strike = torch.cat([torch.full((64, 5), 20.0), paths.forwards[:, 5].expand(-1, 6)], 1)
    torch.testing.assert_close(
        policy.cash(paths), (policy(paths) * (paths.spot - strike)) @ torch.exp(-0.05 * policy.times)
    )


def test_with_foresight_it_is_the_dispatch():
    policy = fg.ExercisePolicy(AUCTION.with_parameters({"rate": 0.0}), battery("day"))
    paths = policy.datamodule(batch_size=16, test_steps=1).batch("test", 0)
    plan = fg.dispatch(battery("day"), paths.spot, calendar=AUCTION.timeline.calendar)
    torch.testing.assert_close(policy.flows(paths).cash, plan.cash)
    figures = policy.evaluate(paths).figures
    assert figures["value"] == pytest.approx(figures["hindsight"])


def test_a_bid_for_any_date_is_the_dispatch_of_a_shape_that_repeats():
    policy = fg.ExercisePolicy(AUCTION, battery("bid"))
    day = 50 + 30 * torch.randn(5, 24, generator=torch.Generator().manual_seed(0))
    volumes = policy.bid(day[:, None].expand(-1, 9, -1), "2031-07-04")
    one_day = fg.Battery([hour / 8760 for hour in range(24)], 1, 2, 0.9, 0.8, 1.3, 0.5, wear_cost=1.0)
    torch.testing.assert_close(volumes, fg.dispatch(one_day, day).volume)


def test_a_bidder_takes_windows_of_any_dates():
    policy, _ = wild("battery that bids")
    hours = pd.date_range("2024-05-01", periods=40 * 24, freq="h", tz="Europe/Berlin")
    history = pd.Series(50 + 30 * torch.randn(len(hours), generator=torch.Generator().manual_seed(0)).numpy(), hours)
    data = fg.WindowDataModule(history=history, context="3D", horizon="2D", align="day", split=(0.4, 0.3, 0.3))
    windows = data.windows(history)
    days = torch.cat([windows.context, windows.target], 1).unflatten(1, (5, 24))
    first = policy.bid(days[:, :3], pd.to_datetime(windows.start.numpy(), unit="s"))
    volumes = policy(windows)
    torch.testing.assert_close(volumes[:, :24], first)
    sold = 0.8 * (-volumes).relu()
    torch.testing.assert_close(policy.cash(windows), ((sold - volumes.relu() / 0.9) * windows.target - sold).sum(1))
    figures = policy.evaluate(data).figures
    assert figures["value"] < figures["hindsight"]


@pytest.mark.parametrize("name", ["monthly swing", "battery", "battery that bids", "plant"])
def test_the_training_loss_leads_to_more_cash(name):
    policy = scrambled(fg.ExercisePolicy(*ASSETS[name][:2], width=8), 0.3).requires_grad_()
    paths = wild(name)[1]
    before = policy.cash(paths).mean()
    optimiser = torch.optim.Adam(policy.parameters(), 0.02)
    for _ in range(10):
        optimiser.zero_grad()
        policy.loss(paths).backward()
        optimiser.step()
    assert policy.cash(paths).mean() > before + 0.02 * before.abs()


def test_bad_input_is_named():
    policy, paths = wild("storage")
    with pytest.raises(ValueError, match="0 or less under a model in the log form"):
        policy(paths._replace(spot=-paths.spot))
    with pytest.raises(ValueError, match="Forwards or Futures"):
        fg.ExercisePolicy(GAS, STORAGE, instruments=[fg.Spot()])
    with pytest.raises(ValueError, match="foresight='bid'"):
        policy.bid(torch.ones(1, 2, 24), "2027-01-01")
