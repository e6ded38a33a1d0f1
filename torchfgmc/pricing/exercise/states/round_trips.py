"""The best round trip of a store through a day whose prices are known, under a budget of cycles.

Were charging and discharging at once allowed, this would be a minimum-cost flow, which successive best trades solve
exactly. That only pays at negative prices. There, branch and bound decides which of the two each period does.
"""

import numpy as np

from torchfgmc._common.compiled import compiled, inner
from torchfgmc.contracts.control import LevelProblem
from torchfgmc.pricing.exercise.states.induction import OperatingPlan
from torchfgmc.sampling.fused import in_threads

_GAP = 2e-5  # of a day's value: a branch that can add no more is left
_MOST_BRANCHES = 500  # a day; the best plan so far is then polished
_NEAR = 12  # negative periods
_UP, _DOWN, _EITHER = 0, 1, 2
_Limits = tuple[float, float, float, float, float]  # the lowest and highest level, the budget, the slack and the gap

# A day is an array of these. The loops allocate nothing, assign no slices and pass few arrays, so they compile quickly.
_PERIOD = np.dtype(
    [
        ("gain", float, 2),  # of a unit in, and of a unit out
        ("rate", float, 2),
        ("own", float, 2),  # the gain in a relaxed problem
        ("most", float, 2),  # its rate
        ("left", float, 2),  # what its trades leave of that
        ("share", float),
        ("level", float),
        ("change", float),  # of the level, in the last plan that was tried
        ("plan", float),  # that in the best
    ]
)


def round_trip_plan(
    terms: LevelProblem, prices: np.ndarray, rates: np.ndarray | None = None, gap: float = _GAP
) -> OperatingPlan:
    """From ``prices [times, 2, paths]``. Any ``rates [2, times, paths]``, up and down, replace those of the terms."""
    assert terms.round_trips is not None
    own, spot, fixed = (np.stack([up.ravel(), down.ravel()]) for up, down in zip(terms.up, terms.down, strict=True))
    rates = own.reshape(2, -1, 1) if rates is None else rates
    edges = np.append(terms.round_trips, len(terms))
    start = terms.lower[0].item()
    budget = np.inf if terms.budget is None else terms.budget.upper.max()
    limits = terms.lower.min().item() - start, terms.upper.max().item() - start, float(budget), float(terms.slack), gap
    n_times, _, n = prices.shape
    flows = np.empty((n_times, 3, n))
    states = np.zeros((n_times, n, 2))
    longest = np.diff(edges).max()

    def work(first: int, end: int) -> None:
        day = np.zeros(longest, _PERIOD)
        modes = np.zeros((_MOST_BRANCHES + 4, longest), np.int8)
        search = np.empty(_MOST_BRANCHES + 2), modes[2:], modes[0], modes[1], np.empty(longest, np.int64)
        _days(flows, states, edges[first : end + 1], prices, spot, fixed, rates, start, limits, day, search)

    in_threads(work, len(edges) - 1, 30 * n_times * n)
    return OperatingPlan(flows, states, np.zeros((n_times, n), np.int32))


@compiled(allocates=False)
def _days(
    flows: np.ndarray,
    states: np.ndarray,
    edges: np.ndarray,
    prices: np.ndarray,
    spot: np.ndarray,
    fixed: np.ndarray,
    rates: np.ndarray,
    start: float,
    limits: _Limits,
    room: np.ndarray,
    search: tuple[np.ndarray, ...],
) -> None:
    for number in range(len(edges) - 1):
        first = edges[number]
        n = edges[number + 1] - first
        day = room[:n]
        for path in range(prices.shape[2]):
            for k in range(n):
                t = first + k
                for side in range(2):
                    day[k].gain[side] = spot[side, t] * prices[t, 0, path] + fixed[side, t] * prices[t, 1, path]
                    day[k].rate[side] = rates[side, t, path if rates.shape[2] > 1 else 0]
            _best_day(day, limits, search)
            level = start
            for k in range(n):
                t = first + k
                change = day[k].plan
                side = int(change < 0)
                level += change
                flows[t, 0, path] = spot[side, t] * abs(change)
                flows[t, 1, path] = fixed[side, t] * abs(change)
                flows[t, 2, path] = change
                states[t, path, 0] = level


@inner()
def _trade(day: np.ndarray, limits: _Limits) -> float:
    """Takes the volumes in and out from those ``left``. Returns the last unit's gain if the budget is used up."""
    lowest, highest, budget, slack, _ = limits
    while budget > slack:
        best, bought, sold = 0.0, -1, -1
        buy, buy_at, sell, sell_at = -np.inf, -1, -np.inf, -1
        for k in range(len(day)):
            period = day[k]
            if period.left[_UP] > slack and period.own[_UP] >= buy:
                buy, buy_at = period.own[_UP], k
            if period.left[_DOWN] > slack:
                if period.own[_DOWN] >= sell:
                    sell, sell_at = period.own[_DOWN], k
                if buy + period.own[_DOWN] > best:
                    best, bought, sold = buy + period.own[_DOWN], buy_at, k
            if period.left[_UP] > slack and sell + period.own[_UP] > best:
                best, bought, sold = sell + period.own[_UP], k, sell_at
            # Nothing more can be carried past a full store, or borrowed past an empty one.
            if period.level > highest - slack:
                buy = -np.inf
            if period.level < lowest + slack:
                sell = -np.inf
        if bought < 0:
            break
        size = budget if budget < day[bought].left[_UP] else day[bought].left[_UP]
        size = size if size < day[sold].left[_DOWN] else day[sold].left[_DOWN]
        between = range(bought, sold) if bought < sold else range(sold, bought)
        for k in between:
            room = highest - day[k].level if bought < sold else day[k].level - lowest
            size = size if size < room else room
        for k in between:
            day[k].level += size if bought < sold else -size
        day[bought].left[_UP] -= size
        day[sold].left[_DOWN] -= size
        budget -= size
        if budget <= slack:
            return best
    return 0.0


@inner()
def _relaxed(day: np.ndarray, limits: _Limits, modes: np.ndarray, worth: float) -> tuple[float, float, int, float]:
    """A bound; the value of the netted plan, left in ``change``; the period that it misjudges most; a cycle's worth.

    A period that is still free has its sharing of the time between the two directions priced in, by the multiplier at
    which doing both at once gains just ``worth``, that of a unit of the budget. Any multiplier gives a bound.
    """
    for k in range(len(day)):
        period = day[k]
        excess = period.gain[_UP] + period.gain[_DOWN] - worth
        is_shared = modes[k] == _EITHER and excess > 0 and period.rate[_UP] > 0
        period.share = excess / (1 / period.rate[_UP] + 1 / period.rate[_DOWN]) if is_shared else 0.0
        period.level = 0.0
        for side in range(2):
            period.own[side] = period.gain[side] - (period.share / period.rate[side] if is_shared else 0.0)
            period.most[side] = 0.0 if modes[k] == 1 - side else period.rate[side]
            period.left[side] = period.most[side]
    last_gain = _trade(day, limits)
    bound = 0.0
    value = 0.0
    worst = -1
    worst_miss = 0.0
    for k in range(len(day)):
        period = day[k]
        bought = period.most[_UP] - period.left[_UP]
        sold = period.most[_DOWN] - period.left[_DOWN]
        period.change = bought - sold
        hoped = period.share + period.own[_UP] * bought + period.own[_DOWN] * sold
        real = period.gain[int(period.change < 0)] * abs(period.change)
        bound += hoped
        value += real
        if modes[k] == _EITHER and period.gain[_UP] + period.gain[_DOWN] > 0 and hoped - real > worst_miss:
            worst, worst_miss = k, hoped - real
    return bound, value, worst, last_gain


@inner()
def _keep(day: np.ndarray) -> None:
    for k in range(len(day)):
        day[k].plan = day[k].change


@inner()
def _copy(out: np.ndarray, row: np.ndarray) -> None:
    for k in range(len(out)):
        out[k] = row[k]


@inner()
def _best_day(day: np.ndarray, limits: _Limits, search: tuple[np.ndarray, ...]) -> None:
    """Into each ``plan``. ``search`` has the bounds and modes of the waiting branches, and three rows to work in."""
    hopes, waiting, modes, settled, negative = search
    gap = limits[4]
    low = 0.0
    high = 0.0
    n_negative = 0
    for k in range(len(day)):
        modes[k] = _EITHER
        both = day[k].gain[_UP] + day[k].gain[_DOWN]
        high = both if both > high else high
        negative[n_negative] = k
        n_negative += both > 0
    bound, best, worst, _ = _relaxed(day, limits, modes, np.inf)
    _keep(day)
    if worst < 0 or bound - best <= gap * best:
        return
    for _ in range(5):  # the worth that agrees with its own solution gives the tightest bound
        middle = (low + high) / 2
        low, high = (middle, high) if _relaxed(day, limits, modes, middle)[3] > middle else (low, middle)
    hopes[0] = np.inf
    _copy(waiting[0], modes)
    count = 1
    for _ in range(_MOST_BRANCHES):
        top = 0
        for branch in range(count):
            top = branch if hopes[branch] > hopes[top] else top
        if hopes[top] - best <= gap * best:
            return
        count -= 1
        hopes[top] = hopes[count]
        _copy(modes, waiting[top])
        _copy(waiting[top], waiting[count])
        bound, value, worst, _ = _relaxed(day, limits, modes, low)
        if worst >= 0:  # the best plan in which each period keeps the direction that it has here
            _copy(settled, modes)
            for i in range(n_negative):
                settled[negative[i]] = day[negative[i]].change < 0
            value = _relaxed(day, limits, settled, low)[1]
        if value > best:
            best = value
            _keep(day)
        for mode in range(2 if worst >= 0 and bound - best > gap * best else 0):
            modes[worst] = mode
            hopes[count] = bound
            _copy(waiting[count], modes)
            count += 1
        if not count:
            return
    _polish(day, limits, modes, negative[:n_negative], best)


@inner()
def _polish(day: np.ndarray, limits: _Limits, modes: np.ndarray, negative: np.ndarray, best: float) -> None:
    """Turns one of the ``negative`` periods, or two near ones, the other way, for as long as that gains."""
    for k in range(len(day)):
        modes[k] = _EITHER
    for i in range(len(negative)):
        modes[negative[i]] = day[negative[i]].plan < 0
    has_gained = True
    while has_gained:
        has_gained = False
        for i in range(len(negative)):
            for j in range(i, i + _NEAR if i + _NEAR < len(negative) else len(negative)):
                one = modes[negative[i]]
                other = modes[negative[j]]
                modes[negative[i]] = 1 - one
                modes[negative[j]] = 1 - other
                value = _relaxed(day, limits, modes, np.inf)[1]
                if value > best * (1 + 1e-9):
                    best = value
                    has_gained = True
                    _keep(day)
                else:
                    modes[negative[i]] = one
                    modes[negative[j]] = other
