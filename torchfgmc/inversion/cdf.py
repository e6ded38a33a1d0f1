"""The distribution functions that the banded inversion gives."""

import math

import torch
from torch import Tensor

from torchfgmc.inversion.bands import invert
from torchfgmc.inversion.interface import CharacteristicFunction, InversionError, Probabilities
from torchfgmc.inversion.plan import make_plan
from torchfgmc.inversion.quantiles import build_table
from torchfgmc.inversion.windows import RATIO, REACH, STENCIL
from torchfgmc.sampling.quantile_table import QuantileTable

_SMALLEST_TAIL = 1e-13  # further out, rounding shows, and the tails are continued as exponentials
_ROUNDING = 1e-12  # an allowance for the exponent's own error, which no check on the bands can see


class BandedCDF:
    """Distribution functions of a flat batch of laws, differentiable through their characteristic functions.

    ``y`` is the distance from a row's centre, where -0.0 lies just left of the atom and 0.0 includes it.
    """

    def __init__(self, cf: CharacteristicFunction, tolerance: float) -> None:
        plan = make_plan(cf, tolerance)
        self._levels = levels = invert(cf, plan, tolerance)
        self.tolerance, self.sd = tolerance, cf.sd
        self.centre, self.atom, self._period = plan.centre, levels.atom, plan.period
        self._rows = torch.arange(len(cf.sd), device=cf.sd.device)
        self._signs = torch.tensor([-1.0, 1.0], dtype=cf.sd.dtype, device=cf.sd.device)

        self._last_reach = REACH * plan.period / RATIO ** levels.last.to(cf.sd.dtype)
        self.core = torch.where(levels.resolved, 0.0, self._last_reach / RATIO)
        self._core_density, core_error = self._fill_core()
        # A core that rounding forced us to widen must be good enough as it stands.
        widened = self.core > 0.02 * tolerance * cf.sd
        if (widened & (core_error > tolerance / 4)).any():
            raise InversionError(
                f"Subtracting the drift from the law's exponent loses too many digits for tolerance={tolerance:g}. "
                "Give the law its own drift() and driftless_exponent(u)."
            )
        self.error = 4 * levels.error + torch.where(widened, core_error, 0.0) + _ROUNDING
        self.resolution = torch.where(widened, 0.0, self.core)
        self.smallest_tail = (10 * levels.error).clamp(min=_SMALLEST_TAIL)
        self._find_tails()

    def __call__(self, x: Tensor, rows: Tensor) -> Probabilities:
        y = x - self.centre[rows] + 0.0  # adding 0.0 turns -0.0 into 0.0
        signed_tail, density = self.evaluate(y, rows)
        right = (y >= 0).to(y.dtype)
        return Probabilities(
            (right + signed_tail).clamp(0, 1), (1 - right - signed_tail).clamp(0, 1), density.clamp(min=0)
        )

    def quantile_table(self) -> QuantileTable:
        return build_table(self)

    def evaluate(self, y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """CDF minus the unit step at the centre, and the density."""
        lower, upper = self.ends[rows].unbind(1)
        value, density = self._inside(y, rows)
        beyond = ((y < lower) | (y > upper)).nonzero()[:, 0]
        if len(beyond):
            far, at = y[beyond], rows[beyond]
            side = (far > upper[beyond]).long()
            rate = self.tail_rates[at, side]
            tail = self._end_tails[at, side] * torch.exp(-rate * (far - self.ends[at, side]).abs().clamp(max=1e30))
            step = side - (~far.signbit()).long()
            value = value.index_put((beyond,), step - self._signs[side] * tail)
            density = density.index_put((beyond,), rate * tail)
        return value, density

    def landmarks(self, per_level: int) -> Tensor:
        """[rows, points]: sorted values of y that crowd towards the centre as the levels do, with both zeros."""
        per_level *= math.isqrt(self._levels.grid.samples // 1024)
        count = per_level * (int(self._levels.last.max()) + 2) + 1
        steps = torch.arange(count, dtype=self.sd.dtype, device=self.sd.device)
        nearest = torch.where(self._levels.resolved, self._last_reach / RATIO**2, self.core)
        distances = torch.maximum(REACH * self._period[:, None] / RATIO ** (steps / per_level), nearest[:, None])
        distances = torch.cat([distances, torch.zeros_like(nearest[:, None])], 1)
        return torch.cat([-distances, distances.flip(1)], 1)

    def _interpolate(self, y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        levels, grid = self._levels, self._levels.grid
        last, period = levels.last[rows], self._period[rows]
        position = (y / period).clamp(-REACH, REACH)
        depth = torch.log(REACH / position.detach().abs()) / math.log(RATIO)
        level = torch.minimum(depth.nan_to_num(0.0).clamp(0, 99).long(), last)
        zoom = torch.exp2(level.to(y.dtype) * math.log2(RATIO)) * grid.samples
        position = position * zoom
        cell = position.detach().nan_to_num(0.0).floor()
        offset = position - cell - 0.5

        first = (level * len(self._rows) + rows) * grid.samples + cell.long() + (grid.samples - STENCIL) // 2 + 1
        stencil = levels.values.take(first + torch.arange(STENCIL, device=y.device)[:, None])
        *lower, slope = (grid.monomials.T @ stencil).unbind()
        value = torch.addcmul(lower.pop(), slope, offset)
        for coefficient in reversed(lower):
            slope = torch.addcmul(value, slope, offset)
            value = torch.addcmul(coefficient, value, offset)
        holds_cdf = (level == last) & levels.resolved[rows] & ~y.signbit()
        return value - holds_cdf * (1 - self.atom[rows]), slope * zoom / period

    def _fill_core(self) -> tuple[Tensor, Tensor]:
        """Spread each core's mass evenly on each side, in the proportion of the mass just outside it."""
        if self._levels.resolved.all():
            return self.core[:, None].expand(-1, 2), self.core
        y = self.core[:, None, None] * self._signs[:, None] * self._signs.new_tensor([1.0, 2.0])
        value, _ = self._interpolate(y.flatten(), self._rows.repeat_interleave(4))
        near, far = value.reshape(-1, 2, 2).unbind(2)
        mass = (1 - self.atom) + (near[:, 1] - near[:, 0])
        beside = ((far - near) * self._signs).detach().clamp(min=1e-300)
        beside = torch.where(beside < 1e-14, 1e-300, beside)
        width = torch.where(self._levels.resolved, 1.0, self.core)
        density = (mass.clamp(min=0) / width)[:, None] * (beside / beside.sum(1, keepdim=True))
        return density, (mass.detach() - beside.sum(1)).abs()

    def _inside(self, y: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        core = self.core[rows]
        in_core = y.abs() < core
        if not in_core.any():
            return self._interpolate(y, rows)
        edge = torch.where(in_core, torch.copysign(core, y.detach()), y)
        value, density = self._interpolate(edge, rows)
        flat = self._core_density[rows, (~y.signbit()).long()]
        return value + torch.where(in_core, y - edge, 0.0) * flat, torch.where(in_core, flat, density)

    def _tail(self, y: Tensor, sign: Tensor) -> Tensor:
        """The probability beyond ``y`` [rows, ...] in the direction ``sign``."""
        value, _ = self._inside(y.flatten(), self._rows.repeat_interleave(y[0].numel()))
        return -sign * (value.reshape(y.shape) + ((~y.signbit()).to(y.dtype) - (sign > 0).to(y.dtype)))

    def _find_tails(self) -> None:
        """Find where each tail falls to the smallest that we trust, and its rate over the last two decades."""
        sign = self._signs[:, None, None]
        thresholds = self.smallest_tail[:, None, None, None] * self._signs.new_tensor([[1.0], [100.0]])
        fractions = torch.linspace(0, 1, 129, dtype=sign.dtype, device=sign.device)
        with torch.no_grad():
            marks = self.landmarks(2)
            outward = torch.stack([marks.flip(1), marks], 1)[:, :, None]  # [rows, side, threshold, points]
            for _ in range(2):
                below = self._tail(outward, sign) < thresholds
                below[..., -1] = True
                crossing = below.to(torch.uint8).argmax(3, keepdim=True).clamp(min=1)
                outward = outward.expand_as(below)
                inner = outward.gather(3, crossing - 1)
                outer = outward.gather(3, crossing)
                outward = torch.cat([inner, inner + (outer - inner) * fractions[1:-1], outer], 3)
            points = torch.cat([outer[:, :, 0], inner[:, :, 1]], 2)
        end_tail, inner_tail = self._tail(points, sign[:, 0]).unbind(2)
        self.ends = points[..., 0]
        self._end_tails = end_tail.clamp(min=0)
        fall = torch.log(inner_tail / end_tail.clamp(min=1e-3 * _SMALLEST_TAIL))
        self.tail_rates = fall / points.diff(dim=2)[..., 0].abs().clamp(min=1e-100)
