"""The real prices behind the evidence pages, from a folder with the files that docs/evidence/README.md lists."""

from pathlib import Path

import pandas as pd

import torchfgmc as fg


def henry_hub(folder):
    return fg.read_prices(Path(folder, "henry_hub_daily.csv"))


def wti(folder):
    return fg.read_prices(Path(folder, "wti_daily.csv"))


def nymex_futures(folder):
    return fg.read_settlements(Path(folder, "ng_futures_nearby.csv"), expiries=Path(folder, "ng_expiries.csv"))


def nymex_options(folder):
    return fg.read_option_quotes(Path(folder, "ng_options_2020_05_11.csv"))


def eex_quarters(folder):
    return fg.read_settlements(Path(folder, "eex_de_base_quarter_futures.csv"))


def smard_zone(folder, column):
    return fg.read_prices(Path(folder, "smard_2024.csv"), column, timezone="Europe/Berlin")


def germany(folder):
    """Power, and the day-ahead forecasts of wind, solar and load, by local hour from 2019 to 2025. A few are NaN."""
    table = pd.read_csv(Path(folder, "de_wind_solar_load_hourly.csv"), index_col=0, parse_dates=True)
    power = pd.read_csv(Path(folder, "de_price_hourly_2019_2026.csv"), index_col=0, parse_dates=True)
    table.insert(0, "power", power.iloc[:, 0])
    return table.tz_convert("Europe/Berlin")
