"""A factor as a Markov chain on fixed nodes, with weights from its exact transition law."""

import math

import torch
from torch import Tensor

from torchfgmc.market.links import Link
from torchfgmc.processes import Factor, Transition
from torchfgmc.processes.factor_set import FactorSet

_LOG_TAIL = math.log(1e7)  # the nodes leave out at most exp(-this) of the probability, and of the forward
_QUADRATURE_POINTS = 2**13
_LOGIT_RANGE = 34.0


class FactorLaw:
    """The steps of a state between some times, as fine discrete laws.

    The state is the factor times the largest of its ``loadings``, less a deterministic path.

    Attributes:
        share: ``[times]``, each loading over the largest: the weight of the state in the shock to the spot.
        mean, variance: ``[times]``, of the state.
        centre: ``[times]``, what the link takes from share * state to leave the forward as the mean.
    """

    def __init__(self, factor: Factor, loadings: Tensor, times: Tensor, link: Link) -> None:
        self._factor = factor
        self._weight = loadings[loadings.abs().argmax()].detach()
        self.share = (loadings / self._weight).expand(len(times))
        steps = self._steps(torch.cat([times.new_zeros(1), times[:-1]]), times)
        so_far = self._since_today(times)
        distinct = steps.distinct()
        keys = zip(steps.key.tolist(), steps.length.tolist(), strict=True)
        self.step_at = [key if length else None for key, length in keys]
        self.variance = (self._weight**2 * so_far.cumulant(2)).detach()
        widest = int(self.variance.argmax())
        self.scale = self.variance[widest].sqrt().item()

        # Without jumps the factor follows its drift, so the law's needle stays on a node if that is what is taken out.
        offset = (self._weight * (so_far.cumulant(1) - so_far.drift)).detach()
        self._follows_drift = bool(offset.abs().max() < 1.5 * self.scale)
        self.mean = offset * self._follows_drift
        self.decay = distinct.decay
        logit = torch.linspace(
            -_LOGIT_RANGE, _LOGIT_RANGE, _QUADRATURE_POINTS, dtype=torch.float64, device=offset.device
        )
        self.probability = torch.sigmoid(logit) * torch.sigmoid(-logit)
        self.probability /= self.probability.sum()
        self.jumps = [self._discretised(distinct.select(i), torch.sigmoid(logit)) for i in range(len(distinct.length))]
        self.requires_grad = self.share.requires_grad or any(z.requires_grad for z in self.jumps)
        with torch.no_grad():
            power = self._weight * self.share
            alone = FactorSet([factor], None, torch.Size())
            self.centre = link.centre(alone, [power], torch.zeros_like(times), times) - power * self._path(so_far)
            horizons = torch.cat([times[-1] * times.new_tensor([1 / 64, 1 / 8, 1.0]), times[widest, None]])
            far = self._since_today(horizons[:, None])
            self.ends = [self._end(side, far, link) for side in (-1, 1)] if self.scale else []

    def _steps(self, start: Tensor, end: Tensor) -> Transition:
        return self._factor.steps(start, end, torch.Size())

    def _since_today(self, times: Tensor) -> Transition:
        return self._steps(torch.zeros_like(times), times)

    def _path(self, steps: Transition) -> Tensor:
        return steps.drift if self._follows_drift else steps.cumulant(1)

    def _log_mgf(self, power: Tensor, steps: Transition) -> Tensor:
        return steps.log_mgf(power) - power * self._path(steps)

    def _discretised(self, step: Transition, u: Tensor) -> Tensor:
        """Increasing quantiles, moved a little to have the exact mean."""
        if step.cumulant(2) == 0:
            return torch.zeros_like(u)
        z = step.innovation().icdf(u)
        z = self._weight * (z - z @ self.probability + step.cumulant(1) - self._path(step))
        return z if self._weight > 0 else z.flip(0)

    def _end(self, side: int, far: Transition, link: Link) -> float:
        """How far the state may go on one side, by Chernoff's bound, under the measure of the forward if that tilts."""
        weight = side * self._weight
        tilt = link.least_tail_rate(max((side * self.share).max().item(), 0.0))
        rate = (self._factor.strip[int(weight > 0)] / weight.abs()).item()
        room = min(0.98 * (rate - tilt), 30 / self.scale)
        power = tilt + room * torch.logspace(-2, 0, 24, dtype=torch.float64, device=weight.device)
        power = torch.cat([power.new_tensor([tilt]), power]).expand(len(far.length), -1)
        log_mgf = self._log_mgf(weight * power, far)
        bounds = (log_mgf[:, 1:] - log_mgf[:, :1] + _LOG_TAIL) / (power[:, 1:] - tilt)
        bound = bounds.nan_to_num(math.inf).amin(1).max().item()
        if tilt:  # no quantile that float64 can name lies further out
            furthest = max((side * z).max().item() for z in self.jumps)
            bound = min(bound, self.mean.abs().max().item() + 10 * self.scale + 2 * furthest)
        return max(bound, 0.1 * self.scale)


class Lattice:
    """About ``size`` nodes, densest at 0. Values are cubic between them, so a step keeps its first three moments."""

    def __init__(self, law: FactorLaw, size: int) -> None:
        self.law = law
        self.origin = 0
        self.nodes = law.variance.new_zeros(1)
        if law.ends:
            core = 0.7 * law.scale
            below, above = (math.asinh(end / core) for end in law.ends)
            spacing = (below + above) / size
            self.origin = math.ceil(below / spacing)
            index = torch.arange(-self.origin, math.ceil(above / spacing) + 1, device=self.nodes.device)
            self.nodes = core * torch.sinh(spacing * index.to(torch.float64))
        steps = zip(law.decay, law.jumps, strict=True) if law.ends else ()
        self._matrices = [self._matrix(decay, jumps) for decay, jumps in steps]

    def into(self, t: int) -> Tensor:
        """``[from, to]``: the weights of the step that ends at time ``t``. A few are slightly negative."""
        step = self.law.step_at[t]
        return torch.diag(torch.ones_like(self.nodes)) if step is None or not self._matrices else self._matrices[step]

    def _matrix(self, decay: Tensor, jumps: Tensor) -> Tensor:
        nodes = self.nodes
        n = len(self.nodes)
        width = self.nodes.diff()
        orders = torch.arange(4, device=nodes.device)
        edges = nodes - decay * nodes[:, None]  # [from, to], the jump that leads there
        count = torch.searchsorted(jumps.detach().cummax(0).values, edges.detach())

        # Each cell's moments are summed from the nearer tail, which keeps the digits of the small ones.
        powers = torch.stack([torch.ones_like(jumps), jumps, jumps**2, jumps**3]) * self.law.probability
        zero = powers.new_zeros(4, 1)
        below = torch.cat([zero, powers.cumsum(1)], 1)
        above = torch.cat([powers.flip(1).cumsum(1).flip(1), zero], 1)
        sums = torch.cat([below, -above], 1)
        table = (count[:, :-1] > len(jumps) // 2) * below.shape[1]
        m0, m1, m2, m3 = sums[:, count[:, 1:] + table] - sums[:, count[:, :-1] + table]
        e = edges[:, :-1]
        local = [m0, m1 - e * m0, m2 - e * (2 * m1 - e * m0), m3 - e * (3 * m2 - e * (3 * m1 - e * m0))]

        stencil = (torch.arange(n - 1, device=nodes.device) - 1).clamp(0, n - 4)[:, None] + orders
        position = (nodes[stencil] - nodes[:-1, None]) / width[:, None]
        lagrange = torch.linalg.inv(position[..., None] ** orders) / (width[:, None] ** orders)[..., None]
        weights = torch.einsum("kfc,cks->fcs", torch.stack(local), lagrange).flatten(1)
        beyond = torch.stack([below[0, count[:, 0]], above[0, count[:, -1]]], 1)
        columns = torch.cat([stencil.flatten(), orders.new_tensor([0, n - 1])])
        return nodes.new_zeros(n, n).index_add(1, columns, torch.cat([weights, beyond], 1))
