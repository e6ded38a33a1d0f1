"""The best round trip of a store through a day whose prices are known, under a budget of cycles.

Were charging and discharging at once allowed, this would be a minimum-cost flow, which successive best trades solve
exactly. That only pays at negative prices. There, branch and bound decides which of the two each period does.
"""

import numpy as np
from numba import njit

from torchfgmc._common.compiled import compiled
from torchfgmc.contracts.control import LevelProblem
from torchfgmc.pricing.exercise.states.induction import OperatingPlan
from torchfgmc.sampling.fused import in_threads

_GAP = 2e-5  # of a day's value: a branch that can add no more is left
_MOST_BRANCHES = 500  # a day; the best plan so far is then polished
_NEAR = 12  # negative periods
_UP, _DOWN, _EITHER = 0, 1, 2


def round_trip_plan(terms: LevelProblem, prices: np.ndarray) -> OperatingPlan:
    """From ``prices [times, 2, paths]``."""
    assert terms.round_trips is not None
    rates, spot, fixed = (np.stack([up.ravel(), down.ravel()]) for up, down in zip(terms.up, terms.down, strict=True))
    edges = np.append(terms.round_trips, len(terms))
    start = terms.lower[0].item()
    budget = np.inf if terms.budget is None else terms.budget.upper.max()
    limits = np.array([terms.lower.min().item() - start, terms.upper.max().item() - start, budget, terms.slack])
    n_times, _, n = prices.shape
    flows = np.empty((n_times, 3, n))
    states = np.zeros((n_times, n, 2))

    def work(first: int, end: int) -> None:
        _days(flows, states, edges[first : end + 1], prices, spot, fixed, rates, limits, start)

    in_threads(work, len(edges) - 1, 30 * n_times * n)
    return OperatingPlan(flows, states, np.zeros((n_times, n), np.int32))


@compiled()
def _days(
    flows: np.ndarray,
    states: np.ndarray,
    edges: np.ndarray,
    prices: np.ndarray,
    spot: np.ndarray,
    fixed: np.ndarray,
    rates: np.ndarray,
    limits: np.ndarray,
    start: float,
) -> None:
    for day in range(len(edges) - 1):
        first = edges[day]
        n = edges[day + 1] - edges[day]
        gains = np.empty((2, n))
        own_rates = rates[:, first : first + n].copy()
        for path in range(prices.shape[2]):
            for k in range(n):
                t = first + k
                for side in range(2):
                    gains[side, k] = spot[side, t] * prices[t, 0, path] + fixed[side, t] * prices[t, 1, path]
            changes = _best_day(gains, own_rates, limits)
            level = start
            for k in range(n):
                t = first + k
                side = int(changes[k] < 0)
                size = abs(changes[k])
                level += changes[k]
                flows[t, 0, path] = spot[side, t] * size
                flows[t, 1, path] = fixed[side, t] * size
                flows[t, 2, path], states[t, path, 0] = changes[k], level


@njit
def _trade(gains: np.ndarray, rates: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, float]:
    """The ``[2, periods]`` volumes in and out, and the gain of the last unit if the budget is used up."""
    lowest, highest, budget, slack = limits
    n = gains.shape[1]
    left, levels = rates.copy(), np.zeros(n)
    while budget > slack:
        best, bought, sold = 0.0, -1, -1
        buy, buy_at, sell, sell_at = -np.inf, -1, -np.inf, -1
        for k in range(n):
            if left[_UP, k] > slack and gains[_UP, k] >= buy:
                buy, buy_at = gains[_UP, k], k
            if left[_DOWN, k] > slack:
                if gains[_DOWN, k] >= sell:
                    sell, sell_at = gains[_DOWN, k], k
                if buy + gains[_DOWN, k] > best:
                    best, bought, sold = buy + gains[_DOWN, k], buy_at, k
            if left[_UP, k] > slack and sell + gains[_UP, k] > best:
                best, bought, sold = sell + gains[_UP, k], k, sell_at
            if levels[k] > highest - slack:  # nothing more can be carried past a full store, or borrowed past an empty
                buy = -np.inf
            if levels[k] < lowest + slack:
                sell = -np.inf
        if bought < 0:
            break
        size = min(budget, left[_UP, bought], left[_DOWN, sold])
        sign = 1.0 if bought < sold else -1.0
        for k in range(min(bought, sold), max(bought, sold)):
            size = min(size, highest - levels[k] if bought < sold else levels[k] - lowest)
        for k in range(min(bought, sold), max(bought, sold)):
            levels[k] += sign * size
        left[_UP, bought] -= size
        left[_DOWN, sold] -= size
        budget -= size
        if budget <= slack:
            return rates - left, best
    return rates - left, 0.0


@njit
def _relaxed(
    gains: np.ndarray, rates: np.ndarray, limits: np.ndarray, modes: np.ndarray, worth: float
) -> tuple[float, float, np.ndarray, int, float]:
    """A bound; the value and changes of the netted plan; the period that it misjudges most; and a cycle's worth.

    A period that is still free has its sharing of the time between the two directions priced in, by the multiplier at
    which doing both at once gains just ``worth``, that of a unit of the budget. Any multiplier gives a bound.
    """
    n = gains.shape[1]
    own = gains.copy()
    most = rates.copy()
    shares = np.zeros(n)
    for k in range(n):
        if modes[k] != _EITHER:
            most[1 - modes[k], k] = 0.0
        elif gains[_UP, k] + gains[_DOWN, k] > worth and rates[_UP, k] > 0:
            shares[k] = (gains[_UP, k] + gains[_DOWN, k] - worth) / (1 / rates[_UP, k] + 1 / rates[_DOWN, k])
            own[_UP, k] -= shares[k] / rates[_UP, k]
            own[_DOWN, k] -= shares[k] / rates[_DOWN, k]
    volumes, last_gain = _trade(own, most, limits)
    changes = volumes[_UP] - volumes[_DOWN]
    bound = 0.0
    value = 0.0
    worst = -1
    worst_miss = 0.0
    for k in range(n):
        hoped = shares[k] + own[_UP, k] * volumes[_UP, k] + own[_DOWN, k] * volumes[_DOWN, k]
        real = gains[int(changes[k] < 0), k] * abs(changes[k])
        bound, value = bound + hoped, value + real
        if modes[k] == _EITHER and gains[_UP, k] + gains[_DOWN, k] > 0 and hoped - real > worst_miss:
            worst, worst_miss = k, hoped - real
    return bound, value, changes, worst, last_gain


@njit
def _best_day(gains: np.ndarray, rates: np.ndarray, limits: np.ndarray) -> np.ndarray:
    modes = np.full(gains.shape[1], _EITHER, np.int8)
    bound, best, plan, worst, _ = _relaxed(gains, rates, limits, modes, np.inf)
    if worst < 0 or bound - best <= _GAP * best:
        return plan
    low, high = 0.0, (gains[_UP] + gains[_DOWN]).max()
    for _ in range(5):  # the worth that agrees with its own solution gives the tightest bound
        middle = (low + high) / 2
        low, high = (middle, high) if _relaxed(gains, rates, limits, modes, middle)[4] > middle else (low, middle)
    hopes = np.empty(_MOST_BRANCHES + 2)
    waiting = np.empty((_MOST_BRANCHES + 2, len(modes)), np.int8)
    hopes[0], waiting[0], count = np.inf, modes, 1
    for _ in range(_MOST_BRANCHES):
        top = np.argmax(hopes[:count])
        if hopes[top] - best <= _GAP * best:
            return plan
        modes, count = waiting[top].copy(), count - 1
        hopes[top], waiting[top] = hopes[count], waiting[count]
        bound, value, changes, worst, _ = _relaxed(gains, rates, limits, modes, low)
        if worst >= 0:  # the best plan in which each period keeps the direction that it has here
            settled = np.where(gains[_UP] + gains[_DOWN] > 0, changes < 0, modes).astype(np.int8)
            _, value, changes, _, _ = _relaxed(gains, rates, limits, settled, low)
        if value > best:
            best, plan = value, changes
        for mode in range(2 if worst >= 0 and bound - best > _GAP * best else 0):
            modes[worst] = mode
            hopes[count], waiting[count], count = bound, modes, count + 1
        if not count:
            return plan
    return _polished(gains, rates, limits, plan, best)


@njit
def _polished(gains: np.ndarray, rates: np.ndarray, limits: np.ndarray, plan: np.ndarray, best: float) -> np.ndarray:
    """Turns one negative period, or two near ones, the other way, for as long as that gains."""
    is_negative = gains[_UP] + gains[_DOWN] > 0
    modes = np.where(is_negative, plan < 0, _EITHER).astype(np.int8)
    periods = np.flatnonzero(is_negative)
    has_gained = True
    while has_gained:
        has_gained = False
        for i in range(len(periods)):
            for j in range(i, min(i + _NEAR, len(periods))):
                trial = modes.copy()
                one = periods[i]
                other = periods[j]
                trial[one], trial[other] = 1 - modes[one], 1 - modes[other]
                _, value, changes, _, _ = _relaxed(gains, rates, limits, trial, np.inf)
                if value > best * (1 + 1e-9):
                    best, plan, modes, has_gained = value, changes, trial, True
    return plan
