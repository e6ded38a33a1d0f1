"""A path contract's dates, in the years of a model."""

import warnings
from typing import NamedTuple

from torch import Tensor

from torchfgmc.calendars.payments import payment_times
from torchfgmc.contracts import Contract, PathContract
from torchfgmc.contracts.base import Holding
from torchfgmc.market import Dynamics
from torchfgmc.market.observation import links_of

_LONGEST_WAIT = 45 / 365  # from the end of a delivery to a fixing, which leaves room for any settlement


class Fixings(NamedTuple):
    times: Tensor
    paid_at: Tensor  # [payments]


def fixings_of(contract: PathContract, dynamics: Dynamics) -> Fixings:
    """Also checks that the contract's terms suit the model."""
    index = contract.declarations.index
    may_be_negative = any(link.floor < 0 for link in links_of(contract.underlyings, dynamics))
    if index is not None and index.average == "geometric" and may_be_negative:
        raise ValueError("average='geometric' needs positive prices, and the additive form's may be negative.")
    name = "maturity" if hasattr(contract, "maturity") else "times"
    times = dynamics.grid(contract.times, name)
    _warn_if_long_delivered(contract, dynamics, name, times[-1].item())
    due = times if contract.pays_each_time else times[-1:]
    return Fixings(times, payment_times(contract.payment_date, due, dynamics.timeline))


def _warn_if_long_delivered(contract: PathContract, dynamics: Dynamics, name: str, last: float) -> None:
    timeline = dynamics.timeline
    periods = [underlying.deliveries(timeline, float("inf")) for underlying in contract.underlyings]
    ends = [float("inf") if one is None else (one.starts[-1] + one.lengths[-1]).item() for one in periods]
    if last > max(ends) + _LONGEST_WAIT:
        warnings.warn(
            f"{name} reaches {timeline.describe(last)}, but the delivery of {contract.underlyings[0]!r} ends at "
            f"{timeline.describe(ends[0])}, and its price is fixed from then on. Check the year of each.",
            UserWarning,
            stacklevel=2,
        )


def holding_of(contract: Contract) -> Holding:
    holding = contract.as_holding()
    if holding is None:
        raise ValueError(
            f"A {type(contract).__name__} has exercise decisions, so it has no payoff along a path. "
            "Leave the engine out, and one that takes it is chosen."
        )
    return holding
