"""torchfgmc calibrate."""

import argparse
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd

from torchfgmc._common.plots import check_figure_path
from torchfgmc.calendars import Calendar
from torchfgmc.calibration.families import FAMILIES
from torchfgmc.calibration.history.result import HistoryFit
from torchfgmc.calibration.history.sample import SAMPLE_FILE
from torchfgmc.calibration.to_history import calibrate, compare_families, ranked
from torchfgmc.cli.tables import show, table
from torchfgmc.io.reading import read_prices

_SWITCH = {"action": argparse.BooleanOptionalAction}
_OPTIONS: dict[str, dict[str, tuple[str, dict[str, Any]]]] = {
    "reading": {
        "column": ("the prices' header, or a part of it", {}),
        "where": ("keep only these rows; may be repeated", {"action": "append", "metavar": "COLUMN=VALUE"}),
        "timezone": ("such as Europe/Berlin", {}),
        "time": ("the column of times, or those of the date and the hour", {"nargs": "+"}),
        "date_order": ("how to read 01/02/03", {"choices": ["dmy", "mdy", "ymd"]}),
        "stamps": ("which end of its period a time marks", {"choices": ["start", "end"]}),
        "repeated": ("what to keep of a time with several prices", {"choices": ["first", "last", "mean"]}),
        "decimal": ("the decimal mark", {"metavar": "MARK"}),
        "missing": ("further marks for a missing price", {"nargs": "+"}),
        "sheet": ("a workbook's sheet", {}),
        "encoding": ("such as cp1250", {}),
        "start": ("leave out prices before this year, month or day, such as 2010", {}),
        "end": ("leave out prices after it, such as 2024-06", {}),
    },
    "fitting": {
        "family": (
            f"auto, to choose the model from the data; or for one factor, the best of some of {', '.join(FAMILIES)}, "
            "or of all (default: OUNTS)",
            {"nargs": "+"},
        ),
        "factors": ("state the model's factors, such as GaussianOU OUNTS, in place of a family", {"nargs": "+"}),
        "holidays": ("the market's holidays, by a code such as DE", {}),
        "holdout": (
            "also score forecasts on this last share of the history, or from this date (default: 0.25)",
            {"nargs": "?", "const": "0.25", "metavar": "SHARE_OR_DATE"},
        ),
        "form": ("additive allows negative prices (default: log)", {"choices": ["log", "additive"]}),
        "average": ("first average each day's prices", {"choices": ["day"]}),
        "trend": ("a linear trend (default: given two years)", _SWITCH),
        "yearly": ("the number of yearly harmonics (default: 2, given a year)", {"type": int}),
        "weekly": ("a level for each weekday (default: given four weeks)", _SWITCH),
        "daily": ("a level for each hour (default: given a week of hours)", _SWITCH),
        "tick": ("what prices are rounded to (default: read from their digits)", {"type": float}),
        "min_tail_rate": ("the least p_plus in the log form (default: 2.1)", {"type": float}),
        "horizon": ("years that the forward curve covers (default: 3)", {"type": float}),
        "rate": ("the model's interest rate (default: 0)", {"type": float}),
    },
    "output": {
        "output": ("the model file (default: NAME.model.yaml in this folder)", {}),
        "report": ("the figure, as PNG, PDF or SVG (default: beside the model file)", {}),
        "json": ("print JSON", {"action": "store_true"}),
    },
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See torchfgmc calibrate --help.")


def run(argv: list[str]) -> None:
    parser = _Parser(
        prog="torchfgmc calibrate",
        usage="%(prog)s FILE [--KEY VALUE ...]",
        description="Fit a model to a file of prices. Writes a model file for simulate, price and train, and a report.",
        argument_default=argparse.SUPPRESS,
    )
    parser.add_argument("file", metavar="FILE", help="a CSV or xlsx file, or 'sample' for a simulated history")
    for title, options in _OPTIONS.items():
        group = parser.add_argument_group(title)
        for name, (text, extra) in options.items():
            group.add_argument(f"--{name}", help=text, **extra)
    if not argv or "-h" in argv or "--help" in argv:
        parser.print_help()
        return
    given = vars(parser.parse_args(argv))
    source = SAMPLE_FILE if given["file"] == "sample" else Path(given["file"])
    output, report = _destinations(source, given)
    try:
        prices = _read(source, given)
        ranking = _fit(prices, given)
    except ValueError as error:
        raise ValueError(_as_flags(str(error))) from None

    fit: HistoryFit = ranking["fit"].iloc[0]
    fit.notes[:0] = prices.attrs.get("notes", [])
    fit.save(output)
    fit.report(report)
    rows = ranking.drop(columns="fit").assign(on_bound=ranking["on_bound"].map(list)).reset_index().to_dict("records")
    if given.get("json"):
        show(fit.summary() | {"ranking": rows, "model_file": str(output), "report": str(report)}, as_json=True)
        return
    print(f"{table(rows)}\n\n" * (len(rows) > 1) + f"{_as_flags(str(fit))}\n\nWrote {output} and {report}.")


def _fit(prices: pd.Series, given: dict[str, Any]) -> pd.DataFrame:
    """The fits, the best first."""
    options = _taken_by(calibrate, given)
    families = options.pop("family", ["OUNTS"])
    if "holidays" in given:
        options["calendar"] = Calendar(given.get("timezone"), given["holidays"])
    if re.fullmatch(r"\d{4}(-\d\d)?", options.get("holdout", "")):
        options["holdout"] = pd.Period(options["holdout"]).start_time
    elif re.fullmatch(r"\d*\.?\d+", options.get("holdout", "")):
        options["holdout"] = float(options["holdout"])
    is_auto = "auto" in families
    if ("factors" in given and "family" in given) or (is_auto and len(families) > 1):
        raise ValueError("--family auto and --factors each choose the whole model. Give one of them, alone.")
    if is_auto or "factors" in given:
        return ranked([calibrate(prices, given.get("factors", "auto"), **options)])
    return compare_families(prices, None if families == ["all"] else families, **options)


def _destinations(source: Path, given: dict[str, Any]) -> tuple[Path, Path]:
    """Checked before the fit, so that none is lost."""
    output = Path(given.get("output", f"{Path(given['file']).stem}.model.yaml"))
    if output.suffix.lower() not in (".yaml", ".yml"):
        raise ValueError(f"--output {output} must end in .yaml, since a model file is YAML.")
    report = Path(given.get("report", output.with_suffix(".png")))
    check_figure_path(report)
    for path in output, report:
        if path.is_dir() or path.resolve() == source.resolve():
            raise ValueError(f"Cannot write {path}: it is a folder, or the price file itself. Give another name.")
    return output, report


def _taken_by(function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    return {name: given[name] for name in inspect.signature(function).parameters if name in given}


def _read(source: Path, given: dict[str, Any]) -> pd.Series:
    options = _taken_by(read_prices, given)
    if "where" in options:
        conditions = [condition.split("=", 1) for condition in options["where"]]
        if any(len(pair) != 2 for pair in conditions) or len(dict(conditions)) < len(conditions):
            raise ValueError(f"--where takes COLUMN=VALUE, once for each column, but got {options['where']}.")
        options["where"] = dict(conditions)
    prices = read_prices(source, **options)
    start, end = given.get("start"), given.get("end")
    for name, text in ("start", start), ("end", end):
        # Anything looser would leave pandas to guess between day and month.
        if text is not None and not re.fullmatch(r"\d{4}(-(0[1-9]|1[0-2])(-\d\d)?)?", text):
            raise ValueError(f"--{name} must be written as 2010, 2010-06 or 2010-06-30, but got {text!r}.")
    clock = prices.index.tz_localize(None)
    after = clock >= (pd.Period(start).start_time if start else clock.min())
    return prices[after & (clock <= (pd.Period(end).end_time if end else clock.max()))]


def _as_flags(message: str) -> str:
    """Rewrite advice such as form='additive' as --form additive."""
    names = "|".join(name for options in _OPTIONS.values() for name in options)
    message = re.sub(r"\bwhere=\{(['\"])(.*?)\1: (['\"])(.*?)\3\}", r"--where '\2=\4'", message)
    return re.sub(rf"(?<![\w'\"-])({names})=(?:'([\w/]+)')?", lambda found: f"--{found[1]} {found[2] or ''}", message)
