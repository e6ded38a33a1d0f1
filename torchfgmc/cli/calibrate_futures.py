"""torchfgmc calibrate-futures."""

from pathlib import Path

from torchfgmc.calibration.futures.fitting import calibrate_to_futures
from torchfgmc.cli.flags import OUTPUT, SPAN, SWITCH, TABLE, Command, Flags, destinations, taken_by, within_span
from torchfgmc.io.reading import read_settlements

_OPTIONS: dict[str, Flags] = {
    "reading": {
        "column": ("the prices' header, in a file with a row for each quote", {}),
        "delivery": ("its column of contracts, or those of the first and last days", {"nargs": "+"}),
        "expiries": ("for columns by nearby, a file of last trading days (default: found from the prices)", {}),
        **TABLE,
        **SPAN,
    },
    "fitting": {
        "factors": ("a number of Gaussian factors, or a list such as GaussianOU OUNTS (default: auto)", {"nargs": "+"}),
        "seasonal": ("loadings by month of delivery (default: given two years)", SWITCH),
        "form": ("additive allows negative prices (default: log)", {"choices": ["log", "additive"]}),
        "rate": ("the model's interest rate (default: 0)", {"type": float}),
    },
    "output": OUTPUT,
}


def run(argv: list[str]) -> None:
    command = Command(
        "calibrate-futures",
        "Fit factors, correlations and seasonal loadings to a history of forward curves. Writes a model and a report.",
        "a CSV or xlsx file with a row for each quote, or a column for each contract or nearby month",
        _OPTIONS,
    )
    if (given := command.parse(argv)) is None:
        return
    paths = destinations(Path(given["file"]), given)
    options = taken_by(calibrate_to_futures, given)
    first, *others = options.get("factors", ["auto"])
    if not others and (first == "auto" or first.isdigit()):
        options["factors"] = int(first) if first.isdigit() else first
    with command.advising_flags():
        settlements = read_settlements(given["file"], **taken_by(read_settlements, given))
        fit = calibrate_to_futures(within_span(settlements, given), **options)
    command.write(fit, paths, "json" in given)
