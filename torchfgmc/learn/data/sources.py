"""Paths with the prices of some instruments, from one model or from several in turn."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfgmc.calendars.dates import Times
from torchfgmc.learn.instruments import Instrument, InstrumentPrices
from torchfgmc.market import MarketModel, MarketPaths
from torchfgmc.market.paths import PathMaker
from torchfgmc.sampling.uniforms import Uniforms

_PATHS_A_MODEL = 2**36  # each model numbers its paths in a range of its own, so they are independent
_VALUES_AT_ONCE = 2**21


class PathsOfModels:
    """Path p is from model p modulo their number. ``parameters``, ``[models, n]``, follow each path's factors."""

    def __init__(
        self,
        models: Sequence[MarketModel],
        times: Tensor,
        instruments: Sequence[Instrument],
        with_factors: bool,
        parameters: Tensor | None = None,
        written: Times | None = None,
    ) -> None:
        self._parameters, self._makers = parameters, []
        self._with_factors = with_factors
        for dynamics in (model.prepare() for model in models):
            prices = InstrumentPrices(dynamics, instruments, times)
            make = PathMaker(dynamics, times, prices.underlyings, with_factors or prices.needs_states, written=written)
            self._makers.append((make, prices))

    def __call__(self, uniforms: Uniforms, paths: range, dtype: torch.dtype) -> MarketPaths:
        count, parts = len(self._makers), []
        rounds = range(paths.start // count, -(-paths.stop // count))
        for i, (make, prices) in enumerate(self._makers):
            own = make(
                uniforms, range(i * _PATHS_A_MODEL + rounds.start, i * _PATHS_A_MODEL + rounds.stop), dtype=dtype
            )
            factors = own.factors if self._with_factors else own.factors[..., :0]
            if self._parameters is not None:
                values = self._parameters[i].to(factors.dtype).to(factors.device)
                factors = torch.cat([factors, values.expand(*factors.shape[:2], -1)], -1)
            parts.append(MarketPaths(own.times, own.spot, factors, prices(own.forwards, own.factors)))
        if count == 1:
            return parts[0]
        times, *fields = zip(*parts, strict=True)
        first = paths.start % count
        return MarketPaths(times[0], *(torch.stack(field, 1).flatten(0, 1)[first:][: len(paths)] for field in fields))


def rows_of(paths: MarketPaths, rows: Tensor | slice) -> MarketPaths:
    return MarketPaths(paths.times, paths.spot[rows], paths.factors[rows], paths.forwards[rows])


def as_paths(batch: Any) -> MarketPaths:
    """Checked, with a part that is None or empty as ``[paths, times, 0]``."""
    if not isinstance(batch, tuple | list) or len(batch) != 4:
        raise ValueError(f"Paths must be MarketPaths(times, spot, factors, forwards), but got {batch!r:.80}.")
    times, *given = (None if part is None else torch.as_tensor(part) for part in batch)
    parts = {
        name: part
        for name, part in zip(MarketPaths._fields[1:], given, strict=True)
        if part is not None and part.numel()
    }
    if times is None or times.ndim != 1 or not parts:
        raise ValueError("Paths need a list of times, and at least one path of spot prices, factors or forwards.")
    first = next(iter(parts.values()))
    for name, part in parts.items():
        if part.shape[:2] != (len(first), len(times)) or part.ndim > 3:
            wanted = [len(first), len(times)]
            raise ValueError(
                f"{name} must be [paths, times] = {wanted}, with at most one more dimension, but "
                f"has shape {list(part.shape)}."
            )
        part = part if part.is_floating_point() else part.float()
        parts[name] = part if name == "spot" or part.ndim == 3 else part[..., None]
    nothing = next(iter(parts.values())).new_empty(len(first), len(times), 0)
    return MarketPaths(times, *(parts.get(name, nothing) for name in MarketPaths._fields[1:]))


def held_out(data: Any) -> Iterator[MarketPaths]:
    """The test batches of a DataModule, any other batches, or some paths a part at a time."""
    if hasattr(data, "test_dataloader"):
        if not hasattr(data, "batch"):
            data.setup("test")
        data = data.test_dataloader()
    if isinstance(data, tuple) and len(data) == 4 and not isinstance(data[0], tuple):
        paths = as_paths(data)
        size = max(_VALUES_AT_ONCE // len(paths.times), 1)
        return (rows_of(paths, slice(first, first + size)) for first in range(0, len(paths.spot), size))
    if not isinstance(data, Iterable) or isinstance(data, str | Tensor) or hasattr(data, "iloc"):
        raise ValueError(
            f"Give a DataModule, MarketPaths or batches of them, not {type(data).__name__}. For a price history, use "
            "backtest, or PriceDataModule.from_history."
        )
    return map(as_paths, data)
