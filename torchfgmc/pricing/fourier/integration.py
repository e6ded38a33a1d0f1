"""Options on an increasing function g of one random number Y, from its characteristic function.

A put is the integral of g'(y) CDF(y) up to the y at which g meets the strike. The CDF comes from the banded inversion,
so maturities of minutes are as accurate as those of years. Calls follow by parity.
"""

import torch
from torch import Tensor

from torchfgmc._common.autograd import is_tracked
from torchfgmc._common.quadrature import gauss_legendre
from torchfgmc.contracts import LinearIndex
from torchfgmc.inversion.cdf import BandedCDF
from torchfgmc.inversion.interface import CharacteristicFunction
from torchfgmc.pricing.fourier.contour import contour_puts, suits
from torchfgmc.pricing.fourier.state import State
from torchfgmc.pricing.gradients import recomputed
from torchfgmc.processes.increments import characteristic_function, drift_of

_ROWS_AT_ONCE = 64
_FEWEST_ON_A_CONTOUR, _ROWS_ON_A_CONTOUR = 16, 1024
_NODES = 8


def option_values(option: LinearIndex, state: State, tolerance: float) -> Tensor:
    """``[strikes, rows]``, undiscounted. The option's strikes may have that shape too."""
    strikes = option.strike if option.strike.ndim == 2 else option.strike.reshape(-1, 1)
    strikes = strikes.to(state.scale.device).expand(-1, state.scale.shape[1]) - state.offset
    if state.numeraire is not None:
        strikes = torch.ones_like(strikes)

    rows = torch.arange(state.scale.shape[1], device=strikes.device)
    # A contour keeps its nodes for the backward pass, which a long strip has no memory for.
    is_long = strikes.numel() > 4 * _ROWS_ON_A_CONTOUR and is_tracked(drift_of(state.increments), state.scale, strikes)
    is_strip = len(rows) >= _FEWEST_ON_A_CONTOUR and not is_long and option.payout is None and suits(state, strikes)
    parts, banded = [], []
    for some in rows.split(_size(state, _ROWS_ON_A_CONTOUR // len(strikes))) if is_strip else ():
        part = state.select(some)
        drift = drift_of(part.increments)
        cf = characteristic_function(part.increments)
        put, is_accurate = contour_puts(part, strikes[:, some], cf, drift, tolerance)
        if put.isfinite().all():  # a NaN would reach every gradient
            value = _by_parity(option, put, _mean(part, cf, drift), strikes[:, some])
            parts.append((some[is_accurate], value[:, is_accurate]))
            some = some[~is_accurate]
        banded.append(some)

    def values_of(rows: Tensor) -> Tensor:
        return _values(option, state.select(rows), strikes[:, rows], tolerance)

    rows = torch.cat(banded) if is_strip else rows
    size = _size(state, _ROWS_AT_ONCE)
    evaluate = recomputed(values_of) if len(rows) > 4 * size else values_of
    parts += [(some, evaluate(some)) for some in rows.split(size) if len(some)]
    values = torch.cat([part for _, part in parts], 1)[:, torch.cat([some for some, _ in parts]).argsort()]
    return values if state.numeraire is None else values * state.numeraire


def _size(state: State, parts_at_once: int) -> int:
    return max(parts_at_once // max(len(one.dt) for one in state.increments), 1)


def _mean(state: State, cf: CharacteristicFunction, drift: Tensor) -> Tensor:
    if state.power is None:
        return state.scale[0] + sum(one.cumulant(1) for one in state.increments)
    rows = torch.arange(len(drift), device=drift.device)
    return (state.scale * torch.exp(cf.log_cf(-1j * state.power, rows).real + state.power * drift)).sum(0)


def _by_parity(option: LinearIndex, put: Tensor, mean: Tensor, strikes: Tensor) -> Tensor:
    value = put if option.kind == "put" else put + mean - strikes
    return value - value.detach().clamp(max=0)  # rounding may leave a worthless option just below 0


def _values(option: LinearIndex, state: State, strikes: Tensor, tolerance: float) -> Tensor:
    drift = drift_of(state.increments)
    cf = characteristic_function(state.increments)
    mean = _mean(state, cf, drift)

    # A row with nothing random, such as a maturity of 0, is worth its payoff.
    put = torch.relu(strikes - mean)
    above = (mean > strikes).to(mean.dtype)
    random = (cf.sd > 1e-14 * (mean.abs() if state.power is None else 1)).nonzero()[:, 0]
    if len(random):
        part = state.select(random)
        cdf = BandedCDF(characteristic_function(part.increments), tolerance)
        centre = drift[random] + cdf.centre
        index: _Line | _Exponentials = _Line(part.scale[0] + centre)
        if part.power is not None:
            index = _Exponentials(part.scale * torch.exp(part.power * centre), part.power)
        random_put, random_above = _put_and_digital(cdf, index, strikes[:, random])
        put = put.index_copy(1, random, random_put)
        above = above.index_copy(1, random, random_above)

    if option.payout is not None:
        return option.payout.to(above) * (above if option.kind == "call" else 1 - above)
    return _by_parity(option, put, mean, strikes)


class _Line:
    """level + y."""

    def __init__(self, level: Tensor) -> None:
        self._level = level

    def __call__(self, y: Tensor) -> Tensor:
        return self._level + y

    def slope(self, y: Tensor) -> Tensor:
        return torch.ones_like(y)

    def solve(self, strikes: Tensor) -> Tensor:
        return strikes - self._level


class _Exponentials:
    """The sum of scale exp(power y) over the first dimension."""

    def __init__(self, scale: Tensor, power: Tensor) -> None:
        self._scale, self._power = scale, power

    def _terms(self, y: Tensor) -> Tensor:
        return self._scale * torch.exp((self._power * y[..., None, :]).clamp(max=600))

    def __call__(self, y: Tensor) -> Tensor:
        return self._terms(y).sum(-2)

    def slope(self, y: Tensor) -> Tensor:
        return (self._terms(y) * self._power).sum(-2)

    def solve(self, strikes: Tensor) -> Tensor:
        """Newton's method on the log, which is convex, and straight for a single exponential."""
        target = strikes.clamp(min=1e-100)
        y = torch.log(target / self._scale.sum(0))
        for _ in range(0 if len(self._scale) == 1 else 100):
            level = self(y)
            step = torch.log(level / target) * level / self.slope(y)
            y = (y - step).clamp(min=-500)
            if (step.abs() * (y > -500)).max() < 1e-13:
                break
        return y


def _put_and_digital(cdf: BandedCDF, index: _Line | _Exponentials, strikes: Tensor) -> tuple[Tensor, Tensor]:
    edges = cdf.landmarks(3).T
    rows = torch.arange(edges.shape[1], device=edges.device)

    def signed_tail(y: Tensor) -> Tensor:
        return cdf.evaluate(y.flatten(), rows.expand(y.shape).flatten())[0].reshape(y.shape)

    def integral(start: Tensor, end: Tensor) -> Tensor:
        y, weights = gauss_legendre(_NODES, start, end)
        return (signed_tail(y) * index.slope(y) * weights).sum(0)

    # The CDF is the signed tail plus a unit step at the centre, whose share of the put is the payoff at the centre.
    boundary = index.solve(strikes).clamp(edges[0], edges[-1]) + 0.0
    panel = torch.searchsorted(edges.T.contiguous(), boundary.detach().T.contiguous(), right=True).T - 1
    whole = torch.cat([torch.zeros_like(edges[:1]), integral(edges[:-1], edges[1:]).cumsum(0)])
    is_right = boundary >= 0
    step_share = torch.where(is_right, strikes - index(torch.zeros_like(boundary)), 0.0)
    put = whole.gather(0, panel) + integral(edges.gather(0, panel), boundary) + step_share
    return put, (~is_right).to(put.dtype) - signed_tail(boundary)
