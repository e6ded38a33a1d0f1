"""The fused kernel for the CPU: Numba loops on plain threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.sampling import loops
from torchfgmc.sampling.direct import lay_out
from torchfgmc.sampling.loops import BLOCK, Arrays
from torchfgmc.sampling.program import Gradients, Program
from torchfgmc.sampling.quantile_table import QuantileTable
from torchfgmc.sampling.uniforms import Uniforms

T = TypeVar("T")

_DRAWS_PER_THREAD = 2**16  # below this, starting a thread costs more than it saves
_MOST_DIRECT_ROWS = 64  # of 128 kB each; more would not stay in the cache
_DIRECT: WeakKeyDictionary[QuantileTable, np.ndarray] = WeakKeyDictionary()


def forward(program: Program) -> Tensor:
    n_steps, n_factors, n_models = program.steps.rows.shape
    readout = program.readout
    n_paths = len(program.paths)
    width = len(readout.done if readout.sums is None else readout.sums)
    # NumPy asks for huge pages, which spares most of the page faults of a fresh torch tensor.
    out = np.empty((n_models, n_paths, width), np.float32 if program.dtype == torch.float32 else np.float64)
    arrays = _arrays(program)
    n_draws = n_models * n_paths * max(n_steps * n_factors, width)
    in_threads(lambda first, end: loops.forward(out, first, end, *arrays), n_models * -(-n_paths // BLOCK), n_draws)
    return torch.from_numpy(out)


def backward(program: Program, gradient: Tensor) -> Gradients:
    steps = program.steps
    arrays = _arrays(program)
    given = _array(gradient)
    shapes = (
        (*steps.table.knots.shape, 3),
        steps.decay.shape,
        program.readout.weights.shape,
        program.readout.level.shape,
    )
    totals = [np.zeros(shape) for shape in (*shapes, program.starts.shape)]
    for model, own in enumerate(given):
        chosen = np.flatnonzero(own.any(1) if own.shape[1] > 1 else own)  # a path out of the money adds nothing

        def work(first: int, end: int, model: int = model, chosen: np.ndarray = chosen) -> list[np.ndarray]:
            moments, *others = found = [np.zeros_like(total) for total in totals] if first else totals
            loops.backward((moments.reshape(-1), *others), given[model], model, chosen[first:end], *arrays)
            return found

        for found in in_threads(work, len(chosen), len(chosen) * len(steps.rows))[1:]:
            for total, part in zip(totals, found, strict=True):
                total += part
    moments, decay, *others = map(torch.from_numpy, totals)
    return Gradients(moments, decay, moments[..., 0].sum(1), *others)


def _arrays(program: Program) -> tuple[Arrays, Arrays, Arrays, Arrays]:
    steps = program.steps
    readout = program.readout
    table = program.steps.table
    offsets = np.empty((0, 0), np.uint8) if program.offsets is None else _array(program.offsets)
    sums = np.empty((0, 0)) if readout.sums is None else _array(readout.sums)
    knots, cubics, guide = (_array(part).reshape(-1) for part in (table.knots, table.cubics, table.guide))
    slices = np.empty(0)
    if program.offsets is None and len(table.knots) <= _MOST_DIRECT_ROWS:
        if table not in _DIRECT:
            _DIRECT[table] = lay_out(_array(table.knots), _array(table.cubics), table.slack).reshape(-1)
        slices = _DIRECT[table]
    return (
        _source(program.uniforms, program.paths, *program.source()),
        (knots, cubics, guide.view(np.uint32), np.uint64(table.knots.shape[1]), slices),
        (_array(steps.rows), _array(steps.decay), _array(steps.shift), offsets, _array(program.starts)),
        (
            _array(readout.bounds(len(steps.rows))),
            _array(readout.weights),
            _array(readout.level),
            readout.is_exponential,
            sums,
        ),
    )


def _source(uniforms: Uniforms, paths: range, keys: list[int], given: Tensor | None) -> Arrays:
    drawn = np.empty((0, 0, 0)) if given is None else _array(given)
    return np.array(keys, np.uint64), np.uint64(paths.start), np.uint64(uniforms.antithetic), drawn


def walk_fused(thresholds: Tensor, uniforms: Uniforms, factor: int, paths: range, n_steps: int) -> Tensor:
    out = np.empty((n_steps, len(paths)), np.uint8)
    edges = _array(thresholds)
    given = None if uniforms.is_counted(factor) else uniforms(factor, paths, range(n_steps), CPU)[None]
    source = _source(uniforms, paths, [uniforms.state(factor)], given)
    in_threads(lambda first, end: loops.walk(out, first, end, source, edges), -(-len(paths) // BLOCK), out.size)
    return torch.from_numpy(out)


def exponential_sums(scales: Tensor, exposures: Tensor, states: Tensor) -> Tensor:
    """``[times, paths]``, as the loop of that name describes."""
    arrays = [_array(part.double()) for part in (scales, exposures, states)]
    out = np.empty(states.shape[::2])
    # Later times have fewer deliveries left, so the threads take them in turn.
    order = np.concatenate([np.arange(0, len(out), 2), np.arange(1, len(out), 2)])

    def work(first: int, end: int) -> None:
        for time in order[first:end]:
            loops.exponential_sums(out, time, time + 1, *arrays)

    in_threads(work, len(out), out.size * scales.shape[1])
    return torch.from_numpy(out).to(states.dtype)


def in_threads(work: Callable[[int, int], T], n_blocks: int, n_draws: int) -> list[T]:
    """Call ``work(first, end)`` on equal shares of the blocks, on as many threads as torch uses."""
    n_threads = max(1, min(torch.get_num_threads(), n_blocks, n_draws // _DRAWS_PER_THREAD))
    own, *others = pairwise(n_blocks * thread // n_threads for thread in range(n_threads + 1))
    if not others:
        return [work(*own)]
    # A pool made for each call, unlike a shared one, is safe in a forked DataLoader worker.
    with ThreadPoolExecutor(n_threads) as pool:
        futures = [pool.submit(work, *share) for share in others]
        return [work(*own), *(future.result() for future in futures)]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()
