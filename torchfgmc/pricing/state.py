"""An option's index as a monotone function of one sum of innovations, which is what the Fourier engine can price."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfgmc.calendars.grids import merge_grids, positions_in
from torchfgmc.contracts import Asian, Spread
from torchfgmc.contracts.base import Option
from torchfgmc.market import MarketModel
from torchfgmc.market.simulation import Observation
from torchfgmc.processes import GaussianOU
from torchfgmc.processes.increments import Term, flatten


class State(NamedTuple):
    """The index of each row, a model and a payment, as a function of Y, the sum of the terms.

    It is the sum over j of scale[j] exp(power[j] Y) in the log form, and scale[0] + Y in the additive form. With a
    ``numeraire``, the option is worth that many of the same option on this index, struck at 1.
    """

    terms: list[Term]
    scale: Tensor  # [j, rows]
    power: Tensor
    numeraire: Tensor | None = None


def state_of(option: Option, model: MarketModel, times: Tensor) -> State:
    """Rows run over ``[*batch, payments]``."""
    seen = [Observation(model, underlying, times) for underlying in option.underlyings]
    if isinstance(option, Asian) or any((item.fixed_at < times[:, None]).any() for item in seen):
        return _over_a_path(option, model, seen)

    # Each payment depends on the factors at its own time only.
    dt = times.to(model.rate.device).expand(1, *model.batch_shape, -1)
    level = seen[0].level.movedim(-1, 0)
    if model.form == "additive":
        exposures = [option._index([item.exposures[i].mean(-1) for item in seen]) for i in range(len(model.factors))]
        mean_level = option._index([item.level.mean(-1) for item in seen])
        scale = (mean_level + _shock(model, exposures, dt[0])).reshape(1, -1)
        return State(_terms(model, dt, [exposure[None] for exposure in exposures]), scale, torch.ones_like(scale))

    first = [exposure[..., 0] for exposure in seen[0].exposures]
    scale = (level * torch.exp(_shock(model, [e.movedim(-1, 0) for e in seen[0].exposures], dt[0]))).flatten(1)
    if isinstance(option, Spread):
        short = [exposure[..., 0] for exposure in seen[1].exposures]
        short_scale = option.ratio * seen[1].level[..., 0] * torch.exp(_shock(model, short, dt[0]))
        weights = [(long - other)[None] for long, other in zip(first, short, strict=True)]
        terms = _terms(model, dt, weights, [tilt[None] for tilt in short])
        numeraire = option.ratio * seen[1].expected().flatten()
        return State(terms, scale / short_scale.flatten(), torch.ones_like(scale), numeraire)
    # With several deliveries there is one factor, whose exposure falls with the time to delivery.
    lag = seen[0].maturities - seen[0].maturities[:, :1]
    power = torch.exp(-model.factors[0].b[..., None, None] * lag.to(dt.device)).expand_as(seen[0].level)
    return State(_terms(model, dt, [e[None] for e in first]), scale / len(scale), power.movedim(-1, 0).flatten(1))


def _over_a_path(option: Option, model: MarketModel, seen: list[Observation]) -> State:
    """One payment, on a mean of prices (or of their logs) that are fixed at several times."""
    grid = merge_grids([item.fixed_at for item in seen])
    dt = grid.diff(prepend=grid.new_zeros(1)).to(model.rate.device)
    past = len(option.past_fixings) if isinstance(option, Asian) else 0
    shares = [1.0, -option.ratio] if isinstance(option, Spread) else [1 / (len(seen[0].fixed_at) + past)]

    weights, shock = [], dt.new_zeros(())
    for i, (factor, start) in enumerate(zip(model.factors, model._starts(), strict=True)):
        on_grid = dt.new_zeros(*model.batch_shape, len(grid))
        for item, share in zip(seen, shares, strict=True):
            columns = positions_in(grid, item.fixed_at).flatten().to(dt.device)
            on_grid = on_grid.index_add(-1, columns, item.exposures[i].flatten(-2) * share / item.fixed_at.shape[1])
        # An innovation counts in every later fixing, decayed.
        carried, backwards = dt.new_zeros(()), []
        for own, step in zip(reversed(on_grid.unbind(-1)), dt.flip(0), strict=True):
            backwards.append(own + carried)
            carried = backwards[-1] * torch.exp(-factor.b * step)
        weights.append(torch.stack(backwards[::-1])[..., None])
        shock = shock + carried * start

    at_zero = option._index([item.level.mean(-1) for item in seen])[..., 0]
    scale = (at_zero * torch.exp(shock) if model.form == "log" else at_zero + shock).reshape(1, -1)
    dt = dt.reshape(-1, *[1] * (len(model.batch_shape) + 1)).expand_as(weights[0])
    return State(_terms(model, dt, weights), scale, torch.ones_like(scale))


def _shock(model: MarketModel, exposures: list[Tensor], t: Tensor) -> Tensor:
    parts = zip(model.factors, model._starts(), exposures, strict=True)
    return torch.stack([e * x0[..., None] * torch.exp(-factor.b[..., None] * t) for factor, x0, e in parts]).sum(0)


def _terms(model: MarketModel, dt: Tensor, weights: list[Tensor], tilts: list[Tensor] | None = None) -> list[Term]:
    """From a ``[parts, *batch, payments]`` of weights for each factor."""
    factors, steps, weights, tilts = list(model.factors), [dt] * len(weights), list(weights), list(tilts or [])
    if correlated := model._correlated():
        # Restate the correlated factors as independent standard normals.
        elapsed = dt.movedim(-1, 1)
        mixing = torch.linalg.cholesky(correlated.covariance(torch.where(elapsed > 0, elapsed, 1.0)))
        mixing = (mixing * (elapsed > 0)[..., None, None]).movedim(1, -3)
        for values in filter(None, (weights, tilts)):
            mixed = (torch.stack([values[i] for i in correlated.positions], -1)[..., None] * mixing).sum(-2)
            for i, value in zip(correlated.positions, mixed.unbind(-1), strict=True):
                values[i] = value
        for i in correlated.positions:
            factors[i], steps[i] = GaussianOU(b=0.5, sigma=1.0).to(dt.device), torch.full_like(dt, 100.0)

    terms = []
    for i, factor in enumerate(factors):
        flat = flatten(factor.map_parameters(lambda _, value: value[..., None]), dt.shape[1:])
        terms.append(Term(flat, steps[i].flatten(1), weights[i].flatten(1), tilts[i].flatten(1) if tilts else None))
    return terms
