import math
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchfgmc as fg

from learn import trainings
from learn.trainings import hedger, small_data, trainer

DATA = Path(__file__).parent.parent / "data"


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    assert subprocess.run([sys.executable, trainings.__file__, "killed", tmp_path]).returncode == -signal.SIGKILL
    whole = hedger()
    trainer().fit(whole, small_data(whole))
    for name, workers in ("step=4", 0), ("step=6", 1), ("end-epoch=0", 1):
        resumed = hedger()
        trainer().fit(resumed, small_data(resumed, workers), ckpt_path=tmp_path / f"{name}.ckpt", weights_only=True)
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0, msg=name)


def test_two_ranks_train_together_on_different_paths(tmp_path):
    subprocess.run([sys.executable, trainings.__file__, "ddp", tmp_path], check=True, timeout=400)
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    assert len(torch.cat([first["seen"], second["seen"]]).unique(dim=0)) == 2 * 3 * 4 * 64
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["weights"]["policy.network.4.weight"].any()


def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(tmp_path):
    def payoff(spot):
        return spot[..., -1] * (math.nan if run.global_step >= 6 else 1)

    run = trainer(callbacks=[ModelCheckpoint(tmp_path, "last")], enable_checkpointing=True)
    contract = fg.CustomPayoff(payoff, [0.1])
    module = hedger(contract=contract)
    with pytest.raises(ValueError, match=r"loss is not finite at step 6.*payoff"):
        run.fit(module, small_data(module))
    kept = fg.Hedger.load_from_checkpoint(tmp_path / "last.ckpt", contract=contract)
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["global_step"] == 4
    assert all(weight.isfinite().all() for weight in kept.parameters())


def test_stored_checkpoints_load_alone_and_give_what_they_gave(tmp_path):
    expected = torch.load(DATA / "checkpoint_outputs_v1.pt", weights_only=True)
    hedge = fg.Hedger.load_from_checkpoint(DATA / "hedger_v1.ckpt", weights_only=True)
    torch.testing.assert_close(hedge(fg.MarketPaths(*expected["batch"])), expected["positions"], rtol=0, atol=1e-3)
    surrogate = fg.Surrogate.load_from_checkpoint(DATA / "surrogate_v1.ckpt", weights_only=True)
    torch.testing.assert_close(surrogate(expected["points"]), expected["calls"])

    newer = torch.load(DATA / "hedger_v1.ckpt", weights_only=True) | {"torchfgmc": {"version": 2}}
    torch.save(newer, tmp_path / "newer.ckpt")
    with pytest.raises(ValueError, match="version 2"):
        fg.Hedger.load_from_checkpoint(tmp_path / "newer.ckpt")
