"""Files of paths: .pt, .npy and .csv."""

import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_choice, check_memory
from torchfgmc._common.files import atomic_path
from torchfgmc._common.parameters import CPU

_FORMAT = {"format": "torchfgmc-paths", "version": 1}


class PathHeader(NamedTuple):
    times: Tensor
    n_paths: int
    commodities: tuple[str, ...]
    seed: int
    dtype: str

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n_paths, len(self.times), *([len(self.commodities)] if self.commodities else []))


def check_room(output: Path, header: PathHeader) -> None:
    """Refuse a file that cannot be written, before any path is drawn."""
    check_choice("The suffix of output", output.suffix, _WRITERS)
    n_bytes = np.prod(header.shape, dtype=float) * np.dtype(header.dtype).itemsize
    if output.suffix == ".pt":
        check_memory("n_paths in a .pt file", n_bytes, CPU, "Lower n_paths, or write .npy, which goes in chunks.")
    if output.suffix == ".csv":
        n_bytes *= 3
    free = shutil.disk_usage(next(folder for folder in output.resolve().parents if folder.exists())).free
    if n_bytes > free:
        raise ValueError(
            f"{output} would take {n_bytes / 1e9:,.1f} GB, and {free / 1e9:,.1f} GB is free. Lower n_paths."
        )


def write_paths(output: Path, header: PathHeader, chunks: Iterable[Tensor]) -> None:
    with atomic_path(output) as scratch, scratch.open("wb") as file:
        _WRITERS[output.suffix](file, header, chunks)


def _write_pt(file: BinaryIO, header: PathHeader, chunks: Iterable[Tensor]) -> None:
    paths, done = torch.empty(header.shape, dtype=getattr(torch, header.dtype), device=CPU), 0
    for chunk in chunks:
        paths[done : done + len(chunk)] = chunk
        done += len(chunk)
    described = {"times": header.times, "seed": header.seed, "commodities": list(header.commodities)}
    torch.save({**_FORMAT, **described, "paths": paths}, file)


def _write_npy(file: BinaryIO, header: PathHeader, chunks: Iterable[Tensor]) -> None:
    described = {"descr": np.dtype(header.dtype).str, "fortran_order": False, "shape": header.shape}
    np.lib.format.write_array_header_1_0(file, described)
    for chunk in chunks:
        chunk.numpy().tofile(file)


def _write_csv(file: BinaryIO, header: PathHeader, chunks: Iterable[Tensor]) -> None:
    # A label starts with t=, so a commodity's name can never be read as a spreadsheet formula.
    names = [" " + name.replace('"', '""') for name in map(str, header.commodities)] or [""]
    labels = [f'"t={time!r}{name}"' for time in header.times.tolist() for name in names]
    file.write((",".join(labels) + "\n").encode())
    for chunk in chunks:
        np.savetxt(file, chunk.flatten(1).numpy(), "%.17g" if header.dtype == "float64" else "%.9g", ",")


_WRITERS = {".pt": _write_pt, ".npy": _write_npy, ".csv": _write_csv}
