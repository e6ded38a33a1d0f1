"""How closely the fits meet the prices that they were fitted to: python benchmarks/fits.py PRICES."""

import sys

import numpy as np
import real_prices
from timing import print_table

import torchfgmc as fg
from torchfgmc.calibration.options.surface import fit_surface

NEARBYS = [1, 3, 6, 12, 23]


def print_facts(title, fits):
    facts = [fit.facts for fit in fits.values()]
    rows = [["History", *facts[0]["history"]]]
    rows += [[name, *table["model"].reindex(facts[0].index)] for name, table in zip(fits, facts, strict=True)]
    print_table([title, *(f"`{fact}`" for fact in facts[0].index)], rows)


def print_nearbys(fit):
    table = fit.nearbys.iloc[np.array(NEARBYS) - 1]
    names = {"volatility": "Volatility", "correlation": "Correlation with the first"}
    rows = []
    for column, name in names.items():
        rows += [[name, *table[column]], ["The model's", *table[f"model_{column}"]]]
    print_table(["NYMEX gas, 2007 to 2025, by nearby", *NEARBYS], rows)


def print_options(folder):
    options = real_prices.nymex_options(folder)
    spot = real_prices.henry_hub(folder)["2010":"2020-05-11"]
    together = fg.calibrate(spot, "auto", futures=real_prices.nymex_futures(folder), options=options, rate=0.002)
    rows = []
    for name, quotes in ("Alone", fit_surface(options, rate=0.002).quotes), ("With spot and futures", together.options):
        errors = 100 * (quotes["model"] - quotes["market"])
        rows.append([name, len(quotes), np.sqrt((errors**2).mean())])
    print_table(["CME gas options, 11 May 2020", "Quotes", "RMSE, volatility points"], rows)


if __name__ == "__main__":
    folder = sys.argv[1]
    print_facts("Henry Hub, 1997 to 2026", {"Model": fg.calibrate(real_prices.henry_hub(folder), "auto")})
    power = real_prices.germany(folder)["power"]["2024":"2025"]
    forms = {form.title(): fg.calibrate(power, "auto", form=form) for form in ("stack", "additive")}
    print_facts("Germany, 2024 and 2025", forms)
    print_nearbys(fg.calibrate_to_futures(real_prices.nymex_futures(folder)))
    print_options(folder)
