"""Sums of prices that are a tabulated function of one weighted sum of the factors, times exp of another."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.compiled import compiled
from torchfgmc.sampling import passes
from torchfgmc.sampling.fused import in_threads
from torchfgmc.sampling.lanes import Lanes, Memory, groups, vectorised
from torchfgmc.sampling.loops import TILE, Arrays, copy, rows_of_a_block, write
from torchfgmc.sampling.passes import BLOCK


class MappedTerms(NamedTuple):
    """Term (t, d) is scales exp(of_log . y) f(places + of_place . x), where x and y are factors at time t.

    f joins values at 0, 1, 2 and so on, and is flat beyond them. Where ``rows`` is -1, it joins those of ``line`` by
    lines. Elsewhere it joins those of that row of ``curves`` by cubics.
    """

    scales: Tensor  # [times, deliveries]
    of_log: Tensor  # [times, deliveries, factors of y]
    places: Tensor  # [times, deliveries]
    of_place: Tensor  # [times, deliveries, factors of x]
    rows: Tensor  # [times, deliveries]
    line: Tensor  # [nodes]
    curves: Tensor  # [rows, nodes, 2]: values and slopes


def mapped_sums(terms: MappedTerms, states: Tensor, columns: Tensor) -> Tensor:
    """``[paths, times]``, over the deliveries. Time t reads ``states[columns[t]]``, which is x and then y by paths."""
    n_paths = states.shape[-1]
    padded = terms._replace(line=torch.cat([terms.line, terms.line[-1:].expand(3)]))
    arrays = tuple(part.detach().contiguous().numpy() for part in (*padded, states.double(), columns))
    out = np.empty((n_paths, len(columns)), np.float32 if states.dtype == torch.float32 else np.float64)

    def work(first: int, end: int) -> None:
        room = rows_of_a_block(states.shape[1]), rows_of_a_block(TILE), *rows_of_a_block(2)
        _sum(out, first, end, arrays, room, rows_of_a_block(dtype=np.uint64))

    in_threads(work, -(-n_paths // BLOCK), n_paths * terms.scales.numel())
    return torch.from_numpy(out)


@compiled(allocates=False)
def _sum(out: np.ndarray, first_block: int, end_block: int, arrays: Arrays, room: Arrays, nodes: np.ndarray) -> None:
    scales, of_log, places, of_place, rows, line, curves, states, columns = arrays
    x, tile, z, growth = room
    n_paths, n_times = out.shape
    y = x[of_place.shape[2] :]
    for block in range(first_block, end_block):
        first = block * BLOCK
        size = BLOCK if first + BLOCK < n_paths else n_paths - first
        for time in range(n_times):
            is_stale = time == 0 or columns[time] != columns[time - 1]
            for factor in range(len(x) if is_stale else 0):
                copy(x[factor], states[columns[time], factor], first, size)
            total = tile[time % TILE]
            passes.fill(total, 0.0, size)
            known = -1  # the delivery whose growth was worked out last; the hours of a day share theirs
            for delivery in range(scales.shape[1]):
                if not scales[time, delivery]:
                    continue
                is_known = known >= 0
                for factor in range(len(y) if is_known else 0):
                    is_known &= of_log[time, delivery, factor] == of_log[time, known, factor]
                if not is_known:
                    known = delivery
                    passes.weigh(growth, 0.0, of_log[time, delivery], y, len(y), size)
                    passes.exponentiate(growth, 1.0, size)
                passes.weigh(z, places[time, delivery], of_place[time, delivery], x, of_place.shape[2], size)
                if rows[time, delivery] < 0:
                    _on_lines(z, nodes, line, len(line) - 4.0, size)
                else:
                    _on_cubics(z, nodes, curves[rows[time, delivery]], curves.shape[1] - 1.001, size)
                passes.multiply(z, growth, size)
                passes.add(total, scales[time, delivery], z, size)
            if time % TILE == TILE - 1 or time == n_times - 1:
                write(out, first, time - time % TILE, tile, time % TILE + 1, size)


def _locate(z: Memory, nodes: Memory, stride: int, last: Lanes, size: Lanes) -> None:
    """Each z becomes its share of the way on from the node before it. NaN stays NaN, at the first node."""
    for j in groups(size):
        place = z[j].at_least(0.0).at_most(last)
        # Adding 2^52 rounds to a whole number, and leaves that in the low bits.
        rounded = (place - 0.5).at_least(0.0) + 2.0**52
        nodes[j] = (rounded.reinterpreted() & 2**32 - 1) * stride
        z[j] = place - (rounded - 2.0**52) + 0.0 * z[j]


@vectorised
def _on_lines(z: Memory, nodes: Memory, line: Memory, last: Lanes, size: Lanes) -> None:
    _locate(z, nodes, 1, last, size)
    for j in groups(size):
        left, right, _, _ = line.fours(nodes, j)
        z[j] = left + z[j] * (right - left)


@vectorised
def _on_cubics(z: Memory, nodes: Memory, curve: Memory, last: Lanes, size: Lanes) -> None:
    _locate(z, nodes, 2, last, size)
    for j in groups(size):
        left, slope, right, next_slope = curve.fours(nodes, j)
        rise = right - left
        cube = slope + next_slope - 2.0 * rise
        z[j] = left + z[j] * (slope + z[j] * (rise - slope - cube + z[j] * cube))
