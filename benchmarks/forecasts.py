"""Forecasts of a daily price from a fit to its early years, beside GARCH(1,1) with Student's t.

python benchmarks/forecasts.py FILE LAST_FITTED_YEAR
"""

import sys

import numpy as np
from arch import arch_model
from arch.univariate import StudentsT
from timing import print_table

import torchfgmc as fg

HORIZONS = np.array([1, 5, 21, 63, 252])  # in prices
DRAWS = 2000


def ours(prices, family):
    fit = fg.calibrate(prices, family)
    return lambda past, dates: fit.update(past).model.simulate(dates, DRAWS, seed=len(past)).log().numpy()


def garch(prices):
    def model(history):
        moves = 100 * np.diff(np.log(history.to_numpy()))
        found = arch_model(moves, mean="Zero")
        found.distribution = StudentsT(seed=len(history))
        return found

    parameters = model(prices).fit(disp="off").params

    def forecast(past, _):
        paths = model(past).fix(parameters).forecast(horizon=252, method="simulation", simulations=DRAWS)
        return np.log(past.iloc[-1]) + paths.simulations.values[-1].cumsum(1)[:, HORIZONS - 1] / 100

    return forecast


def scores(prices, first, forecast):
    """The CRPS of the log price and the coverage of 90% intervals, from every tenth price on."""
    crps, covered, levels = [], [], (np.arange(DRAWS)[:, None] + 0.5) / DRAWS
    for origin in range(first, len(prices) - HORIZONS[-1], 10):
        ahead = prices.iloc[origin + HORIZONS]
        draws, outcomes = np.sort(forecast(prices.iloc[: origin + 1], ahead.index), 0), np.log(ahead.to_numpy())
        crps.append(2 * ((outcomes - draws) * (levels - (outcomes < draws))).mean(0))
        low, high = np.quantile(draws, [0.05, 0.95], 0)
        covered.append((low <= outcomes) & (outcomes <= high))
    return [f"{error:.4f}, {share:.1%}" for error, share in zip(np.mean(crps, 0), np.mean(covered, 0), strict=True)]


if __name__ == "__main__":
    history = fg.read_prices(sys.argv[1])
    early = history[: sys.argv[2]]
    models = {"auto": ours(early, "auto"), "one OUNTS factor": ours(early, fg.OUNTS), "GARCH(1,1), t": garch(early)}
    rows = [[name, *scores(history, len(early), forecast)] for name, forecast in models.items()]
    print_table(["CRPS and coverage, by prices ahead", *map(str, HORIZONS)], rows)
