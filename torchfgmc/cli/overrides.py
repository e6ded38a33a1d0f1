"""Changes to a config by dotted keys."""

import re
from typing import Any

MODEL_KEYS = ("model", "market")
_FILES_WITH_OPTIONS = ("curve", "forward_curve", "peak", "prices")


def override(config: dict[str, Any], key: str, value: Any) -> None:
    """``init_args`` may be left out of the key, and a list's entries go by number.

    A change to a model that comes from a file is kept beside the file's name, until that is read.
    """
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
            return
        if isinstance(block, dict) and block.get(index) is None:
            block[index] = {"class_path": "MonteCarlo"} if name == "engine" else {}
        parent = names[depth - 2] if depth > 1 else None
        is_model = name in MODEL_KEYS or parent == "models"
        may_be_file = is_model or name in _FILES_WITH_OPTIONS or parent in ("curve", "prices")
        if may_be_file and isinstance(block[index], str):
            block[index] = {"file": block[index]}
        block = block[index]
        if is_model and isinstance(block, dict) and "file" in block:
            block[".".join(names[depth:]).removeprefix("init_args.")] = value
            return
