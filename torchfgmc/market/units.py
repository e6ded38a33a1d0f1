"""Warnings about numbers that are allowed, but are more likely a slip of units."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfgmc.calendars.dates import has_dates
from torchfgmc.market.curves import RateCurve
from torchfgmc.market.series import Series
from torchfgmc.processes import Factor

_HIGHEST_RATE = 0.75
_LONGEST_HORIZON = 29.9  # years, so that 30 days is caught


def _warn(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=4)


def check_rate(rate: Tensor | RateCurve) -> None:
    rates = (rate.zero_rates if isinstance(rate, RateCurve) else rate).detach().flatten()
    largest = rates[rates.abs().argmax()].item()
    if abs(largest) >= _HIGHEST_RATE:
        _warn(f"rate is {largest:g}, which is {100 * largest:g}% a year. For {largest:g}%, write {largest / 100:g}.")


def check_horizon(name: str, times: Any, years: float) -> None:
    """``years`` is the last of the ``times``. Dates have no unit to get wrong."""
    if years > _LONGEST_HORIZON and not has_dates(times):
        _warn(f"{name} reaches {years:g} years. Times are in years: for {years:g} days, write {years:g}/365.")


@torch.no_grad()
def check_volatility(factors: Sequence[Factor], series: Series) -> None:
    """Over a year, at the largest of its loadings."""
    variance = 0.0
    for factor, loading in zip(factors, series.loadings.values(), strict=True):
        extremes = [loading] if isinstance(loading, Tensor) else loading.extremes()
        process = factor.steady.in_float64()
        year = process.step_cumulant(2, process.b.new_ones(())).max().item()
        variance += year * max(value.abs().max().item() for value in extremes) ** 2
    if doubt := series.link.unit_doubt(variance**0.5, series.curve.prices.abs().mean().item()):
        _warn(doubt)
