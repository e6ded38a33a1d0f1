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
    is_splitmix = type(uniforms) is Uniforms
    given = np.empty((0, 0)) if is_splitmix else _array(uniforms(factor, paths, range(n_steps), CPU))
    key = np.array([uniforms.state(factor), paths.start, uniforms.antithetic], np.uint64)
    table = recursion.table
    arrays = [_array(part) for part in (table.knots, table.cubics.flatten(1), table.guide, *recursion[1:4])]
    # A common starting value is passed once, not once a path.
    starts = _array(start[:, :1] if start.stride(1) == 0 else start)

    n_blocks = n_models * -(-len(paths) // _BLOCK)
    in_threads(lambda first, end: _fill(out, first, end, key, given, starts, *arrays), n_blocks, out.size)
    return torch.from_numpy(out)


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
) -> None:
    # Indices are unsigned in the inner loops, which spares Numba's test for negative ones.
    n_paths, n_columns, n_steps, one = out.shape[1], uint64(out.shape[2]), rows.shape[0], uint64(1)
    lead, blocks_per_model = out.shape[2] - n_steps, (n_paths + _BLOCK - 1) // _BLOCK
    state, first_path, mirrored = key[0], key[1], key[2]
    x, u = np.empty(_BLOCK), np.empty(_BLOCK)
    states, pieces = np.empty(_BLOCK, np.uint64), np.empty(_BLOCK, np.uint64)
    for block in range(first_block, end_block):
        model, first = block // blocks_per_model, block % blocks_per_model * _BLOCK
        size, path = uint64(min(_BLOCK, n_paths - first)), first_path + uint64(first)
        target = out[model, first:].reshape(-1)
        for j in range(size):
            states[j] = _mix(state + (((path + j) >> mirrored) + one) * uint64(GAMMA))
            x[j] = starts[model, min(first + np.int64(j), starts.shape[1] - 1)]
            if lead:
                target[j * n_columns] = x[j]
        for step in range(n_steps):
            if given.size:
                for j in range(size):
                    u[j] = given[step, first + np.int64(j)]
            else:
                counter = uint64(step + 1) * uint64(GAMMA)
                for j in range(size):
                    u[j] = max(float(np.int64(_mix(states[j] + counter) >> uint64(64 - BITS))), 1.0) * _UNIT
                if mirrored:
                    for i in range(np.int64(~path & one), np.int64(size), 2):
                        u[i] = 1 - u[i]

            row, column = rows[step, model], uint64(lead + step)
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
