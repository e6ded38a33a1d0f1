"""The fused back end: generator, table look-up and recursion in one Numba loop, on plain threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch
from numba import njit, uint64
from torch import Tensor

from torchfgmc._parameters import CPU
from torchfgmc.sampling.philox import KEY_STEPS, LOW, MULTIPLIERS, ROUNDS
from torchfgmc.sampling.recursion import Recursion
from torchfgmc.sampling.table import GUIDE_SIZE
from torchfgmc.sampling.uniforms import BITS, Uniforms

T = TypeVar("T")

_BLOCK = 128  # paths that advance together, so that the generator vectorises and their rows stay in the cache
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
    is_philox = type(uniforms) is Uniforms
    given = np.empty((0, 0)) if is_philox else _array(uniforms(factor, paths, range(n_steps), CPU))
    key = np.array([uniforms.seed, uniforms.stream, factor, paths.start, uniforms.antithetic], np.uint64)
    table = recursion.table
    arrays = [_array(part) for part in (table.knots, table.cubics, table.guide, *recursion[1:4])]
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
def _to_unit(high: np.uint64, low: np.uint64) -> float:
    # Two 32-bit conversions vectorise on AVX2; one 64-bit conversion does not.
    upper, lower = np.int32(high >> uint64(1)), np.int32(((high & uint64(1)) << uint64(21)) | (low >> uint64(11)))
    return max((float(upper) * 2.0**22 + float(lower)) * _UNIT, _UNIT)


@njit(nogil=True, cache=True)
def _generate(u: np.ndarray, n_pairs: int, first_pair: np.uint64, step: int, key: np.ndarray) -> None:
    seed, stream, factor, low = key[0], key[1], key[2], uint64(LOW)
    for i in range(n_pairs):
        pair = first_pair + uint64(i)
        c0, c1, c2, c3 = pair & low, (pair >> uint64(32)) | (factor << uint64(16)), uint64(step), stream
        k0, k1 = seed & low, seed >> uint64(32)
        for _ in range(ROUNDS):
            p0, p1 = (c0 & low) * uint64(MULTIPLIERS[0]), (c2 & low) * uint64(MULTIPLIERS[1])
            c0, c1, c2, c3 = (p1 >> uint64(32)) ^ c1 ^ k0, p1, (p0 >> uint64(32)) ^ c3 ^ k1, p0
            k0, k1 = k0 + uint64(KEY_STEPS[0]), k1 + uint64(KEY_STEPS[1])
        u[2 * i] = _to_unit(c0 & low, c1 & low)
        u[2 * i + 1] = _to_unit(c2 & low, c3 & low)


@njit(nogil=True, cache=True, fastmath={"contract"})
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
    n_paths, n_steps = out.shape[1], rows.shape[0]
    lead = out.shape[2] - n_steps
    blocks_per_model = (n_paths + _BLOCK - 1) // _BLOCK
    mirrored = np.int64(key[4])
    x, u, drawn = np.empty(_BLOCK), np.empty(_BLOCK + 2), np.empty(_BLOCK + 2)
    for block in range(first_block, end_block):
        model, first = block // blocks_per_model, block % blocks_per_model * _BLOCK
        size = min(_BLOCK, n_paths - first)
        path = np.int64(key[3]) + first
        first_pair = path >> (1 + mirrored)
        n_pairs = ((path + size - 1) >> (1 + mirrored)) - first_pair + 1
        for i in range(size):
            x[i] = starts[model, min(first + i, starts.shape[1] - 1)]
            if lead:
                out[model, first + i, 0] = x[i]
        for step in range(n_steps):
            skip = uint64(0)
            if given.size:
                for i in range(size):
                    u[i] = given[step, first + i]
            elif mirrored:
                _generate(drawn, n_pairs, uint64(first_pair), step, key)
                for i in range(size):
                    value = drawn[((path + i) >> 1) - 2 * first_pair]
                    u[i] = 1 - value if (path + i) & 1 else value
            else:
                _generate(u, n_pairs, uint64(first_pair), step, key)
                skip = uint64(path & 1)

            # Unsigned indices spare Numba's test for negative ones.
            row, column, m, top = uint64(rows[step, model]), uint64(lead + step), uint64(model), uint64(first)
            kept, moved = decay[row], shift[row]
            for j in range(uint64(size)):
                p = u[j + skip]
                piece = uint64(np.uint32(guide[row, uint64(np.int64(p * GUIDE_SIZE))]))
                piece += uint64(p >= knots[row, piece + uint64(1)])
                while p >= knots[row, piece + uint64(1)]:
                    piece += uint64(1)
                t = p - knots[row, piece]
                rise = t * (cubics[row, piece, 1] + t * (cubics[row, piece, 2] + t * cubics[row, piece, 3]))
                value = cubics[row, piece, 0] + rise + moved + kept * x[j]
                x[j] = value
                out[m, top + j, column] = value
