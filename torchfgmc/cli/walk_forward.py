"""torchfgmc walk-forward."""

from functools import partial
from pathlib import Path
from typing import Any

from torchfgmc._common.plots import check_figure_path
from torchfgmc.calendars import PaymentLag, Schedule
from torchfgmc.calibration.families import family_of
from torchfgmc.cli.flags import Command, Flags, taken_by
from torchfgmc.cli.histories import CALENDAR, FILE_HELP, READING, VOLUMES, calendar_of, read_history, volumes_of
from torchfgmc.cli.ranks import joined_ranks
from torchfgmc.cli.tables import show
from torchfgmc.contracts import Contract
from torchfgmc.evaluation.walking import fit_quietly, walk_forward
from torchfgmc.io.reading import read_settlements
from torchfgmc.io.spec import from_spec
from torchfgmc.io.table_file import check_table_path
from torchfgmc.io.yaml_text import read_yaml
from torchfgmc.market import Underlying
from torchfgmc.market.links import MODEL_LINKS

_OPTIONS: dict[str, Flags] = {
    "reading": {
        **READING,
        "quotes": ("a file of futures settlements, or NAME=FILE for each quoted series", {"nargs": "+"}),
        "contracts": ("configs as for torchfgmc price, whose contracts are scored", {"nargs": "+"}),
    },
    "fitting": {
        "family": ("auto, or one factor's family, such as OUNTS (default: auto)", {}),
        "form": ("as for torchfgmc calibrate", {"choices": list(MODEL_LINKS)}),
        **VOLUMES,
        **CALENDAR,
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
        FILE_HELP,
        _OPTIONS,
        takes_more_files=True,
    )
    if (given := command.parse(argv)) is None:
        return
    check_destinations(given, "more", "columns", "quotes", "volumes")
    with command.advising_flags():
        history = read_history([given["file"], *given["more"]] if given.get("more") else given["file"], given)
        volumes = volumes_of(given)
        options = taken_by(walk_forward, given) | ({"volumes": volumes} if volumes else {})
        options["quotes"] = _quotes(given.get("quotes", []))
        options["contracts"] = [contract for path in given.get("contracts", []) for contract in contracts_in(path)]
        calendar = calendar_of(given)
        family = given.get("family", "auto")
        if family.lower() != "auto":
            family_of(family)
        fit = partial(fit_quietly, family=family, form=given.get("form"), volumes=volumes, calendar=calendar)
        with joined_ranks(None) as (rank, _):
            result = walk_forward(history, fit, **options)
        if len(result.failures) == len(result.origins):
            raise ValueError(f"Every origin failed. The first did so with {result.failures.iloc[0]}")
    if rank == 0:
        deliver(command, result, given)


def deliver(command: Command, result: Any, given: dict[str, Any]) -> None:
    """Write the files that were asked for, and print the result."""
    if "output" in given:
        result.save(given["output"])
    if "plot" in given:
        result.plot(given["plot"])
    if "json" in given:
        show(result.summary(), as_json=True)
    else:
        print(command.as_flags(str(result)))


def check_destinations(given: dict[str, Any], *read: str) -> None:
    """Before the work, so that none is lost. The flags in ``read`` list files."""
    named = [given["file"], *(text for key in read for text in given.get(key, []))]
    sources = {Path(name).resolve() for text in named for name in (text, text.partition("=")[2])}
    for key, check in ("output", check_table_path), ("plot", check_figure_path):
        if key in given:
            check(given[key])
            if Path(given[key]).is_dir() or Path(given[key]).resolve() in sources:
                raise ValueError(f"Cannot write {given[key]}: it is a folder, or a file to be read. Give another name.")


def _quotes(texts: list[str]) -> Any:
    if len(texts) == 1 and ("=" not in texts[0] or Path(texts[0]).is_file()):
        return read_settlements(texts[0])
    if not all("=" in text for text in texts):
        raise ValueError(f"--quotes takes one file, or NAME=FILE for each series, but got {texts}.")
    return {name: read_settlements(path) for name, path in (text.split("=", 1) for text in texts)} or None


def contracts_in(path: str) -> list[Any]:
    config = read_yaml(path)
    if not isinstance(config, dict) or "contract" not in config:
        raise ValueError(f"{path} needs the key 'contract'. 'torchfgmc config battery' prints a config to start from.")
    found = from_spec(config["contract"], (Contract, Schedule, Underlying, PaymentLag))
    return found if isinstance(found, list) else [found]
