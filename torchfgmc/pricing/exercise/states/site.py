"""The best round trip of a store beside a plant, behind one grid connection.

If the plant has w and the store gives b, the site sells min(w + b, most sold), or max(b, -most bought) at a negative
price. So some of a period's charging or discharging changes what is sold, and the rest only what is curtailed. Each
period is solved as two periods of a store alone: one at its price, and one at a price of 0.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torchfgmc.contracts.control import ControlProblem, LevelProblem, Side, Site
from torchfgmc.pricing.exercise.states.induction import OperatingPlan
from torchfgmc.pricing.exercise.states.round_trips import round_trip_plan

_GAP = 1e-8  # of the store's gain in a day
_STEP = 1e-4  # of the highest output


def site_plan(terms: LevelProblem, prices: np.ndarray) -> OperatingPlan:
    """From ``prices [times, prices + 1, paths]``."""
    site = terms.site
    assert site is not None
    output = _output(site, prices)
    most_sold = site.most_sold[:, None]
    most_bought = site.most_bought[:, None]
    taken = -terms.up.spot.numpy()  # for a unit into the store
    given = terms.down.spot.numpy()  # for a unit out of it
    is_negative = prices[:, 0] < 0

    charge, discharge = most_traded(terms, prices)
    free_charge = np.where(is_negative, charge - most_bought, output - most_sold).clip(0, charge)
    free_discharge = np.where(is_negative, 0.0, output + discharge - most_sold).clip(0, discharge)
    up = _in_turn(charge - free_charge, free_charge, taken)
    down = _in_turn(discharge - free_discharge, free_discharge, given)
    doubled = prices[:, [0, -1]].repeat(2, 0)
    doubled[1::2, 0] = 0
    halves = round_trip_plan(_doubled(terms), doubled, np.stack([up, down]), _GAP)

    store = OperatingPlan(halves.flows[::2] + halves.flows[1::2], halves.states[1::2], halves.nodes[1::2])
    return with_the_plant(terms, store, prices, curtails=is_negative)


def most_traded(terms: LevelProblem, prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The most MWh that the store can take ``[times, paths]``, and give ``[times, 1]``."""
    site = terms.site
    assert site is not None
    charge = np.minimum(-(terms.up.rate * terms.up.spot).numpy(), _output(site, prices) + site.most_bought[:, None])
    return charge, np.minimum((terms.down.rate * terms.down.spot).numpy(), site.most_sold[:, None])


def with_the_plant(
    terms: LevelProblem, store: OperatingPlan, prices: np.ndarray, curtails: np.ndarray | bool
) -> OperatingPlan:
    """The site's plan from its store's. It sells the least that it can where it ``curtails``, and else the most."""
    site = terms.site
    assert site is not None
    change = store.flows[:, -1]
    from_store = _from_store(terms, change)
    least = np.maximum(from_store, -site.most_bought[:, None])
    most = np.minimum(_output(site, prices) + from_store, site.most_sold[:, None])
    n_times, n_rows, n_paths = prices.shape
    flows = np.zeros((n_times, n_rows + 1, n_paths))
    flows[:, 0] = np.where(curtails, least, most)
    flows[:, -2] = change * np.where(change > 0, terms.up.fixed.numpy()[:, None], -terms.down.fixed.numpy()[:, None])
    flows[:, -1] = change
    return OperatingPlan(flows, store.states, store.nodes)


def worth_of_output(terms: LevelProblem, planned_on: np.ndarray, paid: np.ndarray) -> np.ndarray:
    """``[times, paths]``: the slope of the cash in a modelled output. It is not the price where a limit binds.

    Days are planned apart, so one more plan gives the slopes of the same period of every day.
    """
    edges = terms.round_trips
    assert edges is not None
    days = np.searchsorted(edges, np.arange(len(terms)), side="right") - 1
    periods = np.arange(len(terms)) - edges[days]
    step = _STEP * (np.abs(planned_on[:, 1]).max() or 1.0)

    def by_day(prices: np.ndarray) -> np.ndarray:
        return np.add.reduceat(site_plan(terms, prices).cash(paid), edges)

    before = by_day(planned_on)
    slopes = np.empty_like(paid[:, 0])
    for period in np.unique(periods):
        is_moved = periods == period
        more = planned_on.copy()
        more[is_moved, 1] += step
        slopes[is_moved] = (by_day(more) - before)[days[is_moved]] / step
    return slopes


def site_volumes(terms: ControlProblem, plan: OperatingPlan, prices: np.ndarray) -> dict[str, Tensor]:
    """``[paths, times]`` for those fields of a ``Dispatch`` that only a site has."""
    if terms.site is None or not isinstance(terms, LevelProblem):
        return {}
    sold = plan.flows[:, 0]
    unused = _output(terms.site, prices) + _from_store(terms, plan.flows[:, -1]) - sold
    return {"sold": torch.from_numpy(sold.T), "curtailed": torch.from_numpy(unused.clip(min=0).T)}


def _output(site: Site, prices: np.ndarray) -> np.ndarray:
    return site.output[:, None] * (prices[:, 1].clip(min=0) if site.is_modelled else np.ones(prices.shape[-1]))


def _from_store(terms: LevelProblem, change: np.ndarray) -> np.ndarray:
    return change * np.where(change > 0, terms.up.spot.numpy(), -terms.down.spot.numpy())


def _in_turn(at_the_price: np.ndarray, free: np.ndarray, for_a_unit: np.ndarray) -> np.ndarray:
    """``[2 times, paths]``, as moves of the level."""
    return np.stack([at_the_price / for_a_unit, free / for_a_unit], 1).reshape(2 * len(free), -1)


def _doubled(terms: LevelProblem) -> LevelProblem:
    assert terms.round_trips is not None
    up, down = (Side(*(part.repeat_interleave(2, 0) for part in side)) for side in (terms.up, terms.down))
    times = terms.times.repeat_interleave(2)
    return dataclasses.replace(terms, times=times, up=up, down=down, round_trips=2 * terms.round_trips)
