"""The assets on known prices as linear and integer programmes, for HiGHS."""

import itertools

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def best(gains, lowest, highest, rules, whole=None):
    rules = [LinearConstraint(*rule) for rule in rules]
    found = milp(
        -gains, constraints=rules, bounds=Bounds(lowest, highest), integrality=whole, options={"mip_rel_gap": 1e-8}
    )
    return -found.fun


def battery_day(prices, most, energy, into, out_of, cycles, start, wear=0.0):
    """In what is bought, what is sold, and whether each period buys."""
    n = len(prices)
    store, unit = np.kron([into, -1 / out_of, 0], np.tri(n)), np.eye(n)
    rules = [
        (store, -start, energy - start),
        (store[-1], 0, 0),
        (np.repeat([into, 0, 0], n), 0, cycles * energy),
        (np.kron([1, 0, -most], unit), -np.inf, 0),
        (np.kron([0, 1, most], unit), -np.inf, most),
    ]
    return best(
        np.concatenate([-prices, prices - wear, 0 * prices]),
        0,
        np.repeat([most, most, 1], n),
        rules,
        np.repeat([0, 0, 1], n),
    )


def storage(prices, capacity, up, down, start, end, *, loss=0.0, holding=0.0, spread=0.0, least_in=0.0):
    n = len(prices)
    kept = np.tril((1 - loss) ** np.subtract.outer(np.arange(n), np.arange(n)))
    store, left = np.kron([1, -1], kept), start * (1 - loss) ** np.arange(1, n + 1)
    gains = np.concatenate([-prices, prices]) - spread / 2 - holding * store.sum(0)
    forced = np.broadcast_to(least_in, n)
    highest = np.concatenate([np.full(n, up), np.where(forced > 0, 0, down)])
    rules = [(store, -left, capacity - left), (store[-1], end - left[-1], end - left[-1])]
    return best(gains, np.append(forced, np.zeros(n)), highest, rules) - holding * left.sum()


def swing(margins, daily, months, monthly, total):
    return best(
        margins, *daily, [(np.equal.outer(np.unique(months), months) * 1.0, *monthly), (np.ones(len(months)), *total)]
    )


def plant(margins, start_costs, outputs, up, down):
    """Over every pattern of running, from rest."""
    values = []
    for runs in itertools.product([0, 1], repeat=len(margins)):
        spells = [(on, len(list(group))) for on, group in itertools.groupby([0] * down + list(runs))]
        if all(length >= (up if on else down) for on, length in spells[:-1]):
            starts = np.diff(runs, prepend=0) > 0
            values.append(np.maximum(outputs[0] * margins, outputs[1] * margins) @ runs - start_costs @ starts)
    return max(values)
