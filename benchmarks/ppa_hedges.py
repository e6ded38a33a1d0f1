"""A PPA's static hedge on real German quarters: python benchmarks/ppa_hedges.py PRICES."""

import sys
import warnings
from collections import defaultdict

import pandas as pd
import real_prices
from timing import print_table

import torchfgmc as fg

OUTPUTS = ["wind", "solar"]
PATHS = 1000
SHARE = 0.001
HEDGES = ["No hedge", "Expected volume", "Last two years' volume", "Least variance"]


def quotes_before(cut, settlements):
    """The last settlements before the cut, for the four quarters from then."""
    labels = [f"Q{one.quarter}-{one.year % 100}" for one in pd.period_range(cut.date(), periods=4, freq="Q")]
    return settlements[settlements.date < f"{cut:%F}"].groupby("contract").price.last()[labels].to_dict()


def outcomes(model, quote, past, real, name):
    """The P&L of a quarter's output, bought at the fair price, under each hedge; and whether it passed the risk.

    For solar, two more rows each take one of the forecast's errors out of the cash, with hindsight.
    """
    fair = fg.price(fg.PPA(real.index, name, 0.0, share=SHARE), model, fg.MonteCarlo(PATHS, seed=0)).fair_price
    ppa = fg.PPA(real.index, name, fair.item(), share=SHARE)
    result = fg.price(ppa, model, fg.MonteCarlo(PATHS, seed=0))
    hedge = result.hedge().iloc[0]
    settled = fg.dispatch(ppa, real)
    volume = settled.volume.sum().item()
    rows = {name.title(): settled.value.item()}
    if name == "solar":
        rows["Solar, MWh as expected"] = settled.value.item() * hedge["MWh"] / volume
        rows["Solar, capture as expected"] = volume * (result.capture_rate * real.power.mean() - fair).item()
    gain = (real.power - quote).sum()  # on 1 MW
    earlier = SHARE * past[name][past.index.quarter == real.index[0].quarter].mean()
    for row, cash in rows.items():
        pnl = [cash + megawatts * gain for megawatts in (0.0, -hedge["MWh"] / len(real), -earlier, hedge["base MW"])]
        yield row, [*(one / hedge["MWh"] / quote for one in pnl), -pnl[-1] > hedge["at risk after"]]


def main(folder):
    history = real_prices.germany(folder)[["power", "wind", "solar"]].interpolate().loc["2019-01-02":]
    settlements = pd.read_csv(f"{folder}/eex_de_base_quarter_futures.csv")
    hours = history.index
    rows = defaultdict(list)
    for cut in pd.date_range("2021-07-01", "2024-07-01", freq="6MS", tz=hours.tz):
        past = history[(hours >= cut - pd.DateOffset(years=2)) & (hours < cut)]
        year = history[(hours >= cut) & (hours < cut + pd.DateOffset(years=1))]
        quotes = quotes_before(cut, settlements)
        fit = fg.calibrate(past, "auto", volumes=OUTPUTS, horizon=1.05)
        model = fit.model.mark(past.index[-1], {"power": quotes})
        for quote, (_, real) in zip(quotes.values(), year.groupby(year.index.quarter, sort=False), strict=True):
            for name in OUTPUTS:
                for row, found in outcomes(model, quote, past, real, name):
                    rows[row].append(found)
    lines = []
    for name, found in rows.items():
        table = pd.DataFrame(found, columns=[*HEDGES, "passed"])
        lines.append([name, *(table[HEDGES] ** 2).mean() ** 0.5, f"{table.passed.sum()} of {len(table)}"])
    print_table(["Output", *HEDGES, "Losses beyond the 95% risk"], lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
