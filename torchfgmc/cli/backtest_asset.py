"""torchfgmc backtest-asset."""

from typing import Any

from torchfgmc.cli.flags import Command, Flags, taken_by
from torchfgmc.cli.histories import FILE_HELP, READING, VOLUMES, read_history, volumes_of
from torchfgmc.cli.walk_forward import check_destinations, contracts_in, deliver
from torchfgmc.evaluation.trading.backtest import STRATEGIES, backtest_asset
from torchfgmc.io.model_file import load_model
from torchfgmc.io.reading import read_settlements

_ONE_FILE = {"nargs": 1, "metavar": "FILE"}
_OPTIONS: dict[str, Flags] = {
    "reading": {
        "history": (f"spot prices, with --columns for several series: {FILE_HELP}", {"nargs": "+", "metavar": "FILE"}),
        **READING,
        **VOLUMES,
        "quotes": ("futures settlements, by contract or by nearby", _ONE_FILE),
        "expiries": ("for futures by nearby, their last trading days (default: found from the prices)", _ONE_FILE),
    },
    "trading": {
        "strategy": ("as for torchfgmc.backtest_asset", {"choices": list(STRATEGIES), "required": True}),
        "fit": ("a model file (default: a fit to the past, if the strategy needs a model)", _ONE_FILE),
        "window": ("months of history for a fit", {"type": int}),
        "start": ("the first date on which futures trade, such as 2024-03-01", {}),
        "cost": ("cash for each unit that is bought or sold (default: 0)", {"type": float}),
        "seed": ("(default: 0)", {"type": int}),
    },
    "output": {
        "output": ("a .csv or .xlsx file for the cash by day, the decisions and the positions", {}),
        "plot": ("an image file for the cash against the claim", {}),
        "json": ("print JSON", {"action": "store_true"}),
    },
}


def run(argv: list[str]) -> None:
    command = Command(
        "backtest-asset",
        "Trade an asset through a history, using on each date only what was known then.",
        "a config whose contract is the asset, as for torchfgmc price",
        _OPTIONS,
    )
    if (given := command.parse(argv)) is None:
        return
    check_destinations(given, "history", "columns", "volumes", "quotes", "expiries", "fit")
    needed = "history" if STRATEGIES[given["strategy"]].needs_spot else "quotes"
    if needed not in given:
        raise ValueError(f"--strategy {given['strategy']} needs --{needed} FILE.")
    with command.advising_flags():
        assets = contracts_in(given["file"])
        if len(assets) != 1:
            raise ValueError(f"{given['file']} has {len(assets)} contracts. Give one asset.")
        options = taken_by(backtest_asset, given)
        if "quotes" in given:
            options["quotes"] = read_settlements(*given["quotes"], expiries=given.get("expiries", [None])[0])
        if "history" in given:
            options["history"] = _history(given)
            options["volumes"] = volumes_of(given)
        else:
            options["history"] = options.pop("quotes")
        if "fit" in given:
            options["fit"] = load_model(*given["fit"])
        result = backtest_asset(assets[0], **options)
    read = [options[name] for name in ("history", "quotes") if name in options]
    result.notes.extend(note for table in read for note in table.attrs.get("notes", []))
    deliver(command, result, given)


def _history(given: dict[str, Any]) -> Any:
    files = given["history"]
    try:
        return read_history(files if len(files) > 1 else files[0], given)
    except ValueError as error:
        if "columns" in given or "Pass column" not in str(error):
            raise
        raise ValueError(f"{error} For an asset on several series, name each with --columns.") from None
