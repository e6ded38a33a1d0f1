"""torchfgmc calibrate-options."""

from pathlib import Path

from torchfgmc.calibration.options.surface import fit_surface
from torchfgmc.cli.flags import OUTPUT, PAIRS, TABLE, Command, Flags, destinations, taken_by
from torchfgmc.io.model_file import load_model
from torchfgmc.io.reading import read_option_quotes

_OPTIONS: dict[str, Flags] = {
    "reading": {
        "valuation_date": ("today (default: the file's trade date)", {}),
        "columns": ("the header of the expiry, strike, forward, price, volatility, kind or contract", PAIRS),
        **TABLE,
    },
    "fitting": {
        "model": ("a model file to start from (default: two OUNTS factors, with loadings by month)", {}),
        "free": ("the parameters to fit (default: the factors' and the loadings)", {"nargs": "+"}),
        "rate": ("the interest rate that discounts the premiums (default: the model's, or 0)", {"type": float}),
        "min_delta": ("leave out options further from the money (default: 0.1)", {"type": float}),
        "min_days": ("leave out options that expire sooner (default: 11)", {"type": float}),
        "max_years": ("leave out options that expire later (default: 2.03)", {"type": float}),
    },
    "output": OUTPUT,
}


def run(argv: list[str]) -> None:
    command = Command(
        "calibrate-options",
        "Fit a model to a day's European options on futures. Writes a model, and a plot of smiles and term structure.",
        "a CSV or xlsx file with a row for each quote",
        _OPTIONS,
    )
    if (given := command.parse(argv)) is None:
        return
    paths = destinations(Path(given["file"]), given)
    options = taken_by(fit_surface, given)
    with command.advising_flags():
        if "model" in options:
            options["model"] = load_model(options["model"])
        fit = fit_surface(read_option_quotes(given["file"], **taken_by(read_option_quotes, given)), **options)
    command.write(fit, paths, "json" in given)
