"""Quantile tables, and their look-up in torch."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfgmc._common.autograd import IS_TRANSPOSED, is_tracked

GUIDE_SIZE = 4096


class QuantileTable:
    """Piecewise cubic quantile functions, one a row.

    Args:
        knots: ``[rows, pieces]``, the probability at which each piece starts. Rows start at 0 and are padded with 1.
        cubics: ``[rows, pieces, 4]``, coefficients in (u - knot), lowest first. The last piece of a row is padding.
        motion: ``[rows, pieces, 3]`` zeros that carry the quantile's gradient at each piece's start, middle and end.
        slack: How far, in probability, a kernel's draws may be from the table's.

    Attributes:
        unit, scales: If the rows differ only in scale, a table of one row, and what each multiplies it by.
    """

    unit: "QuantileTable | None" = None
    scales: Tensor

    def __init__(self, knots: Tensor, cubics: Tensor, motion: Tensor | None = None, slack: float = 0.0) -> None:
        self.knots, self.cubics, self.motion, self.slack = knots, cubics, motion, slack
        self._copies: dict[torch.device, QuantileTable] = {}

    def on(self, device: torch.device) -> "QuantileTable":
        """A copy there, which is kept."""
        if device == self.knots.device:
            return self
        if device not in self._copies:
            self._copies[device] = QuantileTable(self.knots.to(device), self.cubics.to(device))
        if self.motion is None:
            return self._copies[device]
        moving = copy.copy(self._copies[device])
        moving.motion = self.motion.to(device)
        return moving

    @staticmethod
    def concatenate(tables: Sequence["QuantileTable"]) -> "QuantileTable":
        if len(tables) == 1:
            return tables[0]
        size = max(table.knots.shape[1] for table in tables)
        knots, cubics, motions = [], [], []
        for table in tables:
            missing = size - table.knots.shape[1]
            knots.append(pad(table.knots, (0, missing), value=1.0))
            cubics.append(torch.cat([table.cubics, table.cubics[:, -1:].expand(-1, missing, -1)], 1))
            if any(one.motion is not None for one in tables):
                motion = torch.zeros_like(table.cubics[..., :3]) if table.motion is None else table.motion
                motions.append(pad(motion, (0, 0, 0, missing)))
        return QuantileTable(
            torch.cat(knots),
            torch.cat(cubics),
            torch.cat(motions) if motions else None,
            min(one.slack for one in tables),
        )

    def has_gap(self) -> bool:
        """Whether the density of some row all but vanishes between its tails, where the quantile then leaps."""
        slopes = self.cubics[..., 1]
        # Slopes times the tail probability are on the scale of the jumps, for any step, unless there is a gap.
        tails = torch.minimum(self.knots, 1 - self.knots)
        spread = torch.where(tails > 1e-9, slopes * tails, 0.0).amax(1)
        return bool((spread > 3 * (self.cubics[:, -1, 0] - self.cubics[:, 0, 0])).any())

    @cached_property
    def guide(self) -> Tensor:
        """[rows, GUIDE_SIZE]: the piece in which each of that many equal slices of probability starts."""
        if self.unit is not None and self.unit.knots.device == self.knots.device:
            return self.unit.guide.repeat(len(self.knots), 1)
        slices = (self.knots * GUIDE_SIZE).ceil().long()
        starts = torch.zeros(len(slices), GUIDE_SIZE + 1, dtype=torch.int32, device=slices.device)
        starts.scatter_add_(1, slices, torch.ones_like(slices, dtype=torch.int32))
        return starts[:, :-1].cumsum(1, dtype=torch.int32) - 1

    @cached_property
    def _coefficients(self) -> Tensor:
        return self.cubics.flatten(0, 1).T.contiguous()

    @cached_property
    def _guided(self) -> tuple[Tensor, Tensor]:
        """The guide, and the knots as one sorted list, for flat piece numbers."""
        rows = torch.arange(len(self.knots), dtype=torch.int32, device=self.knots.device)[:, None]
        return (self.guide + rows * self.knots.shape[1]).flatten(), (self.knots + 2 * rows).flatten()

    def _pieces_by_guide(self, u: Tensor, rows: Tensor) -> Tensor:
        """Searches only where the guide is not enough, which on a device would wait for their number."""
        (guide, keys), knots = self._guided, self.knots.flatten()
        slices = ((u * GUIDE_SIZE).int() + rows.int() * GUIDE_SIZE).flatten()
        u = u.flatten()
        piece = guide.index_select(0, slices)
        further = (u >= knots[1:].index_select(0, piece)).nonzero()[:, 0]
        sought = u[further]
        found = torch.searchsorted(keys, sought + 2 * (slices[further] // GUIDE_SIZE), right=True) - 1
        while (overshot := knots[found] > sought).any():  # adding the row may round neighbouring knots together
            found -= overshot.long()
        piece[further] = found.int()
        return piece

    def _pieces_by_search(self, u: Tensor, rows: Tensor) -> Tensor:
        """Draws are multiples of 2^-53, so with the row above those bits, one search of whole numbers is exact."""
        firsts = torch.arange(len(self.knots), device=u.device)[:, None] << 53
        keys = ((self.knots * 2**53).ceil().long() + firsts).flatten()
        return torch.searchsorted(keys[1:], ((u * 2**53).long() + (rows << 53)).flatten(), right=True, out_int32=True)

    def __call__(self, u: Tensor, rows: Tensor, is_drawn: bool = False) -> Tensor:
        """Quantiles at ``u`` in [0, 1), from ``rows`` that broadcast against it; differentiable in u and the law."""
        drawn = u
        u = u.detach()
        shape = torch.broadcast_shapes(u.shape, rows.shape)
        coefficients = self._coefficients
        knots = self.knots.flatten()
        is_searched = is_drawn and u.device.type != "cpu" and len(self.knots) < 2**10
        piece = (self._pieces_by_search if is_searched else self._pieces_by_guide)(u.expand(shape), rows)
        u = u.expand(shape).flatten()
        offset = u - knots.index_select(0, piece)
        start, linear, square, cube = (column.index_select(0, piece) for column in coefficients)
        slope = linear + offset * (2 * square + 3 * cube * offset) if is_tracked(drawn) else None
        rise = linear.addcmul_(square.addcmul_(cube, offset), offset).mul_(offset)
        if self.motion is None or not torch.is_grad_enabled():
            quantiles = start.add_(rise).reshape(shape)
        else:
            share = (rise / (coefficients[0, 1:].index_select(0, piece) - start)).nan_to_num_(0.0).clamp_(0, 1)
            quantiles = _Moving.apply(self.motion, start.add_(rise), piece, share).reshape(shape)
        return quantiles if slope is None else quantiles + slope.reshape(shape) * (drawn - drawn.detach())


class _Moving(torch.autograd.Function):
    """Gives quantiles the gradient of a parabola through their piece's motion."""

    @staticmethod
    def forward(ctx: Any, motion: Tensor, quantiles: Tensor, piece: Tensor, share: Tensor) -> Tensor:
        ctx.save_for_backward(piece, share)
        ctx.shape = motion.shape
        ctx.is_transposed = IS_TRANSPOSED.get()
        return quantiles.view_as(quantiles)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        if torch.is_grad_enabled() and not ctx.is_transposed:
            raise RuntimeError(
                "Draws have first derivatives only, so create_graph=True, or a transform of torch.func's within "
                "another, would give wrong second ones. Use torchfgmc.greeks for gamma, or the Fourier engine."
            )
        piece, share = ctx.saved_tensors
        size = ctx.shape[0] * ctx.shape[1]
        first = gradient * share
        m0, m1, m2 = (gradient.new_zeros(size).index_add_(0, piece, term) for term in (gradient, first, first * share))
        return motion_gradient(m0, m1, m2).reshape(ctx.shape), None, None, None


def motion_gradient(m0: Tensor, m1: Tensor, m2: Tensor) -> Tensor:
    """From each piece's sums of the quantiles' gradients, times the powers 0, 1 and 2 of their places in it."""
    return torch.stack([m0 - 3 * m1 + 2 * m2, 4 * (m1 - m2), 2 * m2 - m1], -1)
