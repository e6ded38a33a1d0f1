"""Black's 1976 formula, and its inverse."""

import math

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, broadcast_shapes, check_choice
from torchfgmc._common.parameters import CPU, Value
from torchfgmc.contracts.index import Kind


def black76(
    forward: Value, strike: Value, maturity: Value, volatility: Value, rate: Value = 0.0, kind: Kind = "call"
) -> Tensor:
    """The price of a European option on a lognormal forward. Arguments broadcast; time is in years.

    A call is exp(-rate T) (F N(d) - K N(d - s)), with s = volatility sqrt(T) and d = log(F / K) / s + s / 2.

    Args:
        forward: Above 0.
        strike: Above 0.
        maturity: In years.
        volatility: A year, as a fraction: 0.4 for 40%.
        rate: Continuously compounded, a year.
        kind: 'call' or 'put'.

    >>> round(black76(forward=100.0, strike=100.0, maturity=1.0, volatility=0.2).item(), 4)
    7.9656
    """
    volatility = as_finite("volatility", volatility, constraints.positive)
    volatility, forward, strike, maturity, discount = _terms("volatility", volatility, forward, strike, maturity, rate)
    return discount * (_time_value(forward, strike, volatility * maturity.sqrt()) + _intrinsic(forward, strike, kind))


def implied_volatility(
    price: Value, forward: Value, strike: Value, maturity: Value, rate: Value = 0.0, kind: Kind = "call"
) -> Tensor:
    """The volatility, a year, at which ``black76`` gives ``price``. Arguments broadcast, and it has first derivatives.

    Args:
        price: Within the bounds of no arbitrage.
        forward: Above 0.
        strike: Above 0.
        maturity: In years.
        rate: Continuously compounded, a year.
        kind: 'call' or 'put'.

    >>> round(implied_volatility(7.9656, forward=100.0, strike=100.0, maturity=1.0).item(), 4)
    0.2
    """
    price, forward, strike, maturity, discount = _terms(
        "price", as_finite("price", price), forward, strike, maturity, rate
    )
    intrinsic = _intrinsic(forward, strike, kind)
    most = torch.minimum(forward, strike)
    target = price / discount - intrinsic
    for i in ((target <= 1e-14 * intrinsic) | (target >= most)).flatten().nonzero()[:1, 0].tolist():
        got, low, high, at = (
            x.flatten()[i] for x in (price, discount * intrinsic, discount * (intrinsic + most), strike)
        )
        raise ValueError(
            f"price {got:g} at strike {at:g} has no implied volatility: it must lie strictly between {low:g} and "
            f"{high:g}. Check kind, forward and rate, or drop the quote."
        )
    with torch.no_grad():
        low = torch.full_like(target, math.log(1e-16))
        high = torch.full_like(target, math.log(40.0))
        for _ in range(56):
            middle = (low + high) / 2
            too_low = _time_value(forward, strike, middle.exp()) < target
            low = torch.where(too_low, middle, low)
            high = torch.where(too_low, high, middle)
        spread = middle.exp()
        vega = (
            forward * torch.exp(-0.5 * (torch.log(forward / strike) / spread + spread / 2) ** 2) / math.sqrt(math.tau)
        )
    miss = target - _time_value(forward, strike, spread)
    return (spread + (miss - miss.detach()) / vega) / maturity.sqrt()


def _terms(name: str, first: Tensor, forward: Value, strike: Value, maturity: Value, rate: Value) -> list[Tensor]:
    positive = {"forward": forward, "strike": strike, "maturity": maturity}
    terms = {name: first} | {key: as_finite(key, value, constraints.positive) for key, value in positive.items()}
    terms["rate"] = as_finite("rate", rate)
    shape = broadcast_shapes({key: value.shape for key, value in terms.items()})
    device = next((value.device for value in terms.values() if value.device != CPU), CPU)
    *leading, years, yearly = (value.to(device).expand(shape) for value in terms.values())
    return [*leading, years, torch.exp(-yearly * years)]


def _intrinsic(forward: Tensor, strike: Tensor, kind: Kind) -> Tensor:
    check_choice("kind", kind, ("call", "put"))
    # At the money, _time_value is the call's, and the gradients of the two must add up.
    if kind == "call":
        return torch.where(forward > strike, forward - strike, 0.0)
    return torch.where(forward > strike, 0.0, strike - forward)


def _time_value(forward: Tensor, strike: Tensor, spread: Tensor) -> Tensor:
    """The undiscounted price of whichever of the call and the put is out of the money."""
    sign = 1 - 2 * (forward > strike).to(forward.dtype)
    upper = torch.log(forward / strike) / spread + spread / 2
    tails = (torch.erfc(-sign * d / math.sqrt(2)) / 2 for d in (upper, upper - spread))
    return sign * (forward * next(tails) - strike * next(tails))
