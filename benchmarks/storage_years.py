"""A gas storage through each NYMEX year: what four fits to the past claimed, and what trading earned.

python benchmarks/storage_years.py PRICES
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from real_prices import henry_hub, nymex_futures
from timing import print_table

import torchfgmc as fg

YEARS = range(2013, 2025)
FIRST_YEAR = 2007  # of the rival's memory
FITS = {  # the years of history, and the fit
    "Futures": (3, lambda spot, futures: fg.calibrate_to_futures(futures, progress=False)),
    "Spot": (3, lambda spot, futures: fg.calibrate(spot, "auto", progress=False)),
    "Both": (3, lambda spot, futures: fg.calibrate(spot, "auto", futures=futures, progress=False)),
    "Spot, ten years": (10, lambda spot, futures: fg.calibrate(spot, "auto", progress=False)),
}
BY_YEAR = ["Futures", "Both", "Spot, ten years"]
STRATEGIES = {"rolling_intrinsic": "Rolling", "spot": "Spot trading"}


def storage(year):
    return fg.Storage(
        pd.date_range(f"{year}-04-01", f"{year + 1}-03-31"), 1e6, 8000, 16000, 0.01, 0.01, end_inventory=0
    )


def fitted(spot, futures, fit, year):
    end = futures.loc[f"{year}-03" :].index[0]
    years, calibrate = FITS[fit]
    start = end - pd.DateOffset(years=years)
    return calibrate(spot[start:end], futures[start:end].dropna(axis=1, how="all")).model


def traded(spot, futures, fit, year):
    """By strategy, the cash that was earned and the claim, less the intrinsic value, in thousands."""
    model = fitted(spot, futures, fit, year)
    market = {"quotes": futures, "start": f"{year}-03-01"}
    intrinsic = fg.backtest_asset(storage(year), spot, "intrinsic", **market).value.item()
    rows = []
    for strategy in STRATEGIES:
        result = fg.backtest_asset(storage(year), spot, strategy, fit=model, **market)
        figures = pd.Series({"earned": result.value.item(), **result.claim})
        rows.append({"strategy": strategy, "fit": fit, "year": year, **(figures - intrinsic) / 1000})
    return rows


def earlier_years(futures):
    """The rival claims that rolling will gain what it did in the years before."""
    gains = {}
    for year in range(FIRST_YEAR, YEARS.stop):
        result = fg.backtest_asset(storage(year), futures.loc[f"{year}-03" :], "rolling_intrinsic")
        gains[year] = (result.value.item() - result.claim["value"]) / 1000
    for year in YEARS:
        past = [gains[earlier] for earlier in range(FIRST_YEAR, year)]
        claim = {"value": np.mean(past), "P90": np.quantile(past, 0.1), "P10": np.quantile(past, 0.9)}
        yield {"strategy": "rolling_intrinsic", "fit": "Earlier years", "year": year, "earned": gains[year], **claim}


def spread_volatility(futures):
    """Of the log spread from each month of April to September to the next, over its last 150 trade dates."""
    parts = []
    for near, far in zip(futures.columns, futures.columns[1:], strict=False):
        if 4 <= int(near[-2:]) <= 9 and int(near[:4]) in YEARS:
            spread = np.log(futures[far] / futures[near]).dropna()[-150:]
            parts.append(pd.DataFrame({"size": spread.shift().abs(), "move": spread.diff()}))
    moves = pd.concat(parts, ignore_index=True).dropna()
    sizes = pd.cut(moves["size"], [0, 0.02, 0.04, np.inf], right=False, labels=["under 2%", "2% to 4%", "over 4%"])
    return moves.groupby(sizes, observed=True)["move"].std() * 252**0.5


def report(rows, futures):
    table = pd.DataFrame([*rows, *earlier_years(futures)])
    table["inside"] = table["earned"].between(table["P90"], table["P10"])
    table["error"] = (table["value"] - table["earned"]).abs()
    summary = []
    for strategy, name in STRATEGIES.items():
        for fit, own in table[table["strategy"] == strategy].groupby("fit", sort=False):
            summary.append(
                [name, fit, own["inside"].sum(), *(round(own[x].mean()) for x in ("value", "earned", "error"))]
            )
    print_table(["Strategy", "Fit", f"Inside, of {len(YEARS)}", "Claimed", "Earned", "Mean miss"], summary)

    table["claim"] = [f"{round(x.value)} ({round(x.P90)}…{round(x.P10)})" for x in table.itertuples()]
    table["both"] = [f"{round(x.earned)} of {x.claim}" for x in table.itertuples()]
    rolling, spot = (table[table["strategy"] == name].pivot(index="year", columns="fit") for name in STRATEGIES)
    cells = [[year, round(rolling["earned", "Both"][year]), *rolling["claim"].loc[year, BY_YEAR]] for year in YEARS]
    print_table(["Rolling", "Earned", *BY_YEAR], cells)
    print_table(["Spot trading", *BY_YEAR], [[year, *spot["both"].loc[year, BY_YEAR]] for year in YEARS])
    volatility = spread_volatility(futures)
    print_table(["Summer spread", *volatility.index], [["Volatility", *map("{:.1%}".format, volatility)]])


if __name__ == "__main__":
    prices = henry_hub(sys.argv[1]), nymex_futures(sys.argv[1])
    with ProcessPoolExecutor(2) as pool:
        found = pool.map(partial(traded, *prices), *zip(*product(FITS, YEARS), strict=True))
        report([row for rows in found for row in rows], prices[1])
