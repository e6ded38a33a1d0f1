"""torchfgmc train: LightningCLI over our modules, ending with a held-out evaluation."""

import inspect
import json
import logging
import pickle
import struct
import sys
import warnings
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torchfgmc._common.checks import check_keys
from torchfgmc._common.files import atomic_path
from torchfgmc._common.parameters import as_device
from torchfgmc.cli.models import CURVE_HELP, build
from torchfgmc.cli.parsing import OVERRIDES, Parser, read_config, wants_help
from torchfgmc.cli.tables import show
from torchfgmc.io.spec import class_of
from torchfgmc.learn.base import TrainedModule, unreadable

_KEYS = {
    "model": "a Hedger, Surrogate, ContractSurrogate or ExercisePolicy, as class_path and init_args",
    "data": "the options of its datamodule(), such as batch_size, steps_per_epoch, seed and num_workers",
    "trainer": "the arguments of Lightning's Trainer; default_root_dir is where each run's folder goes",
    "curve": CURVE_HELP,
    "seed_everything": "the seed of the first weights",
    "resume": "go on from the last checkpoint under default_root_dir",
    "ckpt_path": "go on from this checkpoint",
    "device": "such as cuda or cuda:1, in place of the trainer's accelerator and devices",
    "json": "print JSON",
}
_TRAINER: dict[str, Any] = {
    "accelerator": "cpu",
    "max_epochs": 10,
    "default_root_dir": "runs",
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
}


class _AtomicCheckpoints(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as scratch:
            torch.save(checkpoint, scratch)

    def load_checkpoint(self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, "cpu", weights_only=True)
        except (pickle.UnpicklingError, EOFError, RuntimeError, LookupError, ValueError, struct.error):
            raise unreadable(path) from None
        if not isinstance(checkpoint, dict) or "torchfgmc" not in checkpoint:
            raise unreadable(path)
        return checkpoint


class _LightningParser(Parser, LightningArgumentParser):
    pass


def _module(make: Any, network: torch.nn.Module | None = None) -> TrainedModule:
    return _call(make, {} if network is None else {"network": network})


class _Command(LightningCLI):
    """LightningCLI builds the Trainer and any network. Our own blocks are built as in the other commands."""

    def __init__(self, model: dict[str, Any], config: dict[str, Any], curve: Any) -> None:
        arguments = model.get("init_args") or {}
        kind = class_of(model.get("class_path"))
        if not issubclass(kind, TrainedModule):
            raise ValueError(f"model must be {_KEYS['model']}, but is a {kind.__name__}. Use 'torchfgmc price' for it.")
        check_keys(kind.__name__, arguments, inspect.signature(kind).parameters)
        if curve is not None and not arguments.keys() & {"market", "model"}:
            raise ValueError(f"A {kind.__name__} has no market model to put a curve under. Leave out --curve.")
        ours = {key: build(key, value, curve) for key, value in arguments.items() if key != "network"}
        config = config | {"model": {"make": partial(kind, **ours), "network": arguments.get("network")}}
        super().__init__(_module, args=config, run=False, save_config_callback=None, auto_configure_optimizers=False)

    def init_parser(self, **kwargs: Any) -> LightningArgumentParser:
        return _LightningParser(**kwargs)

    def _add_instantiators(self) -> None:
        """Our modules store their own arguments in checkpoints."""


def run(argv: list[str]) -> None:
    if wants_help(argv):
        print(f"usage: torchfgmc train CONFIG [--KEY VALUE ...]\n\n{OVERRIDES}\n")
        print("\n".join(f"  --{key:<16} {text}" for key, text in _KEYS.items()))
        return
    config = read_config(argv)
    check_keys("The config", config, _KEYS)
    if not isinstance(config.get("model"), dict):
        raise ValueError(f"The config needs the key 'model': {_KEYS['model']}.")
    options = _TRAINER | (config.get("trainer") or {})
    if config.get("device"):
        device = as_device(config["device"])
        options["accelerator"] = device.type
        if ":" in config["device"] and device.type != "cpu":
            options["devices"] = [device.index]
    root = Path(str(options["default_root_dir"]))
    checkpoint = config.get("ckpt_path") or (_last_checkpoint(root) if config.get("resume") else None)
    if "logger" not in options:
        options["logger"] = _block(CSVLogger, save_dir=str(root), name="")
    options.setdefault("enable_progress_bar", sys.stderr.isatty())
    options.setdefault("plugins", _block(_AtomicCheckpoints))
    options["callbacks"] = options.get("callbacks") or []
    if options.get("enable_checkpointing", True) and "ModelCheckpoint" not in str(options["callbacks"]):
        options["callbacks"].append(_block(ModelCheckpoint, filename="last", enable_version_counter=False))
    if options.get("enable_progress_bar", True) and "ProgressBar" not in str(options["callbacks"]):
        options["callbacks"].append(_block(TQDMProgressBar, refresh_rate=10))

    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)  # its banners
    # Only the results go to standard output.
    with redirect_stdout(sys.stderr):
        warnings.filterwarnings(
            "ignore", ".*(does not have many workers|args parameter is intended|LeafSpec|dirpath has).*"
        )
        try:
            command = _Command(
                config["model"],
                {"trainer": options, "seed_everything": config.get("seed_everything", 0)},
                config.get("curve"),
            )
        except (MisconfigurationException, ImportError) as error:
            raise ValueError(f"trainer: {error}") from None
        module, trainer = command.model, command.trainer
        data = _call(module.datamodule, config.get("data") or {})
        trainer.fit(module, data, ckpt_path=checkpoint)
        folder = Path(trainer.log_dir or root)
        if not trainer.is_global_zero:
            return
        figures, plot = module.evaluate(data)
    with atomic_path(folder / "evaluation.json") as scratch:
        scratch.write_text(json.dumps(figures, indent=2), encoding="utf-8")
    plot(folder / "evaluation.png")
    saved = getattr(trainer.checkpoint_callback, "best_model_path", None) or checkpoint
    show(figures | {"checkpoint": saved, "plot": str(folder / "evaluation.png")}, bool(config.get("json")))


def _block(kind: type, **arguments: Any) -> dict[str, Any]:
    return {"class_path": f"{kind.__module__}.{kind.__name__}", "init_args": arguments}


def _call(function: Any, arguments: dict[str, Any]) -> Any:
    try:
        return function(**arguments)
    except TypeError as error:
        raise ValueError(f"The config does not fit: {error}.") from None


def _last_checkpoint(root: Path) -> str:
    found = list(root.glob("version_*/checkpoints/[!.]*.ckpt"))
    if not found:
        raise ValueError(
            f"There is no checkpoint under {root} to resume from. Leave out --resume, or give --ckpt_path."
        )
    return str(max(found, key=lambda path: path.stat().st_mtime))
