"""The fused kernel for the CPU: Numba loops on plain threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.sampling import loops
from torchfgmc.sampling.cells import Cells
from torchfgmc.sampling.loops import BLOCK, TILE, Arrays, Scratch, rows_of_a_block
from torchfgmc.sampling.program import Gradients, Program
from torchfgmc.sampling.quantile_table import QuantileTable
from torchfgmc.sampling.uniforms import Uniforms

T = TypeVar("T")

_DRAWS_PER_THREAD = 2**16  # below this, starting a thread costs more than it saves
_MOST_ROWS = 64  # with cells, which take up to 200 kB a row; more are quicker to search than to lay out
_MOST_ROWS_OF_REGIMES = 256  # since a season's steps each have a row for every regime
_CELLS: WeakKeyDictionary[QuantileTable, Cells] = WeakKeyDictionary()


def forward(program: Program) -> Tensor:
    n_steps, n_factors, n_models = program.steps.rows.shape
    readout = program.readout
    n_paths = len(program.paths)
    width = len(readout.done if readout.sums is None else readout.sums)
    # NumPy asks for huge pages, which spares most of the page faults of a fresh torch tensor.
    out = np.empty((n_models, n_paths, width), np.float32 if program.dtype == torch.float32 else np.float64)
    arrays = _arrays(program)
    n_draws = n_models * n_paths * max(n_steps * n_factors, width)

    def work(first: int, end: int) -> None:
        x, u = rows_of_a_block(2, n_factors)
        tile = rows_of_a_block(TILE if readout.sums is None else width)
        loops.forward(out, first, end, x, u, tile, Scratch.of(n_factors), *arrays)

    in_threads(work, n_models * -(-n_paths // BLOCK), n_draws)
    return torch.from_numpy(out)


def backward(program: Program, gradient: Tensor) -> Gradients:
    steps = program.steps
    readout = program.readout
    n_steps, n_factors, _ = steps.rows.shape
    arrays = _arrays(program)
    shapes = steps.table.cubics.shape, steps.decay.shape, readout.weights.shape, readout.level.shape
    totals = [np.zeros(shape) for shape in (*shapes, program.starts.shape)]
    for model, own in enumerate(_array(gradient)):
        chosen = np.flatnonzero(np.einsum("ij->i", np.abs(own)) != 0)  # a path out of the money adds nothing

        def work(first: int, end: int, model: int = model, own: Any = own, chosen: Any = chosen) -> list[np.ndarray]:
            found = [np.zeros_like(total) for total in totals] if first else totals
            x, uniforms = rows_of_a_block(2, n_steps + 1, n_factors)
            room = x, uniforms, rows_of_a_block(n_factors), rows_of_a_block(own.shape[1]), rows_of_a_block()
            loops.backward(tuple(found), own, model, chosen[first:end], room, Scratch.of(n_factors), *arrays)
            return found

        for found in in_threads(work, len(chosen), len(chosen) * n_steps)[1:]:
            for total, part in zip(totals, found, strict=True):
                total += part
    of_rises, decay, *others = map(torch.from_numpy, totals)
    moments = _as_shares(of_rises, steps.table)
    return Gradients(moments, decay, moments[..., 0].sum(1), *others)


def _as_shares(moments: Tensor, table: QuantileTable) -> Tensor:
    """From moments of the rise within each piece to those of its share of the piece's whole rise."""
    starts = table.cubics[..., 0].detach()
    spans = starts.diff(append=starts[:, -1:])
    inverse = torch.where(spans > 1e-100, 1 / spans, 0.0)
    return torch.stack([moments[..., power] * inverse**power for power in range(3)], -1)


def _cells(table: QuantileTable, most_rows: int) -> tuple[int, int, int]:
    """As ``quantiles`` takes them; zeros if its draws are searched for. The cells live as long as the table does."""
    if table.unit is not None:
        address, bits, _ = _cells(table.unit, most_rows)
        return address, bits, 0
    if len(table.knots) > most_rows:
        return 0, 0, 0
    # If two threads get here at once, the first one's cells stay, since it may be using them.
    cells = _CELLS.get(table) or _CELLS.setdefault(table, Cells(_array(table.knots), _array(table.cubics), table.slack))
    return cells.cubics.ctypes.data, cells.bits, cells.cubics.shape[1]


def _arrays(program: Program) -> tuple[Arrays, Arrays, Arrays, Arrays]:
    steps = program.steps
    readout = program.readout
    table = program.steps.table
    offsets = np.empty((0, 0), np.uint8) if program.offsets is None else _array(program.offsets)
    sums = np.empty((0, 0)) if readout.sums is None else _array(readout.sums)
    most_rows = _MOST_ROWS if program.offsets is None else _MOST_ROWS_OF_REGIMES
    cells = np.array([_cells(one, most_rows) for one in steps.tables], np.uint64)
    scales = np.concatenate(
        [np.ones(len(one.knots)) if one.unit is None else _array(one.scales) for one in steps.tables]
    )
    first_rows = np.cumsum([0, *(len(one.knots) for one in steps.tables)])
    return (
        _source(program.uniforms, program.paths, *program.source()),
        (_array(table.knots), _array(table.cubics), _array(table.guide), cells, first_rows, scales),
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
    edges = _array(torch.nn.functional.pad(thresholds, (0, -thresholds.shape[1] % 4), value=2.0))
    given = None if uniforms.is_counted(factor) else uniforms(factor, paths, range(n_steps), CPU)[None]
    source = _source(uniforms, paths, [uniforms.state(factor)], given)
    n_blocks = -(-len(paths) // BLOCK)
    in_threads(lambda first, end: loops.walk(out, first, end, Scratch.of(1), source, edges), n_blocks, out.size)
    return torch.from_numpy(out)


def exponential_sums(scales: Tensor, exposures: Tensor, states: Tensor) -> Tensor:
    """``[times, paths]``, as the loop of that name describes."""
    arrays = [_array(part.double()) for part in (scales, exposures.mT, states)]
    out = np.empty(states.shape[::2])
    # Later times have fewer deliveries left, so the threads take them in turn.
    order = np.concatenate([np.arange(0, len(out), 2), np.arange(1, len(out), 2)])

    def work(first: int, end: int) -> None:
        room = rows_of_a_block(states.shape[1]), rows_of_a_block(2)
        for time in order[first:end]:
            loops.exponential_sums(out, time, *room, *arrays)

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
