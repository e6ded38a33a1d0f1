"""What a battery earns if it bids before the auction: python benchmarks/bidding.py PRICES."""

import sys
import warnings

import numpy as np
import pandas as pd
from real_prices import germany, smard_zone
from timing import print_table

import torchfgmc as fg
from torchfgmc.evaluation.trading.bidding.modelled import by_model
from torchfgmc.evaluation.trading.bidding.tables import AuctionTables

YEARS = "2024", "2025"
FORECASTS = ["wind", "solar", "load"]
ZONES = {"France": "Frankreich", "Denmark 1": "Dänemark 1", "Norway 2": "Norwegen 2", "Hungary": "Ungarn"}


def battery(times, **terms):
    return fg.Battery(times, 1, 2, 0.97, 0.98, cycles_per_day=1, **terms)


def tables_of(history):
    local = history.tz_localize(None)
    ahead = [local[name] for name in history if name != "power"]
    return AuctionTables(local["power"], ahead, local.index.normalize().unique(), fg.Calendar())


def earned(forecasts, tables, prices):
    """By the plan that is best on forecasts ``[days, 24]``."""
    stored = fg.dispatch(battery(prices.index), tables.at(np.asarray(forecasts), prices.index.tz_localize(None))).volume
    return -np.where(stored > 0, stored / 0.97, stored * 0.98) @ prices.to_numpy()


def simple_rivals(tables):
    power = pd.DataFrame(tables.prices)
    return {"Yesterday's prices": power.shift(), "The mean of the last 28 days": power.rolling(28).mean().shift()}


def ridge(tables):
    """On yesterday, a week ago, two running means and any residual load. It is refitted monthly on two years."""
    power = pd.DataFrame(tables.prices)
    centre, scale = (
        one.rolling(14).mean().shift().to_numpy()[:, None] for one in (power.mean(axis=1), power.std(axis=1))
    )
    views = [power.shift(), power.shift(7), power.rolling(7).mean().shift(), power.rolling(28).mean().shift()]
    columns = [np.arcsinh((view - centre) / scale) for view in views]
    if tables.ahead:
        left = pd.DataFrame(tables.ahead["load"] - tables.ahead["wind"] - tables.ahead["solar"]).ffill() / 1e4
        columns += [left, left.shift(), left.rolling(7).mean().shift()]
    x = np.hstack([*columns, 3 * np.eye(7)[tables.weekdays]])
    y = np.arcsinh((tables.prices - centre) / scale)
    found = np.full_like(y, np.nan)
    months = tables.days.to_period("M")
    for month in months[tables.days >= YEARS[0]].unique():
        past = (months < month) & (months >= month - 24)
        slopes = np.linalg.solve(x[past].T @ x[past] + 10 * np.eye(x.shape[1]), x[past].T @ y[past])
        found[months == month] = np.sinh(x[months == month] @ slopes)
    return centre + scale * found


def two_years_before(history, day):
    dates = history.index.tz_localize(None)
    return history[(dates < day) & (dates >= day - pd.DateOffset(years=2))]


def model_alone(history, tables):
    def model_before(day):
        return fg.calibrate(two_years_before(history, day), "auto", volumes=list(tables.ahead), horizon=0.3).model

    return by_model(tables, tables.days.get_loc(pd.Timestamp(YEARS[0])), model_before, "power", seed=0)


def shares(table):
    """By forecast: for each year on prices alone, and then for each with the day's forecasts."""
    years = [table["power"][year] for year in YEARS]
    best = [fg.dispatch(battery(prices.index), prices).value.item() for prices in years]
    rows = {}
    for history in table[["power"]], table:
        tables = tables_of(history)
        forecasts = {} if tables.ahead else simple_rivals(tables)
        forecasts |= {"Ridge regression": ridge(tables), "The model's expectation": model_alone(history, tables)}
        for name, values in forecasts.items():
            rows.setdefault(name, []).extend(earned(values, tables, prices) for prices in years)
        results = (fg.backtest_asset(battery(prices.index), history, "forecast") for prices in years)
        rows.setdefault('`"forecast"`', []).extend(result.value.item() for result in results)
    return {name: np.divide(cash, (best * 2)[: len(cash)]) for name, cash in rows.items()}


def claimed_shares(power, form):
    found = []
    for year in YEARS:
        model = fg.calibrate(two_years_before(power, pd.Timestamp(year)), "auto", form=form, horizon=1.1).model
        result = fg.price(battery(power[year].index, foresight="bid"), model, fg.DayAheadMonteCarlo(300, seed=0))
        found.append((result.value / result.with_foresight.value).item())
    return found


def other_zone(folder, name):
    column = f"{name} [€/MWh] Originalauflösungen"
    history = smard_zone(folder, column).to_frame("power")
    tables = tables_of(history)
    prices = history["power"]["2024-07":]
    cash = [earned(values, tables, prices) for values in simple_rivals(tables).values()]
    cash.append(fg.backtest_asset(battery(prices.index), history, "forecast").value.item())
    return np.divide(cash, fg.dispatch(battery(prices.index), prices).value.item())


def cells(values, count):
    return [f"{value:.3f}" for value in values] + [""] * (count - len(values))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The forward curve is the price that a fit")
    table = germany(sys.argv[1])[["power", *FORECASTS]]
    rows = shares(table)
    rows |= {f"Claimed by `price`, {form} fit": claimed_shares(table["power"], form) for form in ("stack", "additive")}
    header = ["Germany", *YEARS, *(f"{year}, with forecasts" for year in YEARS)]
    print_table(header, [[name, *cells(values, 4)] for name, values in rows.items()])
    zones = [[zone, *cells(other_zone(sys.argv[1], name), 3)] for zone, name in ZONES.items()]
    print_table(["July to December 2024", "Yesterday", "28 days", '`"forecast"`'], zones)
