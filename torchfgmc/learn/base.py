"""What our LightningModules share: self-contained checkpoints, a stop on non-finite numbers, and a final report."""

import math
import pickle
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc.io.spec import to_spec
from torchfgmc.learn.data import NumberedDataModule
from torchfgmc.sampling.splitmix import output

CHECKPOINT_VERSION = 1
# Steps in a row that a GradScaler may skip. It halves its scale at each, which can mend a gradient but not a loss.
_MOST_SKIPS = {"loss": 3, "gradient": 64}


class NonFiniteLoss(ValueError):
    """Training met a NaN or an infinity, and stopped before it reached the weights."""


class Evaluation(NamedTuple):
    """Held-out results: ``figures`` as plain data, and ``plot(path)``, which writes an image."""

    figures: dict[str, Any]
    plot: Callable[[str | Path], None]


class TrainedModule(LightningModule, ABC):
    """Trains under a cosine schedule. ``arguments`` are those that rebuild the module from a checkpoint."""

    _likely_cause = "Lower learning_rate."

    def __init__(self, learning_rate: float, arguments: dict[str, Any]) -> None:
        super().__init__()
        self.learning_rate = as_finite("learning_rate", learning_rate, constraints.positive).item()
        self.hparams.update(to_spec(arguments | {"learning_rate": learning_rate}))
        self._noise_seed = torch.initial_seed() % 2**62
        self._skips = dict.fromkeys(_MOST_SKIPS, 0)

    @classmethod
    def load_from_checkpoint(
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = True,
        **arguments: Any,
    ) -> Self:
        """The module in a checkpoint, with any ``arguments`` changed.

        Only ``weights_only=False`` lets a file run code.
        """
        try:
            load = super().load_from_checkpoint
            return load(checkpoint_path, map_location, hparams_file, strict, weights_only is not False, **arguments)
        except (pickle.UnpicklingError, EOFError, RuntimeError, struct.error, IndexError) as error:
            if isinstance(error, RuntimeError) and "zip archive" not in str(error):
                raise
            raise unreadable(checkpoint_path) from error

    @abstractmethod
    def datamodule(self) -> NumberedDataModule:
        """The data that this module trains on. Each module takes keywords for its sizes, seed and workers."""

    @abstractmethod
    def loss(self, batch: Any) -> Tensor:
        """The number to minimise."""

    @abstractmethod
    def evaluate(self, datamodule: Any) -> Evaluation:
        """Results on the test split."""

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """In eval mode for a while."""
        was_training = self.training
        self.eval()
        try:
            yield
        finally:
            self.train(was_training)

    def setup(self, stage: str) -> None:
        if (precision := str(self.trainer.precision)) in ("bf16-true", "16-true"):
            raise ValueError(
                f"precision={precision!r} would round the prices to 3 digits, which is more than a day's move. Use "
                f"{precision.replace('true', 'mixed')!r}, or the default."
            )

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        with self._noise_of_step(batch_idx):
            loss = self.loss(batch)
        self._stop_unless(loss.isfinite(), "loss")
        self._log("train_loss", loss, batch, prog_bar=True)
        return loss

    def _noise_of_step(self, batch_idx: int) -> AbstractContextManager[None]:
        """Dropout then depends on the step alone, so that a resumed run draws what an unbroken one would."""
        if torch.compiler.is_compiling():
            return nullcontext()
        place = (
            self.global_step * self.trainer.accumulate_grad_batches + batch_idx % self.trainer.accumulate_grad_batches
        )
        return _seeded(output(output(self._noise_seed, self.global_rank), place), self.device)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._log("val_loss", self.loss(batch), batch, prog_bar=True, sync_dist=True)

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._log("test_loss", self.loss(batch), batch, sync_dist=True)

    @torch.compiler.disable
    def _log(self, name: str, loss: Tensor, batch: Any, prog_bar: bool = False, sync_dist: bool = False) -> None:
        self.log(name, loss, prog_bar=prog_bar, batch_size=len(batch[1]), sync_dist=sync_dist)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        sums = [weight.grad.sum() for weight in self.parameters() if weight.grad is not None]
        self._stop_unless(torch.stack(sums).isfinite().all(), "gradient")

    @torch.compiler.disable
    def _stop_unless(self, is_finite: Tensor, what: str) -> None:
        # Every rank stops, or the others would wait for this one for ever.
        is_sound = self.trainer.strategy.reduce_boolean_decision(bool(is_finite))
        self._skips[what] = 0 if is_sound else self._skips[what] + 1
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        if self._skips[what] > (_MOST_SKIPS[what] if scaler is not None and scaler.is_enabled() else 0):
            raise NonFiniteLoss(
                f"The {what} is not finite at step {self.global_step}, so training stopped, and no checkpoint was "
                f"changed. {self._likely_cause}"
            )

    def optimizer_for(self, weights: list[torch.nn.Parameter]) -> torch.optim.Optimizer:
        return torch.optim.Adam(weights, self.learning_rate, betas=(0.9, 0.99))

    def configure_optimizers(self) -> Any:
        optimizer = self.optimizer_for([weight for weight in self.parameters() if weight.requires_grad])
        total = self.trainer.estimated_stepping_batches

        def share(step: int) -> float:
            return 0.505 + 0.495 * math.cos(math.pi * min(step / total, 1)) if total > 0 else 1.0

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, share)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchfgmc"] = {
            "version": CHECKPOINT_VERSION,
            "module": type(self).__name__,
            "noise_seed": self._noise_seed,
        }
        checkpoint["hyper_parameters"] = to_spec(dict(self.hparams) | {"learning_rate": self.learning_rate})
        checkpoint.pop("hparams_name", None)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        version = checkpoint.get("torchfgmc", {}).get("version")
        if version != CHECKPOINT_VERSION:
            raise ValueError(
                f"The checkpoint has format version {version}, and this release reads {CHECKPOINT_VERSION}. "
                "Upgrade torchfgmc, or check that the file is one of its checkpoints."
            )
        self._noise_seed = checkpoint["torchfgmc"].get("noise_seed", self._noise_seed)


def unreadable(path: Any) -> ValueError:
    return ValueError(
        f"{path} is not a checkpoint of plain data: it is damaged, or another kind of file, or holds code. If it holds "
        "code that you trust, load it in Python with weights_only=False."
    )


@contextmanager
def _seeded(seed: int, device: torch.device) -> Iterator[None]:
    is_cuda = device.type == "cuda"
    generator = torch.cuda.default_generators[device.index or 0] if is_cuda else torch.default_generator
    state = generator.get_state()
    generator.manual_seed(seed)
    try:
        yield
    finally:
        generator.set_state(state)


def in_full_precision(kind: str) -> AbstractContextManager[Any]:
    """Half precision is for the network. It would round the prices, and overflow sums of money."""
    is_mixed = kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if is_mixed else nullcontext()


def keep(module: torch.nn.Module, **tensors: Tensor) -> None:
    """As buffers that follow the module to its device, in float32 if they are real, and are not stored."""
    for name, tensor in tensors.items():
        tensor = tensor.detach().cpu()
        module.register_buffer(name, tensor.float() if tensor.is_floating_point() else tensor, persistent=False)


def perceptron(
    n_inputs: int, n_outputs: int, width: int, depth: int, linear: type[torch.nn.Linear] = torch.nn.Linear
) -> torch.nn.Sequential:
    """A smooth float32 network that starts at 0, so that training starts from whatever it corrects."""
    check_memory(f"A network of width {width:,} and depth {depth}", 32.0 * width**2 * depth, CPU, "Lower them.")
    layers: list[torch.nn.Module] = []
    for size in [n_inputs] + [width] * (depth - 1):
        layers += [linear(size, width, dtype=torch.float32), torch.nn.SiLU()]
    last = linear(width, n_outputs, dtype=torch.float32)
    torch.nn.init.zeros_(last.weight)
    torch.nn.init.zeros_(last.bias)
    return torch.nn.Sequential(*layers, last)
