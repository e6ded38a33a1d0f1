"""Timing, and printing the results as Markdown."""

import os
import platform
import time
from pathlib import Path

import torch

from torchfgmc.processes.tables import clear_tables


def seconds(work, repeats=3):
    """The best of some runs, each with no table cached."""
    times = []
    for _ in range(repeats):
        clear_tables()
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turn(works, repeats=5):
    """The best time of each, from runs in turn, so that a slow spell of the machine falls on all alike."""
    rounds = [[seconds(work, 1) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def hardware():
    info = Path("/proc/cpuinfo")
    names = (
        [line.split(":")[1].strip() for line in info.read_text().splitlines() if "model name" in line]
        if info.exists()
        else []
    )
    threads = f"{torch.get_num_threads()} threads, torch {torch.__version__}"
    return f"{os.cpu_count()} cores of {(names or [platform.processor()])[0]}, {threads}"


def print_table(header, rows):
    for row in [header, ["---"] * len(header), *rows]:
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
    print()
