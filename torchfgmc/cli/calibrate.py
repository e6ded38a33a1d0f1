"""torchfgmc calibrate."""

import re
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from torchfgmc._common.checks import check_keys
from torchfgmc.calibration.families import FAMILIES
from torchfgmc.calibration.history_fit import HistoryFit
from torchfgmc.calibration.to_history import calibrate, compare_families, ranked
from torchfgmc.cli.flags import OUTPUT, SPAN, SWITCH, Command, Flags, destinations, taken_by, within_span
from torchfgmc.cli.histories import CALENDAR, FILE_HELP, READING, VOLUMES, calendar_of, read_history, volumes_of
from torchfgmc.cli.tables import table
from torchfgmc.io.reading import read_option_quotes, read_settlements
from torchfgmc.market import MarketModel
from torchfgmc.market.links import MODEL_LINKS

_OPTIONS: dict[str, Flags] = {
    "reading": READING | SPAN,
    "fitting": {
        "family": (
            f"auto, to choose the model from the data; or for one factor, the best of some of {', '.join(FAMILIES)}, "
            "or of all (default: OUNTS)",
            {"nargs": "+"},
        ),
        "factors": ("state the model's factors, such as GaussianOU OUNTS, in place of a family", {"nargs": "+"}),
        "futures": ("a file of futures' settlements, which set the level's speeds and volatility", {"metavar": "FILE"}),
        "expiries": ("for futures in columns by nearby, a file of last trading days", {"metavar": "FILE"}),
        "options": ("a file of one day's option quotes, which set today's volatility", {"metavar": "FILE"}),
        **VOLUMES,
        **CALENDAR,
        "holdout": (
            "also score forecasts on this last share of the history, or from this date (default: 0.25)",
            {"nargs": "?", "const": "0.25", "metavar": "SHARE_OR_DATE"},
        ),
        "form": (
            "additive allows negative prices, and stack is for forecasts of power (default: log, or what suits auto)",
            {"choices": list(MODEL_LINKS)},
        ),
        "average": ("first average each day's prices", {"choices": ["day"]}),
        "trend": ("a linear trend (default: given two years)", SWITCH),
        "yearly": ("the number of yearly harmonics (default: 2, given a year)", {"type": int}),
        "weekly": ("a level for each weekday (default: given four weeks)", SWITCH),
        "daily": ("a level for each hour (default: given a week of hours)", SWITCH),
        "tick": ("what prices are rounded to (default: read from their digits)", {"type": float}),
        "min_tail_rate": ("the least p_plus in the log form (default: 2.1)", {"type": float}),
        "horizon": ("years that the forward curve covers (default: 3)", {"type": float}),
        "rate": ("the model's interest rate (default: 0)", {"type": float}),
    },
    "output": OUTPUT,
}


def run(argv: list[str]) -> None:
    command = Command(
        "calibrate",
        "Fit a model to a file of prices. Writes a model file for simulate, price and train, and a report.",
        FILE_HELP,
        _OPTIONS,
        takes_more_files=True,
    )
    if (given := command.parse(argv)) is None:
        return
    paths = destinations(Path(given["file"]), given)
    with command.advising_flags():
        prices = read_history([given["file"], *given["more"]] if given.get("more") else given["file"], given)
        ranking = _fit(within_span(prices, given), given)
    fit: HistoryFit = ranking["fit"].iloc[0]
    fit.notes[:0] = prices.attrs.get("notes", [])
    rows = ranking.drop(columns="fit").assign(on_bound=ranking["on_bound"].map(list)).reset_index().to_dict("records")
    command.write(fit, paths, "json" in given, f"{table(rows)}\n\n" * (len(rows) > 1), ranking=rows)


def fitted_model(block: dict[str, Any]) -> MarketModel:
    """From a config's block with the file under 'calibrate', and the command's options."""
    check_keys(
        "A block that fits a model", block, ["calibrate", *_OPTIONS["reading"], *_OPTIONS["fitting"], "forward_curve"]
    )
    given = {name: str(value) if name in ("start", "end", "holdout") else value for name, value in block.items()}
    if isinstance(given.get("family"), str):
        given["family"] = [given["family"]]
    fit = _fit(within_span(read_history(block["calibrate"], given), given), given)["fit"].iloc[0]
    for miss in fit.misses[:-1]:
        warnings.warn(f"The fit misses a fact. {miss}", stacklevel=1)
    return fit.model


def _fit(prices: pd.Series | pd.DataFrame, given: dict[str, Any]) -> pd.DataFrame:
    """The fits, the best first."""
    options = taken_by(calibrate, given)
    if "futures" in given:
        options["futures"] = read_settlements(given["futures"], expiries=given.get("expiries"))
    elif "expiries" in given:
        raise ValueError("--expiries goes with --futures. Give that too.")
    if "options" in given:
        options["options"] = read_option_quotes(given["options"])
    has_quotes = "futures" in given or "options" in given
    if "volumes" in given:
        options["volumes"] = volumes_of(given)
    is_stack = prices.ndim > 1 or given.get("form") == "stack"
    families = options.pop("family", ["auto" if has_quotes or is_stack else "OUNTS"])
    options["calendar"] = calendar_of(given)
    if re.fullmatch(r"\d{4}(-\d\d)?", options.get("holdout", "")):
        options["holdout"] = pd.Period(options["holdout"]).start_time
    elif re.fullmatch(r"\d*\.?\d+", options.get("holdout", "")):
        options["holdout"] = float(options["holdout"])
    is_auto = "auto" in families
    if ("factors" in given and "family" in given) or (is_auto and len(families) > 1):
        raise ValueError("--family auto and --factors each choose the whole model. Give one of them, alone.")
    if is_auto or "factors" in given:
        return ranked([calibrate(prices, given.get("factors", "auto"), **options)])
    if has_quotes or is_stack:
        raise ValueError("--futures, --options, --columns and --form stack need a slow level. Use --family auto.")
    return compare_families(prices, None if families == ["all"] else families, **options)
