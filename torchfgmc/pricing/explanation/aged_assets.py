"""A contract with decisions, once those between two marks are made."""

import copy
import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfgmc.calendars.days import days_named, span_named
from torchfgmc.calendars.timeline import Timeline
from torchfgmc.contracts import Contract
from torchfgmc.contracts.control import ControlProblem
from torchfgmc.contracts.exercise import Battery, PowerPlant, Storage, Swing
from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.terms import Decisions
from torchfgmc.market import Spot
from torchfgmc.pricing.exercise.problem import ExerciseProblem, spans_of, weighted
from torchfgmc.pricing.explanation.ageing import SAME_TIME, Aged, Periods, RealPrices, check_dated, counted_from_today
from torchfgmc.pricing.explanation.marks import Marks

STATE_TERMS = ("current_inventory", "taken", "taken_this_month")


class _Begun(Contract):
    """A contract whose terms say where it stands, so that its past times are left out."""

    def __init__(self, whole: ExerciseContract) -> None:
        self.whole = whole

    def as_control_problem(self, timeline: Timeline) -> ControlProblem:
        problem = self.whole.control_problem_at(Decisions.of(self.whole.times, timeline, True))
        return dataclasses.replace(problem, schedule=self.whole.times)


def check_dates(contract: Any, marks: Marks) -> None:
    check_dated(contract, "payment_date", contract.payment_date)
    check_dated(contract, "times", getattr(contract.times, "end", None) or contract.times)
    before, after = (model.timeline.with_past(contract.times) for model in (marks.yesterday, marks.rolled))
    if before.shape != after.shape or ((before - after - marks.elapsed).abs() > SAME_TIME).any():
        raise counted_from_today(contract, "times")


def aged_asset(contract: Any, marks: Marks, real: RealPrices | None, planned: Tensor, reported: Any) -> Aged:
    """A storage or a swing moves the volumes that were ``planned`` yesterday, or else to where it is ``reported``.

    A battery or a plant, and any contract that ends, does what is best on the prices between the marks. A battery that
    bids does what is best on yesterday's curve.
    """
    problem = ExerciseProblem.of(contract, marks.yesterday)
    terms = problem.terms
    n_past = int((terms.times < marks.elapsed - SAME_TIME).sum())
    if not n_past:
        return Aged(reported or contract, 0.0)
    prices = problem.forward.clone()
    for u, price in enumerate(terms.prices):
        if real is not None and isinstance(price, Spot):
            periods = _periods(terms, n_past, marks.yesterday.timeline, u == 0 and terms.hours is not None)
            prices[:n_past, u] = real.at(price.commodity, periods, prices[:n_past, u])
    if isinstance(contract, Storage | Swing) and n_past < len(terms):
        takings, fixed, state = _as_nominated(contract, terms, prices[:n_past], planned[:n_past], reported)
    else:
        takings, fixed, state = _as_dispatched(contract, problem, prices, n_past)
    today = marks.rolled.prepare()
    paid_at = [(times[:n_past] - marks.elapsed).clamp(min=0) for times in (terms.spot_paid_at, terms.fixed_paid_at)]
    cash = (takings @ today.discount(paid_at[0]) + fixed @ today.discount(paid_at[1])).item()
    if n_past == len(terms):
        return Aged(None, cash)
    left = copy.copy(contract)
    vars(left).update(state)
    return Aged(_Begun(reported or left), cash)


def _periods(terms: ControlProblem, n_past: int, timeline: Timeline, lives_on_shape: bool) -> Periods:
    starts = terms.times[:n_past]
    if days_named(terms.schedule, terms.times, timeline) is not None:
        return Periods(starts, None)
    own = spans_of(terms)
    spans = span_named(terms.schedule, timeline) if own is None else own.at(starts)
    return Periods(starts, spans, lives_on_shape=lives_on_shape)


def _as_nominated(
    contract: Storage | Swing, terms: Any, prices: Tensor, volumes: Tensor, reported: Any
) -> tuple[Tensor, Tensor, dict[str, Any]]:
    """The cash that follows the prices and the rest, by decision, and the terms that say where that leaves it."""
    n = len(volumes)
    name = str(contract.term_of_the_past)
    start = terms.lower[0].item() if isinstance(contract, Storage) else contract.taken or 0.0
    kept = terms.kept[:n].cumprod(0)

    def levels_after(moves: Tensor) -> Tensor:
        return kept * (start + (moves / kept).cumsum(0))

    if reported is not None:
        volumes = volumes + (getattr(reported, name) - levels_after(volumes)[-1]) / (kept[-1] / kept).sum()
    levels = levels_after(volumes)
    up = volumes.clamp(min=0)
    down = up - volumes
    takings = ((up[:, None] * terms.up.spot[:n] + down[:, None] * terms.down.spot[:n]) * prices).sum(1)
    fixed = up * terms.up.fixed[:n] + down * terms.down.fixed[:n] + levels * terms.holding[:n]
    state = {name: max(levels[-1].item(), 0.0)}
    if isinstance(contract, Swing):
        month = terms.months[1]
        earlier = (contract.taken_this_month or 0.0) if month[n] == 0 else 0.0
        state["taken_this_month"] = earlier + volumes[month[:n] == month[n]].sum().item()
    return takings, fixed, state


def _as_dispatched(
    contract: Contract, problem: ExerciseProblem, prices: Tensor, n: int
) -> tuple[Tensor, Tensor, dict[str, Any]]:
    from torchfgmc.pricing.exercise.hindsight import Hindsight  # loads Numba

    terms = problem.terms
    foreseen = torch.cat([problem.forward[:, :1], prices[:, 1:]], 1) if terms.bids_ahead else prices
    plan = Hindsight(terms).plan(weighted(foreseen.T.split(1), problem.discounts))
    flows = torch.from_numpy(plan.flows[:n, :, 0])
    levels = plan.states[:n, 0, 0]
    state: dict[str, Any] = {}
    if n < len(terms) and isinstance(contract, PowerPlant):
        state = _plant_state(contract, levels > 0.5, 8760 * (terms.times[1] - terms.times[0]).item())
    elif n < len(terms) and isinstance(contract, Battery) and terms.round_trips is None:
        state = {"start_charge": float(levels[-1])}
    elif n < len(terms) and (terms.round_trips is None or n not in terms.round_trips):
        raise ValueError(
            f"Today's mark falls within a day of the {type(contract).__name__}, where its terms cannot say how it "
            "stands. Mark on dates, without a time of day."
        )
    return (flows[:, :-2] * prices[:n]).sum(1), flows[:, -2], state


def _plant_state(plant: PowerPlant, is_on: np.ndarray, step: float) -> dict[str, Any]:
    changes = np.flatnonzero(np.diff(is_on, prepend=plant.start_state == "on"))
    hours = None if plant.hours_in_state is None else plant.hours_in_state + step * len(is_on)
    if len(changes):
        hours = step * (len(is_on) - changes[-1])
    return {"start_state": "on" if is_on[-1] else "off", "hours_in_state": hours}
