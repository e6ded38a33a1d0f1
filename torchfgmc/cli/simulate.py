"""torchfgmc simulate."""

from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchfgmc._common.checks import as_count
from torchfgmc._common.plots import figure, label_dates
from torchfgmc.cli.models import CURVE_HELP
from torchfgmc.cli.parsing import parse
from torchfgmc.cli.tables import show
from torchfgmc.io.path_file import PathHeader, check_room, write_paths
from torchfgmc.market import MarketModel
from torchfgmc.processes import Factor
from torchfgmc.sampling.uniforms import resolve_seed

_PLOTTED_VALUES = 2**22  # the fan chart is of the first paths that fit in this
_KEYS = {
    "model": (Any, ..., "a market model or a process, or the path of a model file"),
    "times": (Any, ..., "years, dates or a schedule"),
    "n_paths": (float, 10_000, "how many paths"),
    "seed": (int | None, None, "by default, a fresh one, which is printed"),
    "dtype": (Literal["float64", "float32"], "float64", "of the output"),
    "output": (str, "paths.pt", "a .pt, .npy, .csv or .parquet file"),
    "headings": (Literal["years", "dates"] | None, None, "by default years, but dates for a dated model in Parquet"),
    "curve": (Any, None, CURVE_HELP),
    "plot": (bool | str, False, "draw a fan chart beside the output, or in this image file"),
    "device": (str | None, None, "where to draw, such as cuda"),
    "json": (bool, False, "print JSON"),
}


def run(argv: list[str]) -> None:
    config = parse("simulate", "Write price paths to a file.", _KEYS, argv)
    if config is None:
        return
    model = config.model
    output = Path(config.output)
    n_paths = as_count("n_paths", config.n_paths)
    if not isinstance(model, MarketModel | Factor) or model.batch_shape:
        raise ValueError(f"model must be one market model or process, but got {model!r}.")
    times = model.timeline.grid(config.times)
    names = getattr(model, "commodities", ())
    seed = resolve_seed(config.seed)
    is_dated = model.timeline.origin is not None
    has_dates = config.headings == "dates" or (config.headings is None and is_dated and output.suffix == ".parquet")
    if has_dates:
        model.timeline.dated_origin("headings is 'dates'")
    header = PathHeader(times, n_paths, names, seed, config.dtype, model.timeline.stamps(times) if has_dates else None)
    check_room(output, header)

    dtype = getattr(torch, config.dtype)
    chunks = (
        one.cpu().to(dtype)
        for one in model.simulate_chunks(config.times, n_paths, seed, dtype=dtype, device=config.device)
    )
    first = next(chunks)
    write_paths(output, header, _counted(chain([first], chunks), n_paths))
    figures = {"output": str(output), "shape": list(header.shape), "seed": seed}
    if config.plot:
        figures["plot"] = str(output.with_suffix(".png")) if config.plot is True else config.plot
        when = model.timeline.wall_clock(times) if is_dated else times.numpy()
        _fan_chart(figures["plot"], when, first[: max(_PLOTTED_VALUES // len(times), 1)], names)
    show(figures, config.json)


def _counted(chunks: Iterable[Tensor], n_paths: int) -> Iterator[Tensor]:
    with tqdm(total=n_paths, unit="path", unit_scale=True, delay=1, leave=False, disable=None) as bar:
        for chunk in chunks:
            yield chunk
            bar.update(len(chunk))


def _fan_chart(path: Any, times: np.ndarray, paths: Tensor, names: tuple[str, ...]) -> None:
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
            label_dates(axis, times.dtype.kind == "M", "years")
            axis.set_ylabel("price")
            axis.set_title(str(name), parse_math=False)
            axis.legend(loc="upper left", fontsize="small")
