from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer, seed_everything

import torchfgmc as fg

MARKET = fg.SpotModel(fg.GaussianOU(20, 1.2), ([0.0, 0.2], [20.0, 22.0]), rate=0.05)
TIMES = [week / 52 for week in range(1, 9)]


def wild_volumes(contract):
    seed_everything(0)
    policy = fg.ExercisePolicy(MARKET, contract)
    for weight in policy.parameters():
        torch.nn.init.normal_(weight)
    return policy(policy.datamodule(batch_size=2000).batch("test", 0)).detach()


def within(x, low, high):
    return ((x > low - 1e-9) & (x < high + 1e-9)).all()


def test_any_weights_keep_the_terms():
    volumes = wild_volumes(fg.Swing(20.0, TIMES, min_daily=0.2, max_daily=1.3, min_total=4.1, max_total=6.7))
    assert within(volumes, 0.2, 1.3) and within(volumes.sum(1), 4.1, 6.7)
    volumes = wild_volumes(fg.Storage(TIMES, 3, {0: 1.5, 3: 0.3}, 0.7, start_inventory=1, end_inventory=2))
    inventory = 1 + volumes.cumsum(1)
    assert within(volumes, -0.7, 1.5 - 0.4 * (inventory - volumes))
    assert within(inventory, 0, 3) and within(inventory[:, -1], 2, 2)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "contract", [fg.Swing(21.0, TIMES, 3, 5, penalty=1.0), fg.Storage(TIMES, 3, 1, 1, 0.1, 0.1, end_value="spot")]
)
def test_training_nears_the_optimum_and_a_checkpoint_restores_it(contract, tmp_path):
    seed_everything(0)
    policy = fg.ExercisePolicy(MARKET, contract, learning_rate=0.03)
    data = policy.datamodule(batch_size=512, steps_per_epoch=400, val_steps=1, test_steps=300)
    trainer = Trainer(
        max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(policy, data)
    figures = policy.evaluate(data).figures
    assert -4 * figures["stderr"] < figures["shortfall"] < 0.01 * figures["optimum"] + 3 * figures["stderr"]
    trainer.save_checkpoint(tmp_path / "policy.ckpt")
    restored, batch = fg.ExercisePolicy.load_from_checkpoint(tmp_path / "policy.ckpt"), data.batch("test", 0)
    assert torch.equal(restored(batch), policy(batch))


def test_a_version_1_checkpoint_still_holds_a_trained_policy():
    policy = fg.ExercisePolicy.load_from_checkpoint(Path(__file__).parents[1] / "data" / "exercise_policy_v1.ckpt")
    with torch.no_grad():
        cash = policy.cash(policy.datamodule(batch_size=20_000).batch("test", 0))
    assert abs(cash.mean() - 42.133) < 4 * cash.std() / len(cash) ** 0.5
