"""torchfgmc backtest."""

from pathlib import Path
from typing import Any

import pandas as pd

from torchfgmc._common.parameters import as_device
from torchfgmc._common.plots import check_figure_path
from torchfgmc.calibration.history.sample import SAMPLE_FILE
from torchfgmc.cli.flags import SPAN, TABLE, Command, Flags, taken_by, within_span
from torchfgmc.cli.histories import READING, VOLUMES, read_history
from torchfgmc.cli.tables import show
from torchfgmc.io.reading import read_prices, read_settlements
from torchfgmc.io.table_file import check_table_path
from torchfgmc.learn.hedging import Hedger
from torchfgmc.learn.hedging.backtest import backtest

_OPTIONS: dict[str, Flags] = {
    "reading": {
        "futures": ("a file of futures, by contract or by nearby", {"metavar": "FILE"}),
        "spot": (
            "a file of spot prices, or 'sample', for a contract on those; for a PPA, with its output",
            {"metavar": "FILE"},
        ),
        "expiries": ("for futures by nearby, a file of last trading days (default: found from the prices)", {}),
        "column": ("the prices' header, or a part of it", {}),
        "columns": (f"for a PPA, --spot has {READING['columns'][0]}", READING["columns"][1]),
        "timezone": READING["timezone"],
        **VOLUMES,
        **TABLE,
        **SPAN,
    },
    "testing": {
        "device": ("such as cuda", {}),
        "every": ("days from one start to the next (default: one for each contract)", {"type": int}),
    },
    "output": {
        "output": ("the trades, as CSV or xlsx (default: trades.csv)", {}),
        "report": ("the figure, as PNG, PDF or SVG (default: beside the trades)", {}),
        "json": ("print JSON", {"action": "store_true"}),
    },
}


def run(argv: list[str]) -> None:
    command = Command(
        "backtest",
        "Roll a trained hedge through a history, beside the baselines. Writes its trades, and a plot.",
        "the checkpoint of a Hedger, as torchfgmc train writes it",
        _OPTIONS,
    )
    if (given := command.parse(argv)) is None:
        return
    output = Path(given.get("output", "trades.csv"))
    report = Path(given.get("report", output.with_suffix(".png")))
    check_table_path(output)
    check_figure_path(report)
    sources = [Path(given[name]).resolve() for name in ("futures", "spot", "expiries") if name in given]
    if not {"futures", "spot"} & given.keys() or output.resolve() in sources:
        raise ValueError("Give the history with --futures FILE, --spot FILE or both, and another file as --output.")
    with command.advising_flags():
        hedger = Hedger.load_from_checkpoint(given["file"], "cpu").to(as_device(given.get("device", "cpu")))
        if hedger.judged().problem.settlement is None:
            result = backtest(hedger, within_span(_history(given), given), every=given.get("every"))
        elif {"futures", "spot"} <= given.keys():
            settlements = read_settlements(given["futures"], **taken_by(read_settlements, given))
            result = backtest(hedger, settlements, every=given.get("every"), spot=read_history(given["spot"], given))
        else:
            raise ValueError("A PPA, a battery or a plant needs both --futures FILE and --spot FILE.")
    result.save_trades(output)
    result.plot(report)
    if "json" in given:
        show(result.summary() | {"trades": str(output), "report": str(report)}, as_json=True)
    else:
        print(f"{result}\n\nWrote {output} and {report}.")


def _history(given: dict[str, Any]) -> pd.DataFrame:
    parts = []
    if "futures" in given:
        parts.append(read_settlements(given["futures"], **taken_by(read_settlements, given)))
    if "spot" in given:
        path = SAMPLE_FILE if given["spot"] == "sample" else given["spot"]
        parts.append(read_prices(path, **taken_by(read_prices, given)).tz_localize(None).to_frame("spot"))
    return pd.concat(parts, axis=1, sort=True)
