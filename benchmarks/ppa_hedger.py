"""A PPA's hedge, rebalanced weekly in real EEX quarters, beside hedges that are bought once.

Usage: python benchmarks/ppa_hedger.py PRICES
"""

import sys
import warnings

import numpy as np
import pandas as pd
import torch
from real_prices import eex_quarters, germany
from timing import print_table

import torchfgmc as fg

CUTS = pd.date_range("2021-07-01", "2024-07-01", freq="6MS")
ASSETS = ["wind", "solar"]
STRATEGIES = ["no hedge", "expected volume", "static hedge", "learnt"]
SHARE = 0.001  # of Germany's output
RESAMPLES = 10_000


def fitted(table, cut):
    days = table.index.tz_localize(None)
    past = table[(days >= cut - pd.DateOffset(years=2)) & (days < cut)]
    return fg.calibrate(past, "auto", volumes=ASSETS).model


def outcomes(model, cut, table, settlements):
    """A row for each asset and each of the four quarters from ``cut``. Money is a share of the output's worth."""
    known = settlements.shift(1, freq="D")  # at each midnight
    quarters = [f"Q{one.quarter} {one.year}" for one in pd.period_range(cut, periods=4, freq="Q")]
    quotes = known.loc[:cut, quarters].ffill().iloc[-1]
    known.loc[cut, quarters] = quotes  # for July 2024 they are from May, where the file has a gap
    known = known.sort_index()
    model = model.mark(str(cut.date()), {"power": quotes.to_dict()})
    for quarter in quarters:
        hours = fg.Schedule.of(quarter)
        last = max(known[quarter].last_valid_index(), cut)
        future = fg.Tradable(fg.Future(quarter, commodity="power"), last=str(last.date()), delivers=True)
        weeks = pd.date_range(cut, last, freq="7D")
        fresh = known[quarter].dropna().reindex(weeks, method="ffill", tolerance="5D")  # the file has gaps
        weeks = [str(day.date()) for day in fresh.dropna().index]
        for asset in ASSETS:
            priced = fg.price(fg.PPA(hours, asset, 0.0, share=SHARE), model, fg.MonteCarlo(1000, seed=0))
            ppa = fg.PPA(hours, asset, priced.fair_price.item(), share=SHARE)
            torch.manual_seed(0)
            hedger = fg.Hedger(model, ppa, [future], weeks, side="long")
            data = hedger.datamodule(test_steps=4)
            hedger.warm_start(data)
            worth = priced.volume.item() * quotes[quarter]
            real = fg.backtest(hedger, known, spot=table)
            row = {"asset": asset, "quarter": quarter}
            row |= (real.table["cash"] / worth).to_dict()
            for own in hedger.evaluate(data).figures["strategies"]:
                row[f"simulated {own['strategy']}"] = own["pnl_std"] / worth
            yield row


def ratio_of(rows):
    """The learnt hedge's root mean square over the static one's. Outcomes of one quarter are resampled together."""
    squares = (rows.set_index("quarter")[["learnt", "static hedge"]] ** 2).groupby("quarter").sum().to_numpy()
    drawn = squares[np.random.default_rng(0).integers(len(squares), size=(RESAMPLES, len(squares)))].sum(1)
    low, high = np.quantile(np.sqrt(drawn[:, 0] / drawn[:, 1]), [0.025, 0.975])
    return f"{np.sqrt(squares[:, 0].sum() / squares[:, 1].sum()):.2f} ({low:.2f} to {high:.2f})"


def report(results):
    lines = []
    for asset, rows in results.groupby("asset", sort=False):
        calmer = rows[~rows["quarter"].str.endswith("2022")]
        for label, some in {"real": rows, "without 2022": calmer}.items():
            real = np.sqrt((some[STRATEGIES] ** 2).mean())
            lines.append([f"{asset}, {label}", *(f"{value:.3f}" for value in real), ratio_of(some)])
        simulated = np.sqrt((rows[[f"simulated {name}" for name in STRATEGIES]] ** 2).mean())
        ratio = f"{simulated.iloc[-1] / simulated.iloc[-2]:.2f}"
        lines.append([f"{asset}, simulated", *(f"{value:.3f}" for value in simulated), ratio])
    print_table(["P&L", "Unhedged", "Expected volume", "Static", "Rebalanced", "Rebalanced / static (95%)"], lines)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".* that the hedge was trained on")
    table = germany(sys.argv[1]).interpolate().loc["2019-01-02":, ["power", *ASSETS]]
    settlements = eex_quarters(sys.argv[1])
    report(pd.DataFrame([row for cut in CUTS for row in outcomes(fitted(table, cut), cut, table, settlements)]))
