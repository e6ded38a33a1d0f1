"""A factor as a Markov chain on fixed nodes, with weights from its exact transition law."""

import math

import torch
from torch import Tensor

from torchfgmc.processes import OUProcess
from torchfgmc.processes.grid import distinct_steps

_LOG_TAIL = math.log(1e7)  # the nodes leave out at most exp(-this) of the probability, and of the forward
_QUADRATURE_POINTS = 2**13
_LOGIT_RANGE = 34.0


class FactorLaw:
    """The steps of weight * X between some times, less a deterministic path, as fine discrete laws.

    Attributes:
        variance: ``[times]``, of the weighted factor.
        mean: ``[times]``, of the state.
        centre: ``[times]``, log E[exp(state)] in the log form, and the mean in the additive form.
    """

    def __init__(self, factor: OUProcess, weight: Tensor, times: Tensor, is_log: bool) -> None:
        self._factor, self._weight, device = factor, weight, factor.b.device
        steps, which = distinct_steps(times)
        self.step_at = [None] * (len(times) - len(which)) + which.tolist()  # a time of 0 follows no step
        steps, times = steps.to(device), times.to(device)
        self.variance = (weight**2 * factor._cumulant(2, times)).detach()
        self.scale = self.variance[-1].sqrt().item()
        # Without jumps the factor follows its drift, so the law's needle stays on a node if that is what is taken out.
        offset = (weight * (factor._cumulant(1, times) - factor._drift(times))).detach()
        self._follows_drift = bool(offset[-1].abs() < 1.5 * self.scale)
        self.mean = offset * self._follows_drift
        self.decay = torch.exp(-factor.b * steps)
        logit = torch.linspace(-_LOGIT_RANGE, _LOGIT_RANGE, _QUADRATURE_POINTS, dtype=torch.float64, device=device)
        self.probability = torch.sigmoid(logit) * torch.sigmoid(-logit)
        self.probability /= self.probability.sum()
        self.jumps = [self._discretised(dt, torch.sigmoid(logit)) for dt in steps]
        self.requires_grad = any(z.requires_grad for z in self.jumps)
        with torch.no_grad():
            self.centre = self._log_mgf(weight.expand_as(times), times) if is_log else self.mean
            horizons = times[-1] * times.new_tensor([[1 / 64], [1 / 8], [1.0]])
            self.ends = [self._end(side, horizons, is_log and side > 0) for side in (-1, 1)] if len(steps) else []

    def _path(self, t: Tensor) -> Tensor:
        return self._factor._drift(t) if self._follows_drift else self._factor._cumulant(1, t)

    def _log_mgf(self, power: Tensor, t: Tensor) -> Tensor:
        return self._factor._log_cf(-1j * power, t).real - power * self._path(t)

    def _discretised(self, dt: Tensor, u: Tensor) -> Tensor:
        """Increasing quantiles, moved a little to have the exact mean."""
        z = self._factor.innovation(dt).icdf(u)
        z = self._weight * (z - z @ self.probability + self._factor._cumulant(1, dt) - self._path(dt))
        return z if self._weight > 0 else z.flip(0)

    def _end(self, side: int, horizons: Tensor, tilted: bool) -> float:
        """How far the state may go on one side, by Chernoff's bound; if tilted, under the measure of the forward."""
        weight, tilt = side * self._weight, float(tilted)
        rate = (self._factor.strip[int(weight > 0)] / weight.abs()).item()
        room = min(0.98 * (rate - tilt), 30 / self.scale)
        power = tilt + room * torch.logspace(-2, 0, 24, dtype=torch.float64, device=horizons.device)
        power = torch.cat([power.new_tensor([tilt]), power]).expand(len(horizons), -1)
        log_mgf = self._log_mgf(weight * power, horizons)
        bounds = (log_mgf[:, 1:] - log_mgf[:, :1] + _LOG_TAIL) / (power[:, 1:] - tilt)
        bound = bounds.nan_to_num(math.inf).amin(1).max().item()
        if tilted:  # no quantile that float64 can name lies further out
            bound = min(bound, self.mean[-1].abs().item() + 10 * self.scale + 2 * max(z[-1].item() for z in self.jumps))
        return max(bound, 0.1 * self.scale)


class Lattice:
    """About ``size`` nodes, densest at 0. Values are cubic between them, so a step keeps its first three moments."""

    def __init__(self, law: FactorLaw, size: int) -> None:
        self.law, self.origin, self.nodes = law, 0, law.variance.new_zeros(1)
        if law.ends:
            core = 0.7 * law.scale
            below, above = (math.asinh(end / core) for end in law.ends)
            spacing = (below + above) / size
            self.origin = math.ceil(below / spacing)
            index = torch.arange(-self.origin, math.ceil(above / spacing) + 1, device=self.nodes.device)
            self.nodes = core * torch.sinh(spacing * index.to(torch.float64))
        self._matrices = [self._matrix(decay, jumps) for decay, jumps in zip(law.decay, law.jumps, strict=True)]

    def into(self, t: int) -> Tensor:
        """``[from, to]``: the weights of the step that ends at time ``t``. A few are slightly negative."""
        step = self.law.step_at[t]
        return torch.diag(torch.ones_like(self.nodes)) if step is None else self._matrices[step]

    def _matrix(self, decay: Tensor, jumps: Tensor) -> Tensor:
        nodes, n, width = self.nodes, len(self.nodes), self.nodes.diff()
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
