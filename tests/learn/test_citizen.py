"""What users of torch and Lightning expect to work."""

import copy
import os
import pickle

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch.utils.flop_counter import FlopCounterMode

import torchfgmc as fg

from learn.trainings import MARKET, hedger, small_data, trainer
from references import tensor


def test_a_checkpoint_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"state_dict": Trap()}, tmp_path / "trap.ckpt")
    with pytest.raises(ValueError, match="weights_only=False"):
        fg.Hedger.load_from_checkpoint(tmp_path / "trap.ckpt")
    assert not (tmp_path / "ran").exists()


def test_a_run_with_dropout_resumes_to_the_same_weights(tmp_path):
    def noisy():
        torch.manual_seed(0)
        return hedger(network=torch.nn.Sequential(torch.nn.Dropout(0.5), torch.nn.Linear(6, 1)))

    whole, resumed = noisy(), noisy()
    saves = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer(callbacks=[saves], enable_checkpointing=True).fit(whole, small_data(whole))
    torch.manual_seed(1)
    trainer().fit(resumed, small_data(resumed), ckpt_path=tmp_path / "epoch=0.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_tuners_results_reach_the_checkpoint(tmp_path):
    module, run = hedger(cost=0.01), trainer(default_root_dir=tmp_path, max_epochs=6)
    data = small_data(module)
    Tuner(run).scale_batch_size(module, datamodule=data, max_trials=2)
    Tuner(run).lr_find(module, datamodule=data, num_training=20, early_stop_threshold=None)
    run.fit(module, data)
    run.save_checkpoint(tmp_path / "h.ckpt")
    assert data.batch_size < 64 and module.hparams["cost"] == 0.01
    assert fg.Hedger.load_from_checkpoint(tmp_path / "h.ckpt").learning_rate == module.learning_rate != 5e-3


def test_overfitting_prediction_and_persistent_workers():
    module = hedger()
    trainer(overfit_batches=2).fit(module, small_data(module))
    data = module.datamodule(batch_size=8, steps_per_epoch=2, test_steps=2, num_workers=1, persistent_workers=True)
    trainer().fit(module, data)
    torch.testing.assert_close(trainer().predict(module, data)[1], module(data.batch("test", 1)))


def test_precisions_and_compilation():
    module = hedger()
    with pytest.raises(ValueError, match="bf16-mixed"):
        trainer(precision="bf16-true").fit(module, small_data(module))
    module = hedger()
    for run, trained in (trainer(precision="bf16-mixed"), module), (trainer(), torch.compile(module, backend="eager")):
        run.fit(trained, small_data(module))
        assert 0.5 < run.callback_metrics["val_loss"] < 10


def test_lightning_counts_paths_and_not_dates():
    class Own(lightning.LightningModule):
        def validation_step(self, batch):
            self.log("paths", float(len(batch.spot)))

    paths = MARKET.simulate_market([0.1, 0.2], 5, seed=0)
    data = fg.PriceDataModule(dict.fromkeys(["train", "val", "test"], paths), batch_size=3)
    assert trainer(limit_val_batches=2).validate(Own(), data, verbose=False)[0]["paths"] == pytest.approx(13 / 5)


def test_a_module_finds_the_parameters_in_a_model():
    def holder(sigma):
        module = torch.nn.Module()
        process = fg.GaussianOU(torch.nn.Parameter(tensor(2.0)), torch.nn.Parameter(tensor(sigma)))
        module.market = fg.SpotModel([process, fg.GaussianOU(9, 1)], 30.0)
        return module

    one, other = holder(0.5), holder(0.9)
    assert list(one.state_dict()) == ["market.factor0.b", "market.factor0.law.sigma"]
    other.load_state_dict(one.state_dict())
    assert other.market.factors[0].sigma == 0.5
    fg.price(fg.European(30.0, 1.0), one.market).value.backward()
    assert all(weight.grad != 0 for weight in one.parameters()) and len(list(one.market.parameters())) == 2
    for twin in copy.deepcopy(one), pickle.loads(pickle.dumps(one)):
        assert twin.float().market.factors[0].b.dtype == torch.float32 != one.market.factors[0].b.dtype


def test_tables_are_built_under_a_dispatch_mode():
    process = fg.OUNTS(3.21, 0.5, 0.1, 0.4)
    with FlopCounterMode(display=False):
        counted = process.simulate([0.123], 5, seed=0, backend="torch")
    torch.testing.assert_close(counted, process.simulate([0.123], 5, seed=0, tolerance=1e-9))
