"""The fused back end: generator, table look-up and recursion in one Numba loop, on plain threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch
from numba import njit, uint64
from torch import Tensor

from torchfgmc._common.compiled import compiled
from torchfgmc._common.parameters import CPU
from torchfgmc.sampling.quantile_table import GUIDE_SIZE
from torchfgmc.sampling.recursion import Recursion
from torchfgmc.sampling.splitmix import GAMMA, MULTIPLIERS, SHIFTS
from torchfgmc.sampling.uniforms import BITS, Uniforms

T = TypeVar("T")

_BLOCK = 128  # paths that advance together, so that their look-ups overlap and their rows stay in the cache
_DRAWS_PER_THREAD = 2**16  # below this, starting a thread costs more than it saves
_UNIT = 2.0**-BITS


def sample_fused(
    recursion: Recursion, uniforms: Uniforms, factor: int, paths: range, start: Tensor, dtype: torch.dtype
) -> Tensor:
    n_steps, n_models = recursion.rows.shape
    # NumPy asks for huge pages, which spares most of the page faults of a fresh torch tensor.
    out = np.empty(
        (n_models, len(paths), n_steps + recursion.keeps_start), np.float32 if dtype == torch.float32 else np.float64
    )
    key, given = _source(uniforms, factor, paths, n_steps)
    offsets = np.empty((0, 0), np.uint8) if recursion.offsets is None else _array(recursion.offsets)
    table = recursion.table
    arrays = [_array(part) for part in (table.knots, table.cubics.flatten(1), table.guide, *recursion[1:4])]
    # A common starting value is passed once, not once a path.
    starts = _array(start[:, :1] if start.stride(1) == 0 else start)

    n_blocks = n_models * -(-len(paths) // _BLOCK)
    in_threads(lambda first, end: _fill(out, first, end, key, given, starts, *arrays, offsets), n_blocks, out.size)
    return torch.from_numpy(out)


def walk_fused(thresholds: Tensor, uniforms: Uniforms, factor: int, paths: range, n_steps: int) -> Tensor:
    out, edges = np.empty((n_steps, len(paths)), np.uint8), _array(thresholds)
    key, given = _source(uniforms, factor, paths, n_steps)
    in_threads(lambda first, end: _walk(out, first, end, key, given, edges), -(-len(paths) // _BLOCK), out.size)
    return torch.from_numpy(out)


def _source(uniforms: Uniforms, factor: int, paths: range, n_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The generator's key, and the uniforms themselves if they are not SplitMix's."""
    is_splitmix = type(uniforms) is Uniforms
    given = np.empty((0, 0)) if is_splitmix else _array(uniforms(factor, paths, range(n_steps), CPU))
    return np.array([uniforms.state(factor), paths.start, uniforms.antithetic], np.uint64), given


def in_threads(work: Callable[[int, int], T], n_blocks: int, n_draws: int) -> list[T]:
    """Call ``work(first, end)`` on equal shares of the blocks, on as many threads as torch uses."""
    n_threads = max(1, min(torch.get_num_threads(), n_blocks, n_draws // _DRAWS_PER_THREAD))
    own, *others = pairwise(n_blocks * thread // n_threads for thread in range(n_threads + 1))
    # A pool made for each call, unlike a shared one, is safe in a forked DataLoader worker.
    with ThreadPoolExecutor(n_threads) as pool:
        futures = [pool.submit(work, *share) for share in others]
        return [work(*own), *(future.result() for future in futures)]


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


@njit(inline="always")
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ z >> uint64(SHIFTS[0])) * uint64(MULTIPLIERS[0])
    z = (z ^ z >> uint64(SHIFTS[1])) * uint64(MULTIPLIERS[1])
    return z ^ z >> uint64(SHIFTS[2])


@njit(inline="always")
def _seed_paths(states: np.ndarray, key: np.ndarray, first: int, size: np.uint64) -> None:
    for j in range(size):
        states[j] = _mix(key[0] + (((key[1] + uint64(first) + j) >> key[2]) + uint64(1)) * uint64(GAMMA))


@njit(inline="always")
def _next_uniforms(
    u: np.ndarray, states: np.ndarray, key: np.ndarray, given: np.ndarray, step: int, first: int, size: np.uint64
) -> None:
    if given.size:
        for j in range(size):
            u[j] = given[step, first + np.int64(j)]
    else:
        counter = uint64(step + 1) * uint64(GAMMA)
        for j in range(size):
            u[j] = max(float(np.int64(_mix(states[j] + counter) >> uint64(64 - BITS))), 1.0) * _UNIT
        if key[2]:
            for i in range(np.int64(~(key[1] + uint64(first)) & uint64(1)), np.int64(size), 2):
                u[i] = 1 - u[i]


@compiled()
def _walk(
    out: np.ndarray, first_block: int, end_block: int, key: np.ndarray, given: np.ndarray, thresholds: np.ndarray
) -> None:
    u, states, now = np.empty(_BLOCK), np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.int64)
    for first in range(first_block * _BLOCK, end_block * _BLOCK, _BLOCK):
        size = min(_BLOCK, out.shape[1] - first)
        _seed_paths(states, key, first, uint64(size))
        now[:] = len(thresholds) - 1
        for step in range(out.shape[0]):
            _next_uniforms(u, states, key, given, step, first, uint64(size))
            for j in range(size):
                following = 0
                for k in range(thresholds.shape[1]):
                    following += u[j] >= thresholds[now[j], k]
                now[j] = out[step, first + j] = following


@compiled(fastmath={"contract"})
def _fill(
    out: np.ndarray,
    first_block: int,
    end_block: int,
    key: np.ndarray,
    given: np.ndarray,
    starts: np.ndarray,
    knots: np.ndarray,
    cubics: np.ndarray,
    guide: np.ndarray,
    decay: np.ndarray,
    shift: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
) -> None:
    # Indices are unsigned in the inner loops, which spares Numba's test for negative ones.
    n_paths, n_columns, n_steps, one = out.shape[1], uint64(out.shape[2]), rows.shape[0], uint64(1)
    lead, blocks_per_model = out.shape[2] - n_steps, (n_paths + _BLOCK - 1) // _BLOCK
    x, u = np.empty(_BLOCK), np.empty(_BLOCK)
    states, pieces = np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.uint64)
    for block in range(first_block, end_block):
        model, first = block // blocks_per_model, block % blocks_per_model * _BLOCK
        size = uint64(min(_BLOCK, n_paths - first))
        _seed_paths(states, key, first, size)
        target = out[model, first:].reshape(-1)
        for j in range(size):
            x[j] = starts[model, min(first + np.int64(j), starts.shape[1] - 1)]
            if lead:
                target[j * n_columns] = x[j]
        for step in range(n_steps):
            _next_uniforms(u, states, key, given, step, first, size)
            row, column = rows[step, model], uint64(lead + step)
            if offsets.size:  # each path has a row of its own, so nothing can be read once for the block
                for j in range(size):
                    p, own = u[j], uint64(row + offsets[step, first + np.int64(j)])
                    piece = uint64(np.uint32(guide[own, uint64(np.int64(p * GUIDE_SIZE))]))
                    while p >= knots[own, piece + one]:
                        piece += one
                    t, at = p - knots[own, piece], piece * uint64(4)
                    square = cubics[own, at + uint64(2)] + t * cubics[own, at + uint64(3)]
                    rise = t * (cubics[own, at + one] + t * square)
                    x[j] = target[j * n_columns + column] = cubics[own, at] + shift[own] + decay[own] * x[j] + rise
                continue
            edges, terms, hints, kept, moved = knots[row], cubics[row], guide[row], decay[row], shift[row]
            for j in range(size):
                piece = uint64(np.uint32(hints[uint64(np.int64(u[j] * GUIDE_SIZE))]))
                pieces[j] = piece + uint64(u[j] >= edges[piece + one])
            for j in range(size):
                p, piece = u[j], pieces[j]
                while p >= edges[piece + one]:
                    piece += one
                t, at = p - edges[piece], piece * uint64(4)
                rise = t * (terms[at + one] + t * (terms[at + uint64(2)] + t * terms[at + uint64(3)]))
                x[j] = target[j * n_columns + column] = terms[at] + moved + kept * x[j] + rise
