"""Paths of several blocks together, with some of their factors tied by a Gaussian copula.

Each local day has one normal z for each tied factor, and these are correlated. The factor's innovation over that day is
its own quantile at Phi(z). So each block keeps its law, and the joint law does not depend on the times asked for.
"""

import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.grids import merge_grids, positions_in, take_columns
from torchfgmc.inversion.interface import Method
from torchfgmc.market.state.blocks import Block, midnights
from torchfgmc.processes import GaussianOU, Innovation, Transition
from torchfgmc.processes.copula import as_uniforms, correlated, normals_of
from torchfgmc.sampling.backends import Backend
from torchfgmc.sampling.uniforms import BITS, PartUniforms, Uniforms

_VALUES_AT_ONCE = 2**22
_NEAR = 1e-7  # years, or 3 s: a time this close to a midnight stands for it
_CELL = 1e-6  # of a day's standard deviation: wider than the tables' errors in where an atom or a needle lies
_FEW_SPLIT_DAYS = 0.1  # a share of the days that changes the joint law little
_SPARE = 2**20  # added to a factor's number, it gives uniforms that no factor uses


class Ties(NamedTuple):
    numbers: Sequence[int]  # of the factors, at most one of each block
    correlation: Tensor  # [*batch, n, n]

    def numbered(self, numbers: Mapping[int, int]) -> "Ties":
        return Ties([numbers[number] for number in self.numbers], self.correlation)

    def of(self, numbers: Sequence[int]) -> "Ties":
        """Those among some factors, in their order."""
        kept = [self.numbers.index(number) for number in numbers if number in self.numbers]
        return Ties([self.numbers[i] for i in kept], self.correlation[..., kept, :][..., kept])


class _Piece:
    """A block, drawn at the ``times`` that it needs, and read at those of the ``grid``."""

    def __init__(
        self, block: Block, times: Tensor, grid: Tensor, device: torch.device, tolerance: float, method: Method | None
    ) -> None:
        self.block = block
        self.sampler = block.sampler(merge_grids([block.state_times(times)]), device, tolerance, method)
        self.columns = positions_in(self.sampler.grid, block.state_times(grid))
        self.device = device

    def draw(
        self, uniforms: Uniforms, paths: range, starts: Sequence[Tensor] | None, backend: Backend, tied: Tensor | None
    ) -> list[Tensor]:
        """On its own grid. ``tied`` are the normals of the steps of its first factor."""
        given = {} if tied is None else {0: as_uniforms(tied)}
        own_starts = [starts[number] for number in self.block.factor_numbers] if starts else None
        own_uniforms = PartUniforms.of(uniforms, self.block.numbers, given, paths)
        return self.sampler.draw(own_uniforms, paths, own_starts, backend=backend)


class _TiedPiece(_Piece):
    """Its first factor is tied, so it stops at every midnight. Times between those split a day into several steps."""

    def __init__(self, block: Block, grid: Tensor, device: torch.device, tolerance: float, method: Method | None):
        self.n_days = int(block.timeline.day_numbers(grid[-1])) + 1
        edges = midnights(block.timeline, torch.arange(self.n_days + 1, device=CPU)).clamp(min=0)
        nearest = grid[positions_in(grid, edges + _NEAR).clamp(min=0)]
        self._edges = torch.where(((nearest - edges).abs() <= _NEAR) & (edges > 0), nearest, edges)
        times = edges if block.is_daily else merge_grids([grid, self._edges])
        super().__init__(block, times, grid, device, tolerance, method)
        self._tolerance = tolerance
        self._day = positions_in(edges if block.is_daily else self._edges, times[:-1])
        self._shares = times.diff() / self._edges.diff()[self._day]
        self.n_split_days = int((self._day.bincount() > 1).sum())
        self.is_gaussian = isinstance(block.factors.factors[0].steady, GaussianOU)

    def _spare(self, uniforms: Uniforms) -> tuple[Uniforms, int]:
        return Uniforms(uniforms.seed, uniforms.stream, uniforms.antithetic), self.block.numbers[0] + _SPARE

    def normals_of_steps(self, days: Tensor, uniforms: Uniforms, paths: range) -> Tensor:
        """Independent normals whose sum over each day, weighted as a Brownian motion's steps are, is that day's."""
        if not self.n_split_days:
            return days
        day = self._day.to(self.device)
        weights = self._shares.sqrt().to(self.device)[:, None, None]
        free = normals_of(*self._spare(uniforms), paths, len(day), self.device)
        sums = free.new_zeros(self.n_days, *free.shape[1:]).index_add(0, day, weights * free)
        return free + weights * (days - sums)[day]

    @cached_property
    def _whole_days(self) -> tuple[Transition, Innovation]:
        factors = self.block.factors
        steps = factors.factors[0].steps(self._edges[:-1], self._edges[1:], factors.batch_shape)
        return steps, steps.distinct().innovation(self._tolerance)

    def normals_of_days(self, factor: Tensor, uniforms: Uniforms, paths: range) -> Tensor:
        """``[days, models, paths]``: the normal scores of each day's innovation, from paths of the tied factor."""
        steps, law = self._whole_days

        def by_day(values: Tensor) -> Tensor:
            return values.expand(self.n_days, *steps.batch_shape).reshape(self.n_days, -1, 1)

        at_edges = take_columns(factor, positions_in(self.sampler.grid, self._edges)).to(CPU)
        values = at_edges.reshape(-1, *at_edges.shape[-2:]).permute(2, 0, 1)
        drift = by_day(steps.drift)
        jumps = values[1:] - by_day(steps.decay) * values[:-1] - drift
        # An atom has no rank of its own, so a day's rank is drawn evenly from those of the cell that it falls in.
        width = _CELL * by_day(steps.cumulant(2)).detach().sqrt().clamp(min=1e-100)
        middle = drift + jumps + ((jumps / width).round() * width - jumps).detach()
        members = steps.key[:, None, None] * values.shape[1] + torch.arange(values.shape[1], device=CPU)[:, None]
        below, above = (
            law.probabilities((middle + side * width / 2).flatten(), members.expand_as(middle).flatten()).cdf
            for side in (-1, 1)
        )
        spare, number = self._spare(uniforms)
        within = spare(number, paths, range(self.n_days), CPU)[:, None]
        ranks = torch.lerp(below.reshape(middle.shape), above.reshape(middle.shape), within)
        return torch.special.ndtri(ranks.clamp(2.0**-BITS, 1 - 2.0**-BITS)).to(self.device)


class JoinedSampler:
    """The ``Sampler`` of some blocks, on a ``grid`` of real times. Its states are in the order of their numbers."""

    def __init__(
        self,
        blocks: Sequence[Block],
        ties: Ties | None,
        grid: Tensor,
        device: torch.device,
        tolerance: float,
        method: Method | None,
    ) -> None:
        self.grid = grid
        self._batch_shape = blocks[0].factors.batch_shape
        self._free: list[_Piece] = []
        self._tied: list[_TiedPiece] = []
        for block in blocks:
            positions = list(range(len(block.factors)))
            for first in (i for i, number in enumerate(block.numbers) if ties and number in ties.numbers):
                together = sorted(block.drawn_with(first), key=lambda i: i != first)
                self._tied.append(_TiedPiece(block.select(together), grid, device, tolerance, method))
                positions = [i for i in positions if i not in together]
            if positions:
                self._free.append(_Piece(block.select(positions), grid, grid, device, tolerance, method))
        self._leader = self._choose_leader()
        self._tied.sort(key=lambda piece: piece is not self._leader)
        self._ties = ties and ties.of([piece.block.numbers[0] for piece in self._tied])

    def _choose_leader(self) -> _TiedPiece | None:
        """A heavy-tailed day cannot be split once it is drawn. So such a factor goes first, and the others follow."""
        split = [piece for piece in self._tied if piece.n_split_days and not piece.is_gaussian]
        if any(piece.n_split_days > max(_FEW_SPLIT_DAYS * piece.n_days, 1) for piece in split[1:]):
            warnings.warn(
                "Several of the joined models have heavy-tailed slow factors that are read within the day. Each keeps "
                "its law, but they move together less than they do from day to day. Ask for whole days, or give all "
                "but one of those models clock='day'.",
                RuntimeWarning,
                stacklevel=2,
            )
        return split[0] if split else None

    def has_gap(self) -> bool:
        return any(piece.sampler.has_gap() for piece in (*self._free, *self._tied))

    def draw(
        self,
        uniforms: Uniforms,
        paths: range,
        starts: Sequence[Tensor] | None = None,
        dtype: torch.dtype = torch.float64,
        backend: Backend = "auto",
    ) -> list[Tensor]:
        n_steps = max(len(piece.sampler.grid) for piece in (*self._free, *self._tied))
        size = max(_VALUES_AT_ONCE // (n_steps * self._batch_shape.numel()), 1)
        chunks = []
        for first in range(0, len(paths), size):
            some = paths[first : first + size]
            own_starts = starts and [start.narrow(-1, first, len(some)) for start in starts]
            states = {}
            for piece, drawn in self._draw_pieces(uniforms, some, own_starts, backend).items():
                for number, state in zip(piece.block.numbers, drawn, strict=True):
                    states[number] = take_columns(state, piece.columns).to(dtype).contiguous()
            chunks.append([states[number] for number in sorted(states)])
        return chunks[0] if len(chunks) == 1 else [torch.cat(parts, -2) for parts in zip(*chunks, strict=True)]

    def _draw_pieces(
        self, uniforms: Uniforms, paths: range, starts: Sequence[Tensor] | None, backend: Backend
    ) -> dict[_Piece, list[Tensor]]:
        drawn = {piece: piece.draw(uniforms, paths, starts, backend, None) for piece in self._free}
        if self._ties is None:
            return drawn
        normals = []
        for piece in self._tied:
            if piece is self._leader:
                drawn[piece] = piece.draw(uniforms, paths, starts, backend, None)
                normals.append(piece.normals_of_days(drawn[piece][0], uniforms, paths))
            else:
                normals.append(normals_of(uniforms, piece.block.numbers[0], paths, piece.n_days, piece.device))
        for piece, days in zip(self._tied, correlated(normals, self._ties.correlation, self._batch_shape), strict=True):
            if piece not in drawn:
                drawn[piece] = piece.draw(
                    uniforms, paths, starts, backend, piece.normals_of_steps(days, uniforms, paths)
                )
        return drawn
