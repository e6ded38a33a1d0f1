"""Prices from the characteristic function.

A put on an increasing function g of Y is the integral of g'(y) CDF(y) up to the y at which g meets the strike. The CDF
comes from the banded inversion, so maturities of minutes are as accurate as those of years. Calls follow by parity.
"""

import torch
from torch import Tensor

from torchfgmc._common.quadrature import gauss_legendre
from torchfgmc.contracts import Asian, Book, Contract, Digital, European, OptionStrip, Spread
from torchfgmc.contracts.base import Option
from torchfgmc.inversion.cdf import BandedCDF
from torchfgmc.inversion.interface import DEFAULT_TOLERANCE, check_tolerance
from torchfgmc.market import MarketModel
from torchfgmc.pricing.engine import BookResult, Engine, PriceResult
from torchfgmc.pricing.gradients import recomputed
from torchfgmc.pricing.state import State, state_of
from torchfgmc.pricing.valuation import contract_times
from torchfgmc.processes.increments import characteristic_function, drift_of

_ROWS_AT_ONCE = 64
_NODES = 8


class Fourier(Engine):
    """Prices without sampling error, to ``tolerance`` times the forward.

    It takes Europeans, digitals and strips on the spot, forwards and one-factor futures; geometric Asians; spreads
    struck at 0; and in the additive form, arithmetic Asians, futures options and spreads at any strike.

    >>> import torchfgmc as fg
    >>> model = fg.SpotModel(fg.GaussianOU(b=4, sigma=1), forward_curve=30.0)
    >>> round(fg.price(fg.European(strike=30.0, maturity=1.0), model, fg.Fourier()).value.item(), 4)
    4.2088
    """

    def __init__(self, tolerance: float = DEFAULT_TOLERANCE) -> None:
        check_tolerance(tolerance)
        self.tolerance = tolerance

    def price(self, contract: Contract, model: MarketModel) -> PriceResult:
        parts = contract.contracts if isinstance(contract, Book) else [contract]
        for part in parts:
            if reason := obstacle(part, model):
                raise ValueError(f"Fourier cannot price this {type(part).__name__}: {reason}. Leave out the engine.")
        prepared = model._prepared()
        values = [fourier_value(part, prepared, self.tolerance) for part in parts]  # type: ignore[arg-type]
        if not isinstance(contract, Book):
            value = values[0].reshape((*model.batch_shape, *contract.shape)).to(model.device)  # type: ignore[attr-defined]
            return PriceResult(value, torch.zeros_like(value))
        value = torch.cat(values, -1).to(model.device)
        total = (torch.stack([v.sum(-1) for v in values], -1) @ contract.quantities.to(values[0].device)).to(
            model.device
        )
        return BookResult(value, torch.zeros_like(value), total=PriceResult(total, torch.zeros_like(total)))


def obstacle(contract: Contract, model: MarketModel) -> str | None:
    """Why the Fourier engine cannot price a contract, if it cannot."""
    if not isinstance(contract, European | OptionStrip | Digital | Asian | Spread):
        return "its payoff depends on more than one number from each path"
    times = contract_times(contract, model)
    deliveries = [d for item in contract.underlyings if (d := item._deliveries(model.valuation_date)) is not None]
    is_delivering = any(times[-1] > delivery[0] for delivery in deliveries)
    has_periods = any(len(delivery) > 1 for delivery in deliveries)
    if is_delivering and contract._pays_each_time and len(times) > 1:
        return "it runs into its underlying's delivery"
    if model.form == "additive":
        return None
    if isinstance(contract, Asian):
        return None if contract.average == "geometric" and not has_periods else "it sums exponentials of several states"
    if isinstance(contract, Spread):
        is_exchange = not (contract.strike.any() or contract.strike.requires_grad or has_periods or is_delivering)
        return None if is_exchange else "a spread in the log form needs a strike of 0 and single deliveries"
    if has_periods and (len(model.factors) > 1 or is_delivering):
        return "a future in the log form needs one factor, and an expiry before delivery"
    return None


def fourier_value(option: Option, model: MarketModel, tolerance: float) -> Tensor:
    """``[*batch, strikes]`` under a prepared model."""
    times = contract_times(option, model)
    state = state_of(option, model, times)
    strikes = option.strike.reshape(-1, 1).to(state.scale.device)
    if state.numeraire is not None:
        strikes = torch.ones_like(strikes)

    def value_of(rows: Tensor) -> Tensor:
        part = State([term.select(rows) for term in state.terms], state.scale[:, rows], state.power[:, rows])
        return _undiscounted(option, part, strikes, model.form == "log", tolerance)

    rows = torch.arange(state.scale.shape[1], device=strikes.device)
    size = max(_ROWS_AT_ONCE // len(state.terms[0].dt), 1)
    evaluate = recomputed(value_of) if len(rows) > 4 * size else value_of
    values = torch.cat([evaluate(part) for part in rows.split(size)], 1)
    if state.numeraire is not None:
        values = values * state.numeraire
    discount = model._discount(times if option._pays_each_time else times[-1:])
    return (values.reshape(-1, *discount.shape) * discount).sum(-1).movedim(0, -1)


def _undiscounted(option: Option, state: State, strikes: Tensor, is_log: bool, tolerance: float) -> Tensor:
    """``[strikes, rows]``."""
    terms, scale, power = state.terms, state.scale, state.power
    drift, rows = drift_of(terms), torch.arange(scale.shape[1], device=scale.device)
    cf = characteristic_function(terms)
    if is_log:
        mean = (scale * torch.exp(cf.log_cf(-1j * power, rows).real + power * drift)).sum(0)
    else:
        mean = scale[0] + sum((term.weight * term.process._cumulant(1, term.dt)).sum(0) for term in terms)

    # A row with nothing random, such as a maturity of 0, is worth its payoff.
    put, above = torch.relu(strikes - mean), (mean > strikes).to(mean.dtype)
    random = (cf.sd > 1e-14 * (1 if is_log else mean.abs())).nonzero()[:, 0]
    if len(random):
        cdf = BandedCDF(characteristic_function([term.select(random) for term in terms]), tolerance)
        centre, scale, power = drift[random] + cdf.centre, scale[:, random], power[:, random]
        index = _Exponentials(scale * torch.exp(power * centre), power) if is_log else _Line(scale[0] + centre)
        random_put, random_above = _put_and_digital(cdf, index, strikes)
        put, above = put.index_copy(1, random, random_put), above.index_copy(1, random, random_above)

    if isinstance(option, Digital):
        return option.payout.to(above) * (above if option.kind == "call" else 1 - above)
    value = put if option.kind == "put" else put + mean - strikes
    return value - value.detach().clamp(max=0)  # rounding may leave a worthless option just below 0


class _Line:
    def __init__(self, level: Tensor) -> None:
        self._level = level

    def __call__(self, y: Tensor) -> Tensor:
        return self._level + y

    def slope(self, y: Tensor) -> Tensor:
        return torch.ones_like(y)

    def solve(self, strikes: Tensor) -> Tensor:
        return strikes - self._level


class _Exponentials:
    def __init__(self, scale: Tensor, power: Tensor) -> None:
        self._scale, self._power = scale, power

    def named_parts(self, y: Tensor) -> Tensor:
        return self._scale * torch.exp((self._power * y[..., None, :]).clamp(max=600))

    def __call__(self, y: Tensor) -> Tensor:
        return self.named_parts(y).sum(-2)

    def slope(self, y: Tensor) -> Tensor:
        return (self.named_parts(y) * self._power).sum(-2)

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
