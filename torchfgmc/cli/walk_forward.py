"""torchfgmc walk-forward."""

from functools import partial
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from torchfgmc._common.plots import check_figure_path
from torchfgmc.calendars import Calendar, PaymentLag, Schedule
from torchfgmc.calibration.families import family_of
from torchfgmc.calibration.history.sample import SAMPLE_FILE
from torchfgmc.cli.flags import TABLE, Command, Flags, taken_by
from torchfgmc.cli.ranks import joined_ranks
from torchfgmc.cli.tables import show
from torchfgmc.contracts import Contract
from torchfgmc.evaluation.walking import fit_quietly, walk_forward
from torchfgmc.io.reading import read_prices, read_settlements
from torchfgmc.io.spec import from_spec
from torchfgmc.io.table_file import check_table_path
from torchfgmc.io.yaml_text import read_yaml
from torchfgmc.market import Underlying
from torchfgmc.market.links import Form

_OPTIONS: dict[str, Flags] = {
    "reading": {
        "column": ("the prices' header, or a part of it", {}),
        "columns": ("several series: each a header, NAME=HEADER, or NAME=FILE for another file", {"nargs": "+"}),
        "timezone": ("such as Europe/Berlin", {}),
        "time": ("the column of times, or those of the date and the hour", {"nargs": "+"}),
        "stamps": ("which end of its period a time marks", {"choices": ["start", "end"]}),
        "repeated": ("what to keep of a time with several prices", {"choices": ["first", "last", "mean"]}),
        **TABLE,
        "quotes": ("a file of futures settlements, or NAME=FILE for each quoted series", {"nargs": "+"}),
        "contracts": ("configs as for torchfgmc price, whose contracts are scored", {"nargs": "+"}),
    },
    "fitting": {
        "family": ("auto, or one factor's family, such as OUNTS (default: auto)", {}),
        "form": ("as for torchfgmc calibrate", {"choices": get_args(Form)}),
        "volumes": ("the series that are volumes, such as wind solar", {"nargs": "+"}),
        "holidays": ("the market's holidays, by a code such as DE", {}),
    },
    "scoring": {
        "window": ("months of history for each fit (default: 24)", {"type": int}),
        "every": ("months from one origin to the next (default: 6)", {"type": int}),
        "period": ("what is forecast (default: quarter)", {"choices": ["month", "quarter", "year"]}),
        "ahead": ("how many periods from each origin (default: 4)", {"type": int}),
        "start": ("the first origin, such as 2021-01-01", {}),
        "end": ("the latest origin", {}),
        "n_paths": ("for each forecast (default: 400)", {"type": float}),
        "seed": ("(default: 0)", {"type": int}),
    },
    "output": {
        "output": ("a .csv or .xlsx file for the scores, the origins and the forecasts", {}),
        "plot": ("an image file for the ranges and the outcomes", {}),
        "json": ("print JSON", {"action": "store_true"}),
    },
}


def run(argv: list[str]) -> None:
    command = Command(
        "walk-forward",
        "Refit at each origin on the past alone, and score the forecasts. Under torchrun the origins are shared out.",
        "a price file, or several that make one history; or 'sample' for a simulated one",
        _OPTIONS,
        takes_more_files=True,
    )
    if (given := command.parse(argv)) is None:
        return
    _check_destinations(given)
    with command.advising_flags():
        history = _history(given)
        options = taken_by(walk_forward, given)
        options["quotes"] = _quotes(given.get("quotes", []))
        options["contracts"] = [contract for path in given.get("contracts", []) for contract in _contracts(path)]
        calendar = Calendar(given.get("timezone"), given["holidays"]) if "holidays" in given else None
        family = given.get("family", "auto")
        if family.lower() != "auto":
            family_of(family)
        fit = partial(
            fit_quietly, family=family, form=given.get("form"), volumes=given.get("volumes"), calendar=calendar
        )
        with joined_ranks(None) as (rank, _):
            result = walk_forward(history, fit, **options)
        if len(result.failures) == len(result.origins):
            raise ValueError(f"Every origin failed. The first did so with {result.failures.iloc[0]}")
    if rank != 0:
        return
    if "output" in given:
        result.save(given["output"])
    if "plot" in given:
        result.plot(given["plot"])
    if "json" in given:
        show(result.summary(), as_json=True)
    else:
        print(command.as_flags(str(result)))


def _check_destinations(given: dict[str, Any]) -> None:
    """Before the fits, so that none is lost."""
    named = [given["file"], *(text for key in ("more", "columns", "quotes") for text in given.get(key, []))]
    sources = {Path(name).resolve() for text in named for name in (text, text.partition("=")[2])}
    for key, check in ("output", check_table_path), ("plot", check_figure_path):
        if key in given:
            check(given[key])
            if Path(given[key]).is_dir() or Path(given[key]).resolve() in sources:
                raise ValueError(f"Cannot write {given[key]}: it is a folder, or a file to be read. Give another name.")


def _history(given: dict[str, Any]) -> pd.Series | pd.DataFrame:
    files = [given["file"], *given["more"]] if given.get("more") else given["file"]
    files = SAMPLE_FILE if files == "sample" else files
    options = taken_by(read_prices, given)
    if "columns" not in given:
        if "volumes" in given:
            raise ValueError("--volumes names some of several series. Give them all with --columns.")
        return read_prices(files, **options)
    series = {}
    for text in given["columns"]:
        name, _, source = text.partition("=")
        if Path(source).is_file():
            series[name] = read_prices(source, timezone=given.get("timezone"))
        else:
            series[name] = read_prices(files, **options | {"column": source or name})
    zone = next((one.index.tz for one in series.values() if one.index.tz), None)
    if len(series) < len(given["columns"]) or not all(one.index.is_unique for one in series.values()):
        raise ValueError("--columns repeats a name, or a series repeats a time. For a clock change, give --timezone.")
    for name, one in series.items():
        series[name] = one.tz_convert(zone) if one.index.tz else one.tz_localize(zone)
    return pd.concat(series, axis=1, sort=True)


def _quotes(texts: list[str]) -> Any:
    if len(texts) == 1 and ("=" not in texts[0] or Path(texts[0]).is_file()):
        return read_settlements(texts[0])
    if not all("=" in text for text in texts):
        raise ValueError(f"--quotes takes one file, or NAME=FILE for each series, but got {texts}.")
    return {name: read_settlements(path) for name, path in (text.split("=", 1) for text in texts)} or None


def _contracts(path: str) -> list[Any]:
    config = read_yaml(path)
    if not isinstance(config, dict) or "contract" not in config:
        raise ValueError(f"{path} needs the key 'contract'. 'torchfgmc config battery' prints a config to start from.")
    found = from_spec(config["contract"], (Contract, Schedule, Underlying, PaymentLag))
    return found if isinstance(found, list) else [found]
