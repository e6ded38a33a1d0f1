"""An option's index as a monotone function of one sum of innovations, which is what the Fourier engine can price."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc.calendars.grids import merge_grids, positions_in
from torchfgmc.contracts import LinearIndex
from torchfgmc.market import Dynamics
from torchfgmc.market.dynamics import Affine
from torchfgmc.market.observation import Observed
from torchfgmc.processes.increments import Increment


class State(NamedTuple):
    """The index of each row, a payment and a model, as a function of Y, the sum of the increments.

    It is ``offset`` plus the sum over j of scale[j] exp(power[j] Y), or without powers, scale[0] + Y. With a
    ``numeraire``, the option is worth that many of the same option on this index, struck at 1.
    """

    increments: list[Increment]
    scale: Tensor  # [j, rows]
    power: Tensor | None = None
    offset: float = 0.0
    numeraire: Tensor | None = None

    def select(self, rows: Tensor) -> "State":
        power = None if self.power is None else self.power[:, rows]
        return State([one.select(rows) for one in self.increments], self.scale[:, rows], power, self.offset)


def state_of(index: LinearIndex, seen: Sequence[Observed], dynamics: Dynamics) -> State:
    """From an observation of each underlying. Rows run over ``[payments, *batch]``."""
    affine = dynamics.affine
    times = dynamics.state_times(seen[0].times)
    assert affine is not None
    if index.average is not None or any((one.read_at != times[:, None]).any() for one in seen):
        return _over_a_path(index, seen, dynamics, affine)
    if seen[0].forwards.link.is_linear:
        return _of_a_sum(index, seen, affine, times)
    if len(seen) == 2:
        return _of_an_exchange(index, seen, affine, times)
    return _of_exponentials(seen[0], affine, times)


def _of_a_sum(index: LinearIndex, seen: Sequence[Observed], affine: Affine, times: Tensor) -> State:
    exposures = [
        index.of([_over_deliveries(one, one.forwards.exposures[i]) for one in seen]) for i in range(len(affine.factors))
    ]
    level = index.of([one.fixed + _over_deliveries(one, one.forwards.level) for one in seen])
    scale = level + _shock(affine, times, [exposure[..., None] for exposure in exposures])[..., 0]
    return State(_since_today(affine, times, exposures), as_rows(scale)[None])


def _of_an_exchange(index: LinearIndex, seen: Sequence[Observed], affine: Affine, times: Tensor) -> State:
    """The ratio of the legs, under the measure of the short one."""
    long, short = ([exposure[..., 0] for exposure in one.forwards.exposures] for one in seen)
    weights = [one - other for one, other in zip(long, short, strict=True)]
    long_scale, short_scale = (_scales(one, affine, times) for one in seen)
    scale = index.weights[0] * long_scale / (-index.weights[1] * short_scale)
    numeraire = as_rows(-index.weights[1] * seen[1].expected())
    return State(_since_today(affine, times, weights, short), scale, torch.ones_like(scale), numeraire=numeraire)


def _of_exponentials(seen: Observed, affine: Affine, times: Tensor) -> State:
    scale = _scales(seen, affine, times)
    exposures = seen.forwards.exposures
    if len(scale) == 1:
        weights = [exposure[..., 0] for exposure in exposures]
        power = torch.ones_like(scale)
    else:  # there is one factor, and each delivery's exposure is a share of the largest
        (exposure,) = exposures
        largest = exposure.detach().gather(-1, exposure.abs().argmax(-1, keepdim=True))
        weights = [largest[..., 0]]
        power = _by_delivery(torch.where(largest != 0, exposure / torch.where(largest != 0, largest, 1.0), 1.0))
    return State(_since_today(affine, times, weights), scale, power, seen.fixed)


def _over_a_path(index: LinearIndex, seen: Sequence[Observed], dynamics: Dynamics, affine: Affine) -> State:
    """One payment, on a mean of prices (or of their logs) that are fixed at several times."""
    link = seen[0].forwards.link
    ends = merge_grids([one.read_at for one in seen])
    starts = torch.cat([ends.new_zeros(1), ends[:-1]])
    count = len(seen[0].times) + index.n_past
    weights = []
    shock = torch.zeros((), dtype=torch.float64, device=dynamics.device)
    for i, (decays, start) in enumerate(zip(affine.factors.decays(starts, ends), affine.starts, strict=True)):
        on_grid = shock.new_zeros(*dynamics.batch_shape, len(ends))
        for one, leg in zip(seen, index.weights, strict=True):
            exposure = one.forwards.exposures[i]
            if link.is_linear:
                exposure = exposure * leg * one.weights.to(exposure)
            columns = positions_in(ends, one.read_at).flatten().to(dynamics.device)
            on_grid = on_grid.index_add(-1, columns, exposure.flatten(-2) / count)
        # An innovation counts in every later fixing, decayed.
        carried, backwards = shock.new_zeros(()), []
        for own, decay in zip(reversed(on_grid.unbind(-1)), reversed(decays.unbind(-1)), strict=True):
            backwards.append(own + carried)
            carried = backwards[-1] * decay
        weights.append(torch.stack(backwards[::-1], -1)[..., None])
        shock = shock + carried * start

    at_zero = index.of([one.fixed + _over_deliveries(one, one.forwards.level) for one in seen])[..., 0]
    scale = link.moved(at_zero, shock).reshape(1, -1)
    increments = affine.factors.increments(starts[:, None], ends[:, None], weights)
    return State(increments, scale, None if link.is_linear else torch.ones_like(scale))


def _since_today(
    affine: Affine, times: Tensor, weights: Sequence[Tensor], tilts: Sequence[Tensor] = ()
) -> list[Increment]:
    """From a ``[*batch, payments]`` for each factor."""
    one_part = ([value[..., None, :] for value in values] for values in (weights, tilts))
    return affine.factors.increments(torch.zeros_like(times)[None], times[None], *one_part)


def _shock(affine: Affine, times: Tensor, exposures: Sequence[Tensor]) -> Tensor:
    """``[*batch, payments, deliveries]``: what is left of the factors' starts, under exposures of that shape."""
    parts = zip(affine.starts, affine.factors.decays(torch.zeros_like(times), times), exposures, strict=True)
    return torch.stack([exposure * (start[..., None] * decay)[..., None] for start, decay, exposure in parts]).sum(0)


def _scales(seen: Observed, affine: Affine, times: Tensor) -> Tensor:
    level = seen.forwards.level * torch.exp(_shock(affine, times, seen.forwards.exposures))
    return _by_delivery(level * seen.weights.to(level))


def _over_deliveries(seen: Observed, values: Tensor) -> Tensor:
    return (values * seen.weights.to(values)).sum(-1)


def as_rows(values: Tensor) -> Tensor:
    """``[rows]`` from ``[*batch, payments]``."""
    return values.movedim(-1, 0).flatten()


def _by_delivery(values: Tensor) -> Tensor:
    """``[deliveries, rows]`` from ``[*batch, payments, deliveries]``."""
    return values.movedim((-1, -2), (0, 1)).flatten(1)
