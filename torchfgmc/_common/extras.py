"""Optional dependencies."""

import importlib
from typing import Any


def require(module: str, extra: str, what: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(
            f'{what} needs {module.partition(".")[0]}. Install it with: pip install "torchfgmc[{extra}]"'
        ) from None
