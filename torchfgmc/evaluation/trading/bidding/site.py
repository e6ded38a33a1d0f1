"""A user's function as the strategy of a battery beside a plant."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from torchfgmc.contracts.exercise.feasible import feasible
from torchfgmc.evaluation.trading.job import Trades, TradingJob
from torchfgmc.evaluation.trading.own_rules import Known, by_function
from torchfgmc.pricing.exercise.states.site import most_traded, with_the_plant


def any_function(job: TradingJob, function: Callable[[Known], Any]) -> Trades:
    """Beside a plant it runs the store alone, at the rates that each period's output and the connection leave it."""
    terms = job.terms
    if terms.site is None:
        return by_function(job, function)
    prices = job.real_prices()
    charge, discharge = most_traded(terms, prices)
    up = charge / -terms.up.spot.numpy()
    down = discharge / terms.down.spot.numpy()
    knots = terms.upper.new_tensor([0.0, job.asset.energy]).numpy()  # type: ignore[attr-defined]
    limits = [("start_charge", terms.lower[1:].numpy(), terms.upper[1:].numpy())]
    lower, upper = feasible(terms.lower[0].item(), limits, knots, knots - down, knots + up, lambda t: str(job.times[t]))
    store = dataclasses.replace(
        terms,
        site=None,
        prices=terms.prices[:1],
        margin=terms.margin[:, :1],
        lower=torch.from_numpy(lower),
        upper=torch.from_numpy(upper),
        up=terms.up._replace(rate=torch.from_numpy(up)),
        down=terms.down._replace(rate=torch.from_numpy(down)),
    )
    volumes = [*job.volumes, *(output.commodity for output in terms.prices[1:])]
    trades = by_function(dataclasses.replace(job, terms=store, volumes=volumes), function)
    job.note("Each day's output is taken as known, and all that the connection takes is sold, even at prices below 0.")
    return trades._replace(plan=with_the_plant(terms, trades.plan, prices, curtails=False))
