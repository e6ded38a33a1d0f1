"""The torchfgmc command."""

import importlib
import re
import sys
import warnings
from typing import Any

from torchfgmc import __version__
from torchfgmc._common.checks import suggestion

_COMMANDS = {
    "price": "price a contract or a book, with Greeks and risk",
    "explain": "split the change in a book's value between two marks by cause",
    "simulate": "write price paths to a file, and plot them",
    "calibrate": "fit a model to a file of prices",
    "calibrate-futures": "fit factors to a history of forward curves",
    "calibrate-options": "fit a model to a day's option quotes",
    "walk-forward": "refit through a history, and score the forecasts",
    "train": "train a hedge, a pricing surrogate or an exercise policy",
    "backtest": "roll a trained hedge through a history of prices",
    "backtest-asset": "trade a storage, a swing, a battery or a plant through a history",
    "config": "list the starter configs, or print one",
}
_HELP = "\n".join(
    [
        "usage: torchfgmc COMMAND [--help] ...\n",
        *(f"  {name:<18} {purpose}" for name, purpose in _COMMANDS.items()),
        "\nTo start: torchfgmc config asian > asian.yaml && torchfgmc price asian.yaml",
    ]
)


def main(argv: list[str] | None = None) -> int:
    command, *arguments = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _HELP)
        return 0
    try:
        if command not in _COMMANDS:
            raise ValueError(f"There is no command {command!r}.{suggestion(command, _COMMANDS)}\n{_HELP}")
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            importlib.import_module(f"{__name__}.{command.replace('-', '_')}").run(arguments)
    except (ValueError, OSError) as error:
        is_about_a_file = isinstance(error, OSError) and error.filename
        message = f"{error.filename}: {error.strerror}." if is_about_a_file else error  # type: ignore[union-attr]
        print(f"torchfgmc: error: {message}", file=sys.stderr)
        return 2
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and not re.search("allocate memory|out of memory|new thread", str(error)):
            raise
        print("torchfgmc: error: There is not enough memory. Lower n_paths, chunk_size or the sizes.", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"torchfgmc: warning: {message}", file=sys.stderr)
