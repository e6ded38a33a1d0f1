"""torchfgmc simulate."""

import shutil
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchfgmc._common.checks import as_count, check_choice, check_memory
from torchfgmc._common.files import atomic_path
from torchfgmc._common.parameters import CPU
from torchfgmc._common.plots import figure
from torchfgmc.calendars.grids import as_grid
from torchfgmc.cli.parsing import parse
from torchfgmc.cli.tables import show
from torchfgmc.market import MarketModel, year_fractions
from torchfgmc.processes import OUProcess
from torchfgmc.sampling.uniforms import resolve_seed

_FORMAT = {"format": "torchfgmc-paths", "version": 1}
_PLOTTED_VALUES = 2**22
_KEYS = {
    "model": (Any, ..., "a market model or a process, or the path of a model file"),
    "times": (Any, ..., "years, dates or a schedule"),
    "n_paths": (float, 10_000, "how many paths"),
    "seed": (int | None, None, "by default, a fresh one, which is printed"),
    "dtype": (Literal["float64", "float32"], "float64", "of the output"),
    "output": (str, "paths.pt", "a .pt, .npy or .csv file"),
    "plot": (bool | str, False, "draw a fan chart beside the output, or in this image file"),
    "json": (bool, False, "print JSON"),
}


def run(argv: list[str]) -> None:
    config = parse("simulate", "Write price paths to a file.", _KEYS, argv)
    if config is None:
        return
    model, output, n_paths = config.model, Path(config.output), as_count("n_paths", config.n_paths)
    if not isinstance(model, MarketModel | OUProcess) or model.batch_shape:
        raise ValueError(f"model must be one market model or process, but got {model!r}.")
    check_choice("The suffix of output", output.suffix, (".pt", ".npy", ".csv"))
    times = as_grid(year_fractions(config.times, getattr(model, "valuation_date", None)))
    names, seed, dtype = getattr(model, "commodities", ()), resolve_seed(config.seed), getattr(torch, config.dtype)
    shape = (n_paths, len(times), *([len(names)] if names else []))
    _check_room(output, np.prod(shape, dtype=float) * dtype.itemsize)

    chunks = model.simulate_chunks(times, n_paths, seed, dtype=dtype)
    first = next(chunks)
    with atomic_path(output) as scratch:
        header = {"times": times, "seed": seed, "commodities": list(names)}
        _write(scratch, _counted(chain([first], chunks), n_paths), shape, config.dtype, header)
    figures = {"output": str(output), "shape": list(shape), "seed": seed}
    if config.plot:
        figures["plot"] = str(output.with_suffix(".png")) if config.plot is True else config.plot
        _fan_chart(figures["plot"], times, first[: max(_PLOTTED_VALUES // len(times), 1)], names)
    show(figures, config.json)


def _check_room(output: Path, n_bytes: float) -> None:
    if output.suffix == ".pt":
        check_memory("n_paths in a .pt file", n_bytes, CPU, "Lower n_paths, or write .npy, which goes in chunks.")
    n_bytes *= 3 if output.suffix == ".csv" else 1
    free = shutil.disk_usage(next(folder for folder in output.resolve().parents if folder.exists())).free
    if n_bytes > free:
        raise ValueError(
            f"{output} would take {n_bytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. Lower n_paths."
        )


def _counted(chunks: Iterable[Tensor], n_paths: int) -> Iterator[Tensor]:
    with tqdm(total=n_paths, unit="path", unit_scale=True, delay=1, leave=False) as bar:
        for chunk in chunks:
            yield chunk
            bar.update(len(chunk))


def _write(path: Path, chunks: Iterable[Tensor], shape: tuple[int, ...], dtype: str, header: dict[str, Any]) -> None:
    with path.open("wb") as file:
        if path.suffix == ".pt":
            paths, done = torch.empty(shape, dtype=getattr(torch, dtype), device=CPU), 0
            for chunk in chunks:
                paths[done : (done := done + len(chunk))] = chunk
            torch.save({**_FORMAT, **header, "paths": paths}, file)
        elif path.suffix == ".npy":
            np.lib.format.write_array_header_1_0(
                file, {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
            )
            for chunk in chunks:
                chunk.numpy().tofile(file)
        else:
            # A label starts with t=, so a commodity's name can never be read as a spreadsheet formula.
            names = [" " + name.replace('"', '""') for name in map(str, header["commodities"])] or [""]
            labels = [f'"t={time!r}{name}"' for time in header["times"].tolist() for name in names]
            file.write((",".join(labels) + "\n").encode())
            for chunk in chunks:
                np.savetxt(file, chunk.flatten(1).numpy(), "%.17g" if dtype == "float64" else "%.9g", ",")


def _fan_chart(path: Any, times: Tensor, paths: Tensor, names: tuple[str, ...]) -> None:
    with figure(path, columns=len(names) or 1) as axes:
        for axis, values, name in zip(np.atleast_1d(axes), np.atleast_3d(paths).T, names or [""], strict=True):
            for share in 99, 90, 50:
                low, high = np.percentile(values, [50 - share / 2, 50 + share / 2], axis=1)
                axis.fill_between(
                    times, low, high, color="C0", alpha=0.7 - share / 180, lw=0, label=f"{share}% of paths"
                )
            axis.plot(times, values.mean(1), color="black", label="mean")
            for i, one in enumerate(values.T[:2]):
                axis.plot(times, one, color=f"C{i + 1}", lw=0.7)
            axis.set(xlabel="years", ylabel="value")
            axis.set_title(str(name), parse_math=False)
            axis.legend(loc="upper left", fontsize="small")
