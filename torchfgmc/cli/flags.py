"""The flags of the commands that read a data file, fit a model to it, and write both the model and a report."""

import argparse
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from torchfgmc._common.plots import check_figure_path
from torchfgmc.cli.tables import show

Flags = dict[str, tuple[str, dict[str, Any]]]  # by name, the help and what else argparse is told

SWITCH = {"action": argparse.BooleanOptionalAction}
PAIRS = {"action": "append", "metavar": "NAME=VALUE"}
TABLE: Flags = {
    "where": ("keep only these rows; may be repeated", PAIRS | {"metavar": "COLUMN=VALUE"}),
    "date_order": ("how to read 01/02/03", {"choices": ["dmy", "mdy", "ymd"]}),
    "decimal": ("the decimal mark", {"metavar": "MARK"}),
    "missing": ("further marks for a missing price", {"nargs": "+"}),
    "sheet": ("a workbook's sheet, or a file in an archive", {}),
    "encoding": ("such as cp1250", {}),
}
SPAN: Flags = {
    "start": ("leave out prices before this year, month or day, such as 2010", {}),
    "end": ("leave out prices after it, such as 2024-06", {}),
}
OUTPUT: Flags = {
    "output": ("the model file (default: NAME.model.yaml in this folder)", {}),
    "report": ("the figure, as PNG, PDF or SVG (default: beside the model file)", {}),
    "json": ("print JSON", {"action": "store_true"}),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


class Command:
    """``groups`` has the flags under each heading of the help."""

    def __init__(
        self, name: str, description: str, file: str, groups: Mapping[str, Flags], takes_more_files: bool = False
    ) -> None:
        self._flags = {flag: settings for flags in groups.values() for flag, (_, settings) in flags.items()}
        self._parser = _Parser(
            prog=f"torchfgmc {name}",
            usage="%(prog)s FILE [--KEY VALUE ...]",
            description=description,
            argument_default=argparse.SUPPRESS,
        )
        self._parser.add_argument("file", metavar="FILE", help=file)
        if takes_more_files:
            self._parser.add_argument("more", nargs="*", help=argparse.SUPPRESS)
        for title, flags in groups.items():
            group = self._parser.add_argument_group(title)
            for flag, (text, settings) in flags.items():
                group.add_argument(f"--{flag}", help=text, **settings)

    def parse(self, argv: list[str]) -> dict[str, Any] | None:
        """What was given, or None once the help is printed."""
        if not argv or "-h" in argv or "--help" in argv:
            self._parser.print_help()
            return None
        given = vars(self._parser.parse_args(argv))
        for flag in [flag for flag in given if self._flags.get(flag, {}).get("action") == "append"]:
            pairs = [text.split("=", 1) for text in given[flag]]
            if any(len(pair) != 2 for pair in pairs) or len(dict(pairs)) < len(pairs):
                form = self._flags[flag]["metavar"]
                raise ValueError(f"--{flag} takes {form}, once for each column, but got {given[flag]}.")
            given[flag] = dict(pairs)
        return given

    def as_flags(self, message: str) -> str:
        """Rewrite advice such as form='additive' as --form additive."""
        message = re.sub(r"\b(where|columns)=\{(['\"])(.*?)\2: (['\"])(.*?)\4\}", r"--\1 '\3=\5'", message)
        keyword = rf"(?<![\w'\"-])({'|'.join(self._flags)})=(?:'([\w/-]+)')?"
        message = re.sub(keyword, lambda found: f"--{found[1]} {found[2] or ''}", message)
        return re.sub(r"(--\w+) (?=[ ,.])", r"\1", message)

    @contextmanager
    def advising_flags(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(self.as_flags(str(error))) from None

    def write(self, fit: Any, paths: tuple[Path, Path], as_json: bool, lead: str = "", **figures: Any) -> None:
        """The model file and the report, and then the summary, after a ``lead`` or with further ``figures``."""
        output, report = paths
        fit.save(output)
        fit.report(report)
        if as_json:
            show(fit.summary() | figures | {"model_file": str(output), "report": str(report)}, as_json=True)
        else:
            print(f"{lead}{self.as_flags(str(fit))}\n\nWrote {output} and {report}.")


def destinations(source: Path, given: dict[str, Any]) -> tuple[Path, Path]:
    """Checked before the fit, so that none is lost."""
    output = Path(given.get("output", f"{Path(given['file']).stem.replace('*', '') or 'fit'}.model.yaml"))
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise ValueError(f"--output {output} must end in .yaml, since a model file is YAML.")
    report = Path(given.get("report", output.with_suffix(".png")))
    check_figure_path(report)
    for path in output, report:
        if path.is_dir() or path.resolve() == source.resolve():
            raise ValueError(f"Cannot write {path}: it is a folder, or the price file itself. Give another name.")
    return output, report


def taken_by(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in inspect.signature(function).parameters if name in given}


def within_span(prices: Any, given: Mapping[str, Any]) -> Any:
    """The rows of a Series or a table from --start to --end."""
    start, end = given.get("start"), given.get("end")
    for name, text in ("start", start), ("end", end):
        # Anything looser would leave pandas to guess between day and month.
        if text is not None and not re.fullmatch(r"\d{4}(-(0[1-9]|1[0-2])(-\d\d)?)?", text):
            raise ValueError(f"--{name} must be written as 2010, 2010-06 or 2010-06-30, but got {text!r}.")
    clock = prices.index.tz_localize(None)
    after = clock >= (pd.Period(start).start_time if start else clock.min())
    return prices[after & (clock <= (pd.Period(end).end_time if end else clock.max()))]
