"""Small trainings. As a script it runs one in a process of its own: python trainings.py killed|ddp FOLDER."""

import os
import signal
import sys
from pathlib import Path

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import torchfgmc as fg

MARKET = fg.SpotModel(fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5), 20.0)


def hedger(**options):
    torch.manual_seed(0)
    terms = {"contract": fg.European(20.0, 0.1), "instruments": [fg.Forward(0.1)], "times": [0.03, 0.06], "width": 8}
    return fg.Hedger(MARKET, **terms | options)


def trainer(**options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False)
    return lightning.Trainer(**quiet | {"accelerator": "cpu", "max_epochs": 3, "limit_val_batches": 1} | options)


def small_data(module, workers=0):
    return module.datamodule(batch_size=64, steps_per_epoch=4, num_workers=workers)


class Watch(lightning.Callback):
    def __init__(self, die_at=None):
        self.seen, self.die_at = [], die_at

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.global_step == self.die_at:
            os.kill(os.getpid(), signal.SIGKILL)
        self.seen.append(batch.spot)


if __name__ == "__main__":
    mode, folder, module = sys.argv[1], Path(sys.argv[2]), hedger()
    if mode == "killed":
        saves = ModelCheckpoint(folder, "{step}", save_top_k=-1, every_n_train_steps=2)
        ends = ModelCheckpoint(folder, "end-{epoch}", save_top_k=-1)
        trainer(callbacks=[saves, ends, Watch(die_at=7)], enable_checkpointing=True).fit(module, small_data(module))
    else:
        os.environ |= {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        watch = Watch()
        ddp = trainer(devices=2, strategy="ddp", callbacks=[watch])
        ddp.fit(module, small_data(module, workers=1))
        torch.save(
            {"seen": torch.cat(watch.seen), "weights": module.state_dict()}, folder / f"rank{ddp.global_rank}.pt"
        )
        ddp.strategy.barrier()
