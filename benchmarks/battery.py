"""A battery on real hours and on a fit's replicas: python benchmarks/battery.py FILE --timezone Europe/Berlin."""

import argparse
import sys
import time
from pathlib import Path

import pandas as pd
from timing import hardware, print_table, seconds

import torchfgmc as fg

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from exercise.programmes import battery_day


def battery(times):
    return fg.Battery(times, 1, 2, 0.97, 0.98, cycles_per_day=1, start_charge=0.5)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    parser.add_argument("--timezone", required=True)
    parser.add_argument("--years", nargs=2, default=["2024", "2025"])
    options = parser.parse_args()
    prices = fg.read_prices(options.file, timezone=options.timezone)[slice(*options.years)]
    fit, asset = fg.calibrate(prices, "auto"), battery(prices.index)
    replicas = fit.replicas(100, seed=0)
    print(f"On {hardware()}.\n")
    quarters = prices.index.tz_localize(None).to_period("Q")
    cash = pd.DataFrame({"real": fg.dispatch(asset, prices).cash, "model": fg.dispatch(asset, replicas).cash.mean(0)})
    sums = cash.groupby(quarters.astype(str)).sum()
    sums.loc["All"] = sums.sum()
    rows = [[name, f"{real:,.0f}", f"{model:,.0f}", model / real] for name, (real, model) in sums.iterrows()]
    print_table(["Period", "Real prices", "Mean replica", "Ratio"], rows)

    days = [day.to_numpy() for _, day in prices.groupby(prices.index.date)]
    theirs = seconds(lambda: [battery_day(day, 1, 2, 0.97, 0.98, 1, 0.5) for day in days[::10]], 1) / len(days[::10])
    ours = seconds(lambda: fg.dispatch(asset, replicas)) / len(days) / len(replicas)
    print(f"A day takes {1e6 * ours:.1f} microseconds, and {theirs / ours:,.0f} times that in HiGHS.")
    start = time.perf_counter()
    result = fg.price(battery(fg.Schedule.of(f"Cal-{int(options.years[1]) + 1}")), fit.model)
    print(f"1,000 paths of the next year take {time.perf_counter() - start:.1f} s.\n{result.revenue('year').round()}")
