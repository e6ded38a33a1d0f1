"""Warnings about numbers that are allowed, but are more likely a slip of units."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc.market.curves import ForwardCurve, RateCurve
from torchfgmc.market.links import Link
from torchfgmc.market.loadings import Loading
from torchfgmc.processes import Factor

_HIGHEST_RATE = 0.75
_LONGEST_HORIZON = 29.9  # years, so that 30 days is caught
_WIDEST_LOG_MOVE = 2.5  # a year's standard deviation: one price in six would be 12 times the median or more
_NARROWEST_SHARE = 0.005  # of the price, likewise, in the additive form


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=4)


def check_rate(rate: Tensor | RateCurve) -> None:
    rates = (rate.zero_rates if isinstance(rate, RateCurve) else rate).detach().flatten()
    largest = rates[rates.abs().argmax()].item()
    if abs(largest) >= _HIGHEST_RATE:
        _warn(f"rate is {largest:g}, which is {100 * largest:g}% a year. For {largest:g}%, write {largest / 100:g}.")


def check_horizon(name: str, years: float) -> None:
    if years > _LONGEST_HORIZON:
        _warn(f"{name} reaches {years:g} years. Times are in years: for {years:g} days, write {years:g}/365.")


@torch.no_grad()
def check_volatility(factors: Sequence[Factor], loadings: Sequence[Loading], curve: ForwardCurve, form: Link) -> None:
    """Of one commodity, over a year, at the largest of its loadings."""
    variance = 0.0
    for factor, loading in zip(factors, loadings, strict=True):
        extremes = [loading] if isinstance(loading, Tensor) else loading.extremes()
        process = factor.steady.in_float64()
        year = process.step_cumulant(2, process.b.new_ones(())).max().item()
        variance += year * max(value.abs().max().item() for value in extremes) ** 2
    deviation = variance**0.5
    price = curve.prices.abs().mean().item()
    if form.is_exponential and deviation > _WIDEST_LOG_MOVE:
        _warn(
            f"The log price has a standard deviation of {deviation:.3g} after a year. Volatilities are fractions, so "
            "write sigma=0.6 for 60%. If the factors are in units of the price, use form='additive'."
        )
    if not form.is_exponential and 0 < deviation < _NARROWEST_SHARE * price:
        _warn(
            f"The price is about {price:.3g}, but its standard deviation after a year is only {deviation:.3g}. In the "
            "additive form the factors are in units of the price. For a volatility in per cent, use form='log'."
        )
