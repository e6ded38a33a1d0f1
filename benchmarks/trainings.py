"""What the starter configs learn: python benchmarks/trainings.py CONFIG [FIGURE]."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import print_table


def with_error(row, key):
    return f"{row[key]:.3f} ({row[f'{key}_stderr']:.3f})"


def print_hedge(title, figures):
    keys = "pnl_std", "shortfall", "above_learnt"
    rows = [[row["strategy"], *(with_error(row, key) for key in keys)] for row in figures["strategies"]]
    print_table([title, "P&L deviation", "Expected shortfall", "Above the learnt"], rows)


def print_surrogate(title, figures):
    row = [figures["n_prices"], figures["rmse_bp"], figures["worst_bp"], f"{figures['speed_up']:,.0f}"]
    print_table([f"{title}: prices", "RMSE, bp", "Worst, bp", "Speed-up"], [row])


if __name__ == "__main__":
    name, *figure = sys.argv[1:]
    config = Path(__file__).parents[1] / "configs" / f"{name}.yaml"
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        command = [sys.executable, "-m", "torchfgmc", "train", config, "--trainer.default_root_dir", folder, "--json"]
        figures = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        title = f"`{name}`, {time.perf_counter() - start:.0f} s"
        for path in figure:
            shutil.copy(figures["plot"], path)
    (print_hedge if "strategies" in figures else print_surrogate)(title, figures)
