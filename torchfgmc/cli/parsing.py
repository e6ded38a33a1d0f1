"""Reading a config and its overrides, in jsonargparse's dialect."""

import re
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, Namespace

from torchfgmc._common.checks import check_keys
from torchfgmc.calendars import PaymentLag
from torchfgmc.cli.config import read_starters
from torchfgmc.cli.models import build
from torchfgmc.cli.overrides import MODEL_KEYS, override
from torchfgmc.contracts import Contract
from torchfgmc.io.model_file import MODEL_PARTS
from torchfgmc.io.yaml_text import parse_yaml, read_yaml
from torchfgmc.market import MonthlyIndex, Underlying
from torchfgmc.pricing import Engine

OVERRIDES = "Any key can be overridden after CONFIG, nested ones by dots, as in --engine.n_paths 1e7."
_FILE_KEYS = (
    *MODEL_KEYS,
    "file",
    "calibrate",
    "exercise",
    "curve",
    "forward_curve",
    "peak",
    "prices",
    "yesterday",
    "today",
)
_FILES_BY_NAME = ("forward_curves", "models", "curve", "prices")
_LEFT_AS_GIVEN = ("curve", "yesterday", "today", "prices")
PLAIN_PARTS = (*MODEL_PARTS, Contract, Engine, Underlying, MonthlyIndex, PaymentLag)


class Parser(ArgumentParser):
    """Its errors are ValueErrors, which the command prints in one line."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        raise ValueError(message) from ex


def wants_help(argv: list[str]) -> bool:
    return not argv or "-h" in argv or "--help" in argv


def parse(command: str, description: str, keys: dict[str, tuple[Any, Any, str]], argv: list[str]) -> Namespace | None:
    """The values of ``keys``, each a type, a default (... if required) and its help; or None once help is printed."""
    parser = Parser(usage=f"torchfgmc {command} CONFIG [--KEY VALUE ...]", description=f"{description} {OVERRIDES}")
    for key, (kind, default, text) in keys.items():
        parser.add_argument(f"--{key}", type=kind, default=None if default is ... else default, help=text)
    if wants_help(argv):
        parser.print_help()
        return None
    config = read_config(argv)
    check_keys("The config", config, keys)
    for key, (_, default, text) in keys.items():
        if default is ... and config.get(key) is None:
            raise ValueError(f"The config needs the key {key!r}: {text}.")
    values = parser.parse_object({key: value for key, value in config.items() if keys[key][0] is not Any})
    for key in (key for key in config if keys[key][0] is Any):
        is_left = key in _LEFT_AS_GIVEN
        values[key] = config[key] if is_left else build(key, config[key], config.get("curve"), PLAIN_PARTS)
    return values


def read_config(argv: list[str]) -> dict[str, Any]:
    overrides: list[tuple[str, Any]] = []
    peaks: list[tuple[str, Any]] = []
    paths, words = [], argv[::-1]
    while words:
        word = words.pop()
        key, equals, text = word.removeprefix("--").partition("=")
        is_flag = (
            not words or words[-1].startswith("--") or key in ("json", "greeks", "resume", "bounds", "prices_only")
        )
        if not word.startswith("--"):
            paths.append(word)
        elif re.fullmatch(r"((yesterday|today)\.)?(curve|peak)|prices", key) and (equals or not is_flag):
            text = text if equals else words.pop()
            if text.startswith("{"):  # the quotes themselves
                overrides.append((key.replace("peak", "curve.peak"), parse_yaml(text, f"--{key}")))
                continue
            name, _, file = ("", "", text) if Path(text).exists() else text.rpartition("=")
            if key.endswith("peak"):  # last, since it joins the block of its base quotes
                peaks.append((f"{key.removesuffix('peak')}curve.{name}{'.' * bool(name)}peak", file))
            else:
                overrides.append((f"{key}.{name or 'file'}", file))
        elif key == "config":
            paths += [text] if equals else words[-1:] and [words.pop()]
        elif not equals and is_flag and (not words or words[-1].lower() not in ("true", "false")):
            overrides.append((key, True))
        else:
            overrides.append((key, parse_yaml(text if equals else words.pop(), f"--{key}")))
    if len(paths) != 1:
        raise ValueError(f"Give one config file, not {paths}. 'torchfgmc config' lists some to start from.")
    name = Path(paths[0]).stem
    if not Path(paths[0]).exists() and name in read_starters():
        raise ValueError(
            f"{paths[0]}: No such file or directory. To write the starter of that name, run "
            f"'torchfgmc config {name} > {name}.yaml'."
        )
    config = read_yaml(paths[0])
    _locate_files(config, Path(paths[0]).parent)
    for key, value in overrides + peaks:
        override(config, key, value)
    return config


def _locate_files(block: Any, folder: Path, is_file: bool = False) -> None:
    """A file that a config names is looked for beside it."""
    for key, value in block.items() if isinstance(block, dict) else ():
        if (is_file or key in _FILE_KEYS) and isinstance(value, str) and (folder / value).is_file():
            block[key] = str(folder / value)
        _locate_files(value, folder, key in _FILES_BY_NAME)
