"""What our LightningModules share: self-contained checkpoints, a stop on non-finite numbers, and a final report."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite
from torchfgmc.io.spec import to_spec
from torchfgmc.learn.data import SimulatedDataModule

CHECKPOINT_VERSION = 1


class NonFiniteLoss(ValueError):
    """Training met a NaN or an infinity, and stopped before it reached the weights."""


class Evaluation(NamedTuple):
    """Held-out results: ``figures`` as plain data, and ``plot(path)``, which writes an image."""

    figures: dict[str, Any]
    plot: Callable[[str | Path], None]


class TrainedModule(LightningModule, ABC):
    """Adam under a cosine schedule. ``arguments`` are those that rebuild the module from a checkpoint."""

    _likely_cause = "Lower learning_rate."

    def __init__(self, learning_rate: float, arguments: dict[str, Any]) -> None:
        super().__init__()
        self.learning_rate = as_finite("learning_rate", learning_rate, constraints.positive).item()
        self._arguments = to_spec(arguments | {"learning_rate": learning_rate})

    @abstractmethod
    def datamodule(self) -> SimulatedDataModule:
        """The data that this module trains on. Each module takes keywords for its sizes, seed and workers."""

    @abstractmethod
    def loss(self, batch: Any) -> Tensor:
        """The number to minimise."""

    @abstractmethod
    def evaluate(self, datamodule: Any) -> Evaluation:
        """Results on the test split."""

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self.loss(batch)
        self._stop_unless(loss.isfinite(), "loss")
        self.log("train_loss", loss, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self.log("val_loss", self.loss(batch), prog_bar=True, batch_size=1, sync_dist=True)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.log("test_loss", self.loss(batch), batch_size=1, sync_dist=True)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        sums = [weight.grad.sum() for weight in self.parameters() if weight.grad is not None]
        self._stop_unless(torch.stack(sums).isfinite().all(), "gradient")

    def _stop_unless(self, is_finite: Tensor, what: str) -> None:
        # Every rank stops, or the others would wait for this one for ever.
        if not self.trainer.strategy.reduce_boolean_decision(bool(is_finite)):
            raise NonFiniteLoss(
                f"The {what} is not finite at step {self.global_step}, so training stopped, and no checkpoint was "
                f"changed. {self._likely_cause}"
            )

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.learning_rate, betas=(0.9, 0.99))
        total = self.trainer.estimated_stepping_batches

        def share(step: int) -> float:
            return 0.505 + 0.495 * math.cos(math.pi * min(step / total, 1)) if total > 0 else 1.0

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchfgmc"] = {"version": CHECKPOINT_VERSION, "module": type(self).__name__}
        checkpoint["hyper_parameters"] = self._arguments
        checkpoint.pop("hparams_name", None)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get("torchfgmc", {}).get("version")
        if version != CHECKPOINT_VERSION:
            raise ValueError(
                f"The checkpoint has format version {version}, and this release reads {CHECKPOINT_VERSION}. "
                "Upgrade torchfgmc, or check that the file is one of its checkpoints."
            )


def perceptron(n_inputs: int, n_outputs: int, width: int, depth: int) -> torch.nn.Sequential:
    """A smooth float32 network that starts at 0, so that training starts from whatever it corrects."""
    layers: list[torch.nn.Module] = []
    for size in [n_inputs] + [width] * (depth - 1):
        layers += [torch.nn.Linear(size, width, dtype=torch.float32), torch.nn.SiLU()]
    last = torch.nn.Linear(width, n_outputs, dtype=torch.float32)
    torch.nn.init.zeros_(last.weight)
    torch.nn.init.zeros_(last.bias)
    return torch.nn.Sequential(*layers, last)
