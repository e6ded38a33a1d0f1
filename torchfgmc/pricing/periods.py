"""What a contract's times stand for under a model: days or instants, and whether the model can tell them apart."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfgmc.calendars.dates import TimeRule, has_dates
from torchfgmc.calendars.days import are_midnights, is_plain_date, listed
from torchfgmc.calendars.timeline import DAY, HOUR
from torchfgmc.market import Dynamics, Spot
from torchfgmc.market.days import PeriodMean, Spans, by_the_period, period_mean, shaped_spots
from torchfgmc.market.factor_dynamics import narrowed

_SLOW = 0.4  # of the variance that a day would add without mean reversion; a half-life of about 7 hours


def as_meant(
    name: str,
    prices: Sequence[Any],
    written: Any,
    times: Tensor,
    dynamics: Dynamics,
    lives_on_shape: bool = False,
    spans: Spans | None = None,
) -> tuple[tuple[Any, ...], Tensor]:
    """``by_the_period`` for the contract of that ``name``, with a warning where its times and the model are at odds.

    Args:
        lives_on_shape: Whether the contract earns only from differences within a day.
    """
    _warn_of_flat_days(name, prices[0], written, times, dynamics, lives_on_shape)
    shaped = shaped_spots(prices, times, dynamics)
    if not shaped:
        return tuple(prices), times
    found, starts = by_the_period(prices, written, times, dynamics, spans)
    are_days = any(isinstance(price, PeriodMean) and price.spans is None for price in found)
    doubt = _doubt(written, times, are_days, dynamics)
    if doubt and any(period_mean(dynamics, times, commodity) for commodity in shaped):
        warnings.warn(f"The model's prices vary within the day, and {doubt}", stacklevel=2)
    return found, starts


def _doubt(written: Any, times: Tensor, are_days: bool, dynamics: Dynamics) -> str | None:
    """How times were read that could as well mean the other thing."""
    items = [] if isinstance(written, TimeRule | Tensor) else listed(written)
    if are_days:
        if any(isinstance(item, str) and not is_plain_date(item) for item in items):
            return "times that are all at midnight stand for whole days. For the midnight hours, give them in years."
        return None
    if getattr(written, "every", None) is not None:
        return None
    fix = "For a day's base price, give only dates without a time of day, or a Schedule with every='day'."
    if has_dates(written) and (plain := next(filter(is_plain_date, items), None)) is not None:
        return f"{plain} stands for its midnight hour, since other times are not dates. {fix}"
    if times[-1] > 0 and are_midnights(times, dynamics.timeline):
        return f"{dynamics.timeline.describe(times[-1].item())} stands for its midnight hour alone. {fix}"
    return None


def _warn_of_flat_days(
    name: str, price: Any, written: Any, times: Tensor, dynamics: Dynamics, lives_on_shape: bool
) -> None:
    """If the times tell a day's hours apart, and the model does not."""
    if type(price) is not Spot or len(times) < 2 or times.diff().median() > 0.9 * DAY:
        return
    if period_mean(dynamics, times, price.commodity) is not None:
        return
    days = dynamics.timeline.day_numbers(times)
    in_one_day = days.diff() == 0
    commodity = dynamics.commodity(price.commodity)
    steps_daily = bool(in_one_day.any()) and not dynamics.state_times(times, commodity).diff()[in_one_day].any()
    is_fitted = dynamics.curves[commodity].is_historical
    load = getattr(written, "load", None)
    if steps_daily:
        lack = "has one price a day"
    elif (
        is_fitted or load not in (None, "base") or (lives_on_shape and _is_slow(narrowed(dynamics, [price.commodity])))
    ):
        lack = "has one price a day in its curve, and no shape in its loadings"
    else:
        return
    of = "" if price.commodity is None else f" of {price.commodity!r}"
    warnings.warn(
        f"The {name} has several times a day, but the model{of} {lack}, so what the hours differ by is missing from "
        "its value. Fit the model to hourly prices, or give it an hourly curve.",
        stacklevel=2,
    )


@torch.no_grad()
def _is_slow(dynamics: Dynamics) -> bool:
    """Whether no part of the state comes and goes within a day."""
    _, variances = dynamics.state_moments(torch.tensor([HOUR, DAY], dtype=torch.float64, device="cpu"))
    return all(bool((variance[..., 1] >= _SLOW * 24 * variance[..., 0]).all()) for variance in variances)
