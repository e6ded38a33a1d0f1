"""Reading a config and its overrides, in jsonargparse's dialect."""

import re
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import ArgumentParser, Namespace

from torchfgmc._common.checks import check_keys
from torchfgmc.io.model_file import load_model
from torchfgmc.io.spec import from_spec
from torchfgmc.io.yaml_text import parse_yaml, read_yaml

OVERRIDES = "Any key can be overridden after CONFIG, nested ones by dots, as in --engine.n_paths 1e7."
_MODEL_KEYS = ("model", "market")
_FILE_KEYS = (*_MODEL_KEYS, "calibrate", "exercise")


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
        values[key] = build(key, config[key])
    return values


def build(key: str, value: Any) -> Any:
    """Our objects from their config blocks, and a model from its file."""
    try:
        if key in _MODEL_KEYS and isinstance(value, dict) and "calibrate" in value:
            from torchfgmc.cli.calibrate import fitted_model  # loads pandas and SciPy

            return fitted_model(value)
        return load_model(value) if key in _MODEL_KEYS and isinstance(value, str) else from_spec(value)
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def read_config(argv: list[str]) -> dict[str, Any]:
    paths, overrides, words = [], [], argv[::-1]
    while words:
        word = words.pop()
        key, equals, text = word.removeprefix("--").partition("=")
        is_flag = not words or words[-1].startswith("--") or key in ("json", "greeks", "resume")
        if not word.startswith("--"):
            paths.append(word)
        elif key == "config":
            paths += [text] if equals else words[-1:] and [words.pop()]
        elif not equals and is_flag and (not words or words[-1].lower() not in ("true", "false")):
            overrides.append((key, True))
        else:
            overrides.append((key, parse_yaml(text if equals else words.pop(), f"--{key}")))
    if len(paths) != 1:
        raise ValueError(f"Give one config file, not {paths}. 'torchfgmc config' lists some to start from.")
    config = read_yaml(paths[0])
    _locate_model_files(config, Path(paths[0]).parent)
    for key, value in overrides:
        _override(config, key, value)
    return config


def _locate_model_files(block: Any, folder: Path) -> None:
    for key, value in block.items() if isinstance(block, dict) else ():
        if key in _FILE_KEYS and isinstance(value, str) and (folder / value).is_file():
            block[key] = str(folder / value)
        _locate_model_files(value, folder)


def _override(config: dict[str, Any], key: str, value: Any) -> None:
    """``init_args`` may be left out of the key, and a list's entries go by number."""
    block: Any = config
    names = key.split(".")
    for depth, name in enumerate(names, 1):
        if isinstance(block, dict) and "class_path" in block and name not in ("class_path", "init_args"):
            block["init_args"] = block = block.get("init_args") or {}
        index: Any = int(name) if isinstance(block, list) and name.isdigit() and int(name) < len(block) else name
        if not isinstance(block, dict) and index == name:
            raise ValueError(f"--{key}: the config has {block!r:.60} where it should have {name!r}.")
        if depth == len(names):
            is_class = name in ("engine", "method") and isinstance(value, str) and re.fullmatch(r"[\w.]+", value)
            block[index] = {"class_path": value} if is_class else value
        elif isinstance(block, dict) and block.get(index) is None:
            block[index] = block = {"class_path": "MonteCarlo"} if name == "engine" else {}
        else:
            block = block[index]
