"""Storage, batteries and plants on ordinary terms: python benchmarks/assets.py [NAME ...]."""

import sys
import time

import numpy as np
import pandas as pd
from timing import hardware, print_table

import torchfgmc as fg

DAYS, HOURS = np.arange(1, 366) / 365, np.arange(1, 8761)
GAS_CURVE = DAYS.tolist(), (30 + 6 * np.cos(2 * np.pi * (DAYS - 0.8))).tolist()
SHAPE = 60 + 45 * np.cos(2 * np.pi * (HOURS - 19) / 12) - 35 * np.exp(-(((HOURS % 24 - 13) / 2.5) ** 2))
POWER = fg.SpotModel(fg.GaussianOU(1000, 1300), ((HOURS / 8760).tolist(), SHAPE.tolist()), form="additive")
STORAGE = fg.Storage(DAYS.tolist(), 1e6, 6734, 11_250, end_inventory=0)


def one_factor():
    """A year of daily storage, rates with no common step"""
    return STORAGE, fg.SpotModel(fg.GaussianOU(10, 0.9), GAS_CURVE)


def two_factors():
    """The same, with spikes as a second factor"""
    return STORAGE, fg.SpotModel([fg.GaussianOU(4, 0.6), fg.OUTS(50, -1, -1, 5, 5, 20, 0)], GAS_CURVE)


def steps():
    """Step ratchets, one factor"""
    inject = {0: 7900, 237_000: 6700, 438_000: 5500, 770_000: 4000, 970_000: 2500}
    withdraw = {0: 8300, 150_500: 10_300, 305_000: 12_300, 428_000: 14_300}
    return fg.Storage(DAYS.tolist(), 1e6, inject, withdraw, end_inventory=0, ratchets="step"), one_factor()[1]


def three_factors():
    """The three-factor seasonal storage of cmdty/storage"""
    days = pd.date_range("2021-04-25", "2022-03-31")
    months = [16.61, 15.68, 15.42, 15.31, 15.27, 15.13, 15.96, 17.22, 17.32, 17.66, 17.59, 16.81]
    curve = pd.Series([months[(day.month - 4) % 12] for day in days], days)
    season = pd.Series(0.095 * np.cos(2 * np.pi * (days - pd.Timestamp("2021-02-01")).days / 365), days)
    dates = ["2021-04-25", "2021-06-01", "2021-08-01", "2021-12-01", "2022-04-01", "2022-12-01"]
    model = fg.SpotModel(
        [fg.GaussianOU(91, 0.85), fg.GaussianOU(0, 0.3), fg.GaussianOU(0, 1.0)],
        curve,
        fg.RateCurve(dates, [0.005, 0.006, 0.0072, 0.0087, 0.0101, 0.0115]),
        valuation_date="2021-04-25",
        loadings=[1.0, 1.0, fg.Profile.by_date(season)],
    )
    inject, withdraw = {0: 250, 2000: 175, 5000: 155, 7000: 132}, {0: 150, 2000: 200, 5000: 260, 7000: 275}
    paid = fg.PaymentLag(months=1, day=20)
    return fg.Storage(days, 7000, inject, withdraw, 0.01, 0.025, 1500, 0, payment_date=paid), model


def hours():
    """A year of hourly storage, with negative prices"""
    terms = {"injection_loss": 0.08, "withdrawal_loss": 0.08, "start_inventory": 50, "end_inventory": 50}
    return fg.Storage((HOURS / 8760).tolist(), 100, 25 * 0.92, 25 / 0.92, **terms), POWER


def battery():
    """A battery in the auction, 1,000 years of hours"""
    return fg.Battery((HOURS / 8760).tolist(), 1, 2, 0.97, 0.98, 1, 0.5), POWER


def plant():
    """A week of a plant under power and gas"""
    factors = [fg.GaussianOU(7, 1.4), fg.GaussianOU(4.45, 1.3**0.5), fg.OUTS(200, -1, -1, 5, 5, 20, 0)]
    model = fg.MultiCommodityModel(factors, {"power": 55.0, "gas": 21.0}, [[1, 0, 1], [0, 1, 0]], correlation=0.7)
    return fg.PowerPlant((HOURS[:168] / 8760).tolist(), 2.5, 8, 40, 6, 2, 100, 20, 3), model


if __name__ == "__main__":
    cases = {case.__name__: case for case in (one_factor, two_factors, steps, three_factors, hours, battery, plant)}
    print(f"On {hardware()}.\n")
    warm = fg.Storage([0.1, 0.2], 3, 1, 2**0.5)  # loads the compiled loops
    for engine in fg.DynamicProgramming(0.1), fg.LeastSquaresMonteCarlo(100, n_fit_paths=100):
        fg.price(warm, POWER, engine)
    rows = []
    for name in sys.argv[1:] or cases:
        contract, model = cases[name]()
        start = time.perf_counter()
        result = fg.price(contract, model)
        figures = result.value, result.stderr if result.error is None else result.error, result.intrinsic
        rows.append([cases[name].__doc__, *(f"{x.item():,.0f}" for x in figures), time.perf_counter() - start])
    print_table(["Contract", "Value", "Error", "Intrinsic", "Seconds"], rows)
