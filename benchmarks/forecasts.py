"""Forecasts of a daily price from a fit to its early years, beside two GARCH models.

python benchmarks/forecasts.py PRICES

Every model is fitted once, and then filtered up to each origin. Prices that are not positive are left out for all.
"""

import itertools
import math
import sys

import numpy as np
import real_prices
from arch import arch_model
from arch.univariate import GARCH, LS, SkewStudent, StudentsT
from timing import print_table

import torchfgmc as fg
from torchfgmc._common.crps import crps
from torchfgmc.evaluation.scores import overlapping_stderr

HORIZONS = np.array([1, 5, 21, 63, 252])  # in prices
EVERY = 10  # prices from one origin to the next
DRAWS = 2000
LAST_FITTED = "2014"
LONGEST_LAG = 21


def ours(prices, family):
    fit = fg.calibrate(prices, family)

    def forecast(past, dates):
        return fit.update(past).model.simulate(dates[HORIZONS - 1], DRAWS, seed=len(past)).log().numpy()

    return forecast


def plain_garch(prices):
    """A random walk with GARCH(1,1) and Student's t."""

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


def waves(dates, harmonics):
    angles = 2 * np.pi * dates.day_of_year.to_numpy()[:, None] / 365.25 * np.arange(1, harmonics + 1)
    return np.column_stack([np.ones(len(dates)), np.cos(angles), np.sin(angles)])


def activity_terms(dates):
    """For each date but the first: a yearly wave, and whether a weekend or a holiday comes before it."""
    return np.column_stack([waves(dates[1:], 1), (dates[1:] - dates[:-1]).days > 1])


class RevertingGarch:
    """A GARCH with what our fit has: mean reversion at two speeds, a season, calendar activity and skewed tails.

    With y the log price less its season, and s the activity that the calendar gives a day,
    y(t) - y(t-1) = a y(t-1) + sum over lags k of b_k (y(t-1) - y(t-1-k)) + s(t) e(t), where e is a GJR-GARCH(1,1) with
    Hansen's skewed t.
    """

    def __init__(self, prices, harmonics, lags):
        self.harmonics = harmonics
        self.lags = lags
        logs = 100 * np.log(prices.to_numpy())
        self.season = np.linalg.lstsq(waves(prices.index, harmonics), logs)[0]
        sizes = np.abs(np.diff(logs))
        self.activity = np.linalg.lstsq(activity_terms(prices.index), sizes / sizes.mean())[0]
        self.fit = self.model(prices).fit(disp="off", options={"maxiter": 1000})
        self.aic = self.fit.aic + 4 * harmonics
        self.quantiles = SkewStudent().ppf((np.arange(10**5) + 0.5) / 10**5, self.fit.params.to_numpy()[-2:])

    def deseasoned(self, prices):
        return 100 * np.log(prices.to_numpy()) - waves(prices.index, self.harmonics) @ self.season

    def terms(self, y, t):
        return np.stack([y[t - 1], *(y[t - 1] - y[t - 1 - lag] for lag in self.lags)], -1)

    def model(self, prices):
        y = self.deseasoned(prices)
        t = np.arange(LONGEST_LAG + 1, len(y))
        scale = (activity_terms(prices.index) @ self.activity)[t - 1]
        moves = (y[t] - y[t - 1]) / scale
        terms = self.terms(y, t) / scale[:, None]
        return LS(moves, terms, constant=False, volatility=GARCH(o=1), distribution=SkewStudent(), rescale=False)

    def __call__(self, past, dates):
        *slopes, omega, alpha, gamma, beta, _, _ = self.fit.params
        filtered = self.model(past).fix(self.fit.params)
        shock = filtered.resid[-1]
        variance = filtered.conditional_volatility[-1] ** 2
        noise = np.random.default_rng(len(past)).choice(self.quantiles, (len(dates), DRAWS))
        scales = activity_terms(past.index[-1:].append(dates)) @ self.activity
        y = [np.full(DRAWS, value) for value in self.deseasoned(past)[-LONGEST_LAG - 1 :]]
        for scale, draws in zip(scales, noise, strict=True):
            variance = omega + (alpha + gamma * (shock < 0)) * shock**2 + beta * variance
            shock = np.sqrt(variance) * draws
            y.append(y[-1] + self.terms(y, len(y)) @ slopes + scale * shock)
        logs = np.array(y[-len(dates) :]).T + waves(dates, self.harmonics) @ self.season
        return logs[:, HORIZONS - 1] / 100


def reverting_garch(prices):
    """Its season and its lags are chosen by AIC on the fitted years."""
    choices = itertools.product([0, 1, 2], [(), (1, 2, 5, LONGEST_LAG)])
    return min((RevertingGarch(prices, *choice) for choice in choices), key=lambda model: model.aic)


def scores(prices, first, forecast):
    """``[origins, horizons]``: the CRPS of the log price, and whether it fell in the 90% interval."""
    errors = []
    covered = []
    for origin in range(first, len(prices) - HORIZONS[-1], EVERY):
        ahead = prices.iloc[origin + 1 : origin + 1 + HORIZONS[-1]]
        draws = forecast(prices.iloc[: origin + 1], ahead.index)
        outcomes = np.log(ahead.to_numpy()[HORIZONS - 1])
        low, high = np.quantile(draws, [0.05, 0.95], 0)
        errors.append(crps(draws, outcomes))
        covered.append((low <= outcomes) & (outcomes <= high))
    return np.array(errors), np.array(covered)


def excess(errors, rival):
    """Our CRPS over a rival's, less 1, with its standard error. Negative is better."""
    for horizon, own, other in zip(HORIZONS, errors.T, rival.T, strict=True):
        ratio = own.mean() / other.mean()
        stderr = overlapping_stderr(own - ratio * other, np.arange(len(own)), math.ceil(horizon / EVERY) + 1)
        yield f"{ratio - 1:+.1%} ± {stderr / other.mean():.1%}"


def report(title, found):
    rows = []
    for name, (errors, covered) in found.items():
        pairs = zip(errors.mean(0), covered.mean(0), strict=True)
        rows.append([name, *(f"{error:.4f}, {share:.0%}" for error, share in pairs)])
    for name in "plain GARCH", "reverting GARCH":
        rows.append([f"auto against {name}", *excess(found["auto"][0], found[name][0])])
    print_table([f"{title}, by prices ahead", *map(str, HORIZONS)], rows)


def compare(title, history):
    history = history[history > 0]
    early = history[:LAST_FITTED]
    models = {
        "auto": ours(early, "auto"),
        "one OUNTS factor": ours(early, fg.OUNTS),
        "plain GARCH": plain_garch(early),
        "reverting GARCH": reverting_garch(early),
    }
    report(title, {name: scores(history, len(early), forecast) for name, forecast in models.items()})


if __name__ == "__main__":
    compare("Henry Hub gas", real_prices.henry_hub(sys.argv[1]))
    compare("WTI oil", real_prices.wti(sys.argv[1]))
