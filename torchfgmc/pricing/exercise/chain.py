"""The spot on the product of its factors' lattices, and a contract solved on it."""

import functools
import math

import torch
from torch import Tensor

from torchfgmc.contracts.control import locate
from torchfgmc.pricing.exercise.boundary import Boundary, ray
from torchfgmc.pricing.exercise.lattice import FactorLaw, Lattice
from torchfgmc.pricing.exercise.problem import ExerciseProblem, Expectations
from torchfgmc.pricing.exercise.volumes import VolumeGrid, induct


class Chain:
    """One or two independent lattices. The spot is scaled so that its mean on them is the forward.

    Attributes:
        mismatch: ``[times]``, in prices: how far that scaling had to move the mean from the model's own.
    """

    def __init__(self, problem: ExerciseProblem, laws: list[FactorLaw], size: int) -> None:
        self._problem, self._lattices = problem, [Lattice(law, size) for law in laws]
        self.shape = [len(lattice.nodes) for lattice in self._lattices]
        self._zeros = self._lattices[0].nodes.new_zeros(math.prod(self.shape))
        self._centre = torch.stack([self._centres(lattice) for lattice in self._lattices]).sum(0)
        forward, miss = problem.forward.detach(), (self._centre - sum(law.centre for law in laws)).detach()
        self.mismatch = (problem.form.moved(forward, miss) - forward).abs()

    def _centres(self, lattice: Lattice) -> Tensor:
        """``[times]``, of the lattice's share of the shock to the spot."""
        mass = torch.zeros_like(lattice.nodes)
        mass[lattice.origin] = 1
        masses = []
        for t in range(len(self._problem.terms)):
            mass = mass @ lattice.into(t)
            masses.append(mass)
        return self._problem.form.centre_of(lattice.law.share[:, None] * lattice.nodes, torch.stack(masses))

    def _spot_of(self, t: int, shock: Tensor) -> Tensor:
        return self._problem.form.moved(self._problem.forward[t], shock - self._centre[t])

    def _spot(self, t: int) -> Tensor:
        """``[states]``."""
        shocks = (lattice.law.share[t] * lattice.nodes for lattice in self._lattices)
        return self._spot_of(t, functools.reduce(lambda x, y: (x[:, None] + y).flatten(), shocks))

    def _apply(self, matrices: list[Tensor], rows: Tensor) -> Tensor:
        """Each of ``rows [levels, states]`` times the Kronecker product of the matrices."""
        product = rows.reshape(-1, self.shape[-1]) @ matrices[-1]
        if len(matrices) == 2:
            product = torch.bmm(matrices[0].T.expand(len(rows), -1, -1), product.reshape(-1, *self.shape))
        return product.reshape(len(rows), -1)

    @torch.no_grad()
    def solve(self, grid: VolumeGrid, choices: list[Tensor] | None = None, boundary: Boundary | None = None) -> float:
        """The value today. ``choices`` and ``boundary`` are filled in on the way."""
        discount, last = self._problem.discount, len(grid.terms) - 1

        def expect(t: int, values: Tensor) -> Tensor:
            later = self._apply([lattice.into(t + 1).T for lattice in self._lattices], values)
            if boundary is not None and t >= 0:
                self._record(boundary, t, later)
            return later

        if boundary is not None:
            self._record(boundary, last, self._zeros.expand(len(grid.nodes[-1]), -1))
        values = induct(grid, self._spot, discount, expect, choices)
        return expect(-1, values[None])[0, self._origin].item()

    @property
    def _origin(self) -> int:
        return sum(lattice.origin * math.prod(self.shape[i + 1 :]) for i, lattice in enumerate(self._lattices))

    def _record(self, boundary: Boundary, t: int, later: Tensor) -> None:
        laws = [lattice.law for lattice in self._lattices]
        mean, variance, share = torch.stack(
            [torch.stack([law.mean[t], law.variance[t], law.share[t]]) for law in laws]
        ).T
        points = ray(mean, variance, share)
        index, weight = points.new_zeros(len(points), 1, dtype=torch.long), points.new_ones(len(points), 1)
        for lattice, x in zip(self._lattices, points.unbind(1), strict=True):
            left, right, between = locate(lattice.nodes, x.clamp_(lattice.nodes[0], lattice.nodes[-1]))
            index = torch.cat([index * len(lattice.nodes) + node[:, None] for node in (left, right)], 1)
            weight = torch.cat([weight * part[:, None] for part in (1 - between, between)], 1)
        weight /= self._problem.discount[t]
        corners = [later.gather(1, i.expand(len(later), -1)) * w for i, w in zip(index.T, weight.T, strict=True)]
        on_ray = sum(corners[1:], corners[0])
        boundary.record(t, self._spot_of(t, points @ share), on_ray)

    def follow(self, grid: VolumeGrid, choices: list[Tensor]) -> Expectations:
        """Carry the joint law of level and factors forward under the choices, differentiably."""
        mass, rows = self._zeros[None].clone(), []
        mass[0, self._origin] = 1
        for t, choice in enumerate(choices):
            mass = self._apply([lattice.into(t) for lattice in self._lattices], mass)
            moves, chosen, spot = grid.stage(t), choice.long(), self._spot(t)
            exposure = (mass * moves.exposure.gather(1, chosen)).sum(0)
            takings = exposure @ spot
            cash = takings + mass.flatten() @ moves.fixed.gather(1, chosen).flatten()
            slope = exposure @ self._problem.form.slope(spot, self._problem.forward[t])
            moved = mass.new_zeros(len(grid.nodes[t + 1]), len(spot))
            if not grid.is_exact:
                part = mass * moves.share.gather(1, chosen)
                mass = mass - part
                moved.scatter_add_(0, moves.right.gather(1, chosen), part)
            mass = moved.scatter_add_(0, moves.left.gather(1, chosen), mass)
            rows.append(torch.stack([cash, takings, slope, mass.sum(1) @ grid.nodes[t + 1]]))
        return Expectations(*torch.stack(rows, 1))
