"""A swing's limits by month."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from torchfgmc._common.checks import as_number
from torchfgmc.contracts.control import Budget, LevelProblem
from torchfgmc.contracts.exercise.terms import Decisions


def with_monthly_limits(
    problem: LevelProblem, decisions: Decisions, limits: tuple[Any, Any], so_far: float, has_totals: bool
) -> LevelProblem:
    """``limits`` are the least and the most as the user gave them, and ``so_far`` counts against the first month's."""
    (names, month), slack = problem.months, problem.slack
    width = problem.up.rate[:, 0].numpy()
    base = np.bincount(month, problem.base.numpy())
    base[0] += so_far
    room = np.bincount(month, width)
    least = np.maximum(_by_month("min_monthly", limits[0], 0.0, names, decisions) - base, 0)
    most = np.minimum(_by_month("max_monthly", limits[1], np.inf, names, decisions) - base, room)
    for m in np.flatnonzero(least > most + slack)[:1]:
        raise ValueError(
            f"The limits for {names[m]} cannot be met: at least {least[m] + base[m]:g} must be taken, and at most "
            f"{most[m] + base[m]:g} can be. Change min_monthly, max_monthly or the daily volumes."
        )
    within = width.cumsum() - (room.cumsum() - room)[month]
    to_come = room[month] - within
    used_upper = np.minimum(within, most[month])
    used_lower = np.clip(least[month] - to_come, 0, used_upper)
    budget = Budget(np.append(0, used_lower), np.append(0, used_upper), np.append(np.diff(month) > 0, True))
    if not has_totals:
        return dataclasses.replace(problem, budget=budget._replace(is_alone=True))

    # The total at each month's end must be within reach of the start, and leave the last total within reach.
    floor = problem.lower[-1].item()
    cap = problem.upper[-1].item()
    low = np.maximum(least.cumsum(), floor - (most.sum() - most.cumsum()))
    high = np.minimum(most.cumsum(), cap - (least.sum() - least.cumsum()))
    if low[-1] > high[-1] + slack:
        raise ValueError(
            f"The monthly limits add up to between {(least + base).sum():g} and {(most + base).sum():g}, which the "
            "limits on the total rule out. Change one or the other."
        )
    upper = np.minimum(np.append(0, high)[month] + used_upper, high[month])
    lower = np.minimum(np.maximum(np.append(0, low)[month] + used_lower, low[month] - to_come), upper)
    lower, upper = (torch.from_numpy(np.append(0, bound)) for bound in (lower, upper))
    return dataclasses.replace(problem, lower=lower, upper=upper, budget=budget)


def _by_month(name: str, limit: Any, default: float, months: list[str], decisions: Decisions) -> np.ndarray:
    if not isinstance(limit, Mapping):
        return np.full(len(months), default if limit is None else as_number(name, limit))
    timeline = decisions.timeline
    dates = timeline.wall_clock(timeline.years(list(limit), name, signed=True)).astype("datetime64[M]")
    given = {str(month): as_number(name, value) for month, value in zip(dates, limit.values(), strict=True)}
    if len(given) < len(limit):
        raise ValueError(f"{name} has two dates in one month. Keep one for each month.")
    if missing := [month for month in months if month not in given]:
        raise ValueError(f"{name} has no value for {missing[0]}. Give one for each month.")
    return np.array([given[month] for month in months])
