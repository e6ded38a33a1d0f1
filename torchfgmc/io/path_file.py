"""Files of paths: .pt, .npy, .csv and .parquet."""

import json
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.checks import check_choice, check_memory
from torchfgmc._common.extras import require
from torchfgmc._common.files import atomic_path
from torchfgmc._common.parameters import CPU

_FORMAT = {"format": "torchfgmc-paths", "version": 1}


class PathHeader(NamedTuple):
    times: Tensor
    n_paths: int
    commodities: tuple[str, ...]
    seed: int
    dtype: str
    dates: list[str] | None = None  # in place of the years, in headings

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n_paths, len(self.times), *([len(self.commodities)] if self.commodities else []))


def check_room(output: Path, header: PathHeader) -> None:
    """Refuse a file that cannot be written, before any path is drawn."""
    check_choice("The suffix of output", output.suffix, _WRITERS)
    n_bytes = np.prod(header.shape, dtype=float) * np.dtype(header.dtype).itemsize
    if output.suffix == ".pt":
        check_memory("n_paths in a .pt file", n_bytes, CPU, "Lower n_paths, or write .npy, which goes in chunks.")
    if output.suffix == ".parquet":
        require("pyarrow.parquet", "parquet", "A Parquet file")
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
    paths = torch.empty(header.shape, dtype=getattr(torch, header.dtype), device=CPU)
    done = 0
    for chunk in chunks:
        paths[done : done + len(chunk)] = chunk
        done += len(chunk)
    described = {"times": header.times, "seed": header.seed, "commodities": list(header.commodities)}
    torch.save({**_FORMAT, **described, **({"dates": header.dates} if header.dates else {}), "paths": paths}, file)


def _write_npy(file: BinaryIO, header: PathHeader, chunks: Iterable[Tensor]) -> None:
    described = {"descr": np.dtype(header.dtype).str, "fortran_order": False, "shape": header.shape}
    np.lib.format.write_array_header_1_0(file, described)
    for chunk in chunks:
        chunk.numpy().tofile(file)


def _headings(header: PathHeader) -> list[str]:
    """Each starts with t= or a date, so a commodity's name can never be read as a spreadsheet formula."""
    names = [f" {name}" for name in header.commodities] or [""]
    return [time + name for time in header.dates or [f"t={time!r}" for time in header.times.tolist()] for name in names]


def _write_parquet(file: BinaryIO, header: PathHeader, chunks: Iterable[Tensor]) -> None:
    parquet, arrow = (require(name, "parquet", "A Parquet file") for name in ("pyarrow.parquet", "pyarrow"))
    about = _FORMAT | {"times": header.times.tolist(), "seed": header.seed, "commodities": list(header.commodities)}
    schema = arrow.schema([(name, header.dtype) for name in _headings(header)], {"torchfgmc": json.dumps(about)})
    with parquet.ParquetWriter(file, schema, use_dictionary=False, write_statistics=False) as writer:
        for chunk in chunks:
            writer.write_table(arrow.table(list(chunk.flatten(1).T.contiguous().numpy()), schema=schema))


def _write_csv(file: BinaryIO, header: PathHeader, chunks: Iterable[Tensor]) -> None:
    labels = ['"' + heading.replace('"', '""') + '"' for heading in _headings(header)]
    file.write((",".join(labels) + "\n").encode())
    for chunk in chunks:
        np.savetxt(file, chunk.flatten(1).numpy(), "%.17g" if header.dtype == "float64" else "%.9g", ",")


_WRITERS = {".pt": _write_pt, ".npy": _write_npy, ".csv": _write_csv, ".parquet": _write_parquet}
