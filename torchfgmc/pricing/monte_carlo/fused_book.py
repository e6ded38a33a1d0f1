"""Sums of many Asian and European payoffs in one Numba loop, without a tensor of paths by contracts."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchfgmc._common.compiled import compiled
from torchfgmc.pricing.valuation import Position
from torchfgmc.sampling.fused import in_threads

_BLOCK = 512


class FusedBook:
    """Options on arithmetic means of one underlying, under a single model on the CPU.

    With ``are_summed``, it is called with a column for each position, which has the sum of its fixings.
    """

    def __init__(self, positions: Sequence[Position], quantities: Tensor, are_summed: bool = False) -> None:
        means: dict[tuple[int, ...], int] = {}
        self.key, terms = positions[0].columns[0][0], []
        for i, position in enumerate(positions):
            option = position.index
            assert option is not None
            fixings = tuple(position.columns[0][1].tolist())
            past = [] if option.past is None else option.past.tolist()
            mean = means.setdefault((i,) if are_summed else fixings, len(means))
            count = len(fixings) + len(past)
            signed = position.discount.item() * (1 if option.kind == "call" else -1)
            strikes = option.strike.reshape(-1).tolist()
            parities = [0.0] * len(strikes) if position.parity is None else position.parity.tolist()
            for strike, parity in zip(strikes, parities, strict=True):
                terms.append((mean, signed / count, signed * (sum(past) / count - strike), parity))
        self._terms = np.column_stack([np.array(terms), quantities.numpy()])
        self._order = np.argsort(self._terms[:, 0], kind="stable")
        # Each sum of fixings is kept as runs of neighbours, and so costs two running totals a run.
        runs = [_runs(fixings) for fixings in means]
        self._runs = np.concatenate(runs)
        self._bounds = np.cumsum([0, *map(len, runs)])

    def __call__(self, prices: Tensor) -> tuple[Tensor, Tensor]:
        """``[2, columns]`` sums of the payoffs and of their squares, and ``[paths]`` payoffs of the holding."""
        array = prices.detach().contiguous().numpy()
        held = np.empty(len(array))  # fresh zeros would be read before they are written, and fault twice

        def work(first: int, end: int) -> np.ndarray:
            part = slice(first * _BLOCK, end * _BLOCK)
            return _sum_payoffs(array[part], held[part], self._terms, self._order, self._runs, self._bounds)

        sums = in_threads(work, -(-len(array) // _BLOCK), array.size + len(array) * len(self._terms) // 8)
        return torch.from_numpy(np.sum(sums, 0)), torch.from_numpy(held)


def _runs(fixings: tuple[int, ...]) -> np.ndarray:
    columns = np.array(fixings)
    breaks = np.flatnonzero(np.diff(columns) != 1)
    return np.column_stack([columns[np.append(0, breaks + 1)], columns[np.append(breaks, -1)] + 1])


@compiled(fastmath=True)
def _add_payoffs(fixed: np.ndarray, held: np.ndarray, term: np.ndarray) -> tuple[float, float]:
    slope, offset, parity, quantity = term[1], term[2], term[3], term[4]
    total = squares = 0.0
    for i in range(len(held)):
        payoff = max(slope * fixed[i] + offset, 0.0) + parity
        total += payoff
        squares += payoff * payoff
        held[i] += quantity * payoff
    return total, squares


@compiled()
def _sum_payoffs(
    prices: np.ndarray, held: np.ndarray, terms: np.ndarray, order: np.ndarray, runs: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    sums = np.zeros((2, len(terms)))
    running = np.zeros((prices.shape[1] + 1, _BLOCK + 8))
    fixed = np.empty(_BLOCK)
    for first in range(0, len(prices), _BLOCK):
        size = min(_BLOCK, len(prices) - first)
        for i in range(size):
            held[first + i] = 0.0
            so_far = 0.0
            for time in range(prices.shape[1]):
                so_far += prices[first + i, time]
                running[time + 1, i] = so_far
        current = -1
        for column in order:
            mean = int(terms[column, 0])
            if mean != current:
                current = mean
                fixed[:] = 0.0
                for run in range(bounds[mean], bounds[mean + 1]):
                    before = running[runs[run, 0]]
                    after = running[runs[run, 1]]
                    for i in range(size):
                        fixed[i] += after[i] - before[i]
            total, squares = _add_payoffs(fixed, held[first : first + size], terms[column])
            sums[0, column] += total
            sums[1, column] += squares
    return sums
