"""Fits to publishers' own files, which are kept outside the repository, measured by code that is not ours."""

import runpy
from pathlib import Path

import pandas as pd
import pytest

import torchfgmc as fg

SHARED = Path(__file__).parents[3] / "shared"
if not (SHARED / "scores.py").exists():
    pytest.skip("the publishers' files are absent", allow_module_level=True)
SCORES, PRICES = runpy.run_path(str(SHARED / "scores.py")), SHARED / "prices"


def facts(name, fit):
    history = pd.Series(SCORES[name](fit.prices.to_numpy(), fit.prices.index))
    return history, SCORES["typical"](SCORES[name], fit.replicas(40, seed=1), fit.prices.index)


def test_henry_hub():
    history, model = facts("daily_facts", fg.calibrate(fg.read_prices(PRICES / "henry_hub_daily.csv"), "auto"))
    assert ((model / history - 1)[["day", "month", "year", "winter_over_summer"]].abs() < 0.25).all()
    assert abs(model - history)["spike_left"] < 0.25 and 0.5 < (model / history)["clustering"] < 2


def test_germany():
    prices = fg.read_prices(PRICES / "de_price_hourly_2019_2026.csv", timezone="Europe/Berlin")["2024":"2025"]
    fit = fg.calibrate(prices, "auto")
    history, model = facts("hourly_facts", fit)
    limits = {"two_hour_spread": 0.08, "hour": 0.15, "day": 0.15, "level": 0.15, "peak_summer": 0.04, "peak_rest": 0.04}
    assert all(abs(model / history - 1)[name] < limit for name, limit in (limits | {"sunday": 0.04}).items())
    assert abs(model - history)["negative"] < 0.02 and abs(model - history)["same_hour_tomorrow"] < 0.1
    call = fg.European(80.0, "2026-03-27", underlying=fg.Future("Q2-26"))
    assert 0.2 < fg.implied_volatility(fg.price(call, fit.model.with_curve(80.0)).value, 80.0, 80.0, 86 / 365) < 0.7


def test_gas_futures():
    table = fg.calibrate_to_futures(PRICES / "ng_futures_nearby.csv", expiries=PRICES / "ng_expiries.csv").nearbys
    volatilities = table.loc[["M1", "M3", "M6", "M12", "M23"]]
    assert volatilities["volatility"].tolist() == pytest.approx([0.539, 0.434, 0.337, 0.229, 0.147], abs=1e-3)
    assert volatilities["model_volatility"].tolist() == pytest.approx([0.539, 0.434, 0.337, 0.229, 0.147], rel=0.1)
    assert table["model_correlation"]["M12"] == pytest.approx(0.82, abs=0.05)
