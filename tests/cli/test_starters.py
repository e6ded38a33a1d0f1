"""Every starter config, in a small size, against a value from another engine, a far larger run, or a bound."""

from pathlib import Path

import pandas as pd
import pytest
import torch

import torchfgmc as fg

CONFIGS = Path(fg.__file__).parent / "configs"
FEW = ["--engine.n_paths", "5e4"]
SHORT = ["--trainer.max_epochs", 1, "--data.steps_per_epoch", 60, "--data.val_steps", 1, "--data.test_steps", 10]

# The first price and its standard error: by Monte Carlo on other paths, 10^6 or more, or by least squares.
PRICES = {
    "asian": (FEW, 5.7457, 0.0013),
    "book": (FEW, 7.5883, 0.0029),
    "spark_spread": (FEW, 399.57, 0.33),
    "european": ([], 5.2398, 0.0021),
    "seasonal": ([], 12.810, 0.016),
    "swing": ([], 45_232, 40),
    "storage": ([], 174_991, 135),
}
# The least deviation that a hedge can have, or else 0, and one that it must beat.
HEDGES = {
    "hedge_call": ([], 0.8112 * 0.93, 0.8647),
    "hedge_costs": ([], 0, 2.5),
    "hedge_fitted": (["--model.market.start", "2025-06", "--model.market.yearly", 0], 0, 3.5),
}
POLICIES = {"swing_policy": 42.133, "storage_policy": 102.962}
SURROGATES = {"surrogate_asian": 10, "surrogate_seasonal": 100}


def test_none_is_left_out():
    tested = {*PRICES, *HEDGES, *POLICIES, *SURROGATES, "battery", "explain", "plant", "ppa", "simulate"}
    assert tested == {path.stem for path in CONFIGS.glob("*.yaml")}


def test_a_missing_file_with_a_starters_name_says_how_to_write_it(run):
    assert "torchfgmc config asian > asian.yaml" in run("price", "configs/asian.yaml", status=2)
    assert "starter" not in run("price", "mine.yaml", status=2)


@pytest.mark.parametrize("name", PRICES)
def test_prices(run, name):
    words, value, stderr = PRICES[name]
    found = run("price", CONFIGS / f"{name}.yaml", *words, "--json")
    first = found["prices"][0] if "prices" in found else found
    assert abs(first["value"] - value) < 4 * (stderr**2 + first.get("stderr", 0) ** 2) ** 0.5


def test_battery(run):
    """Under the stack, a year's revenue is as uncertain as the level. The additive fit expects the history's again."""
    stack, additive = (
        run("price", CONFIGS / "battery.yaml", "--engine.n_paths", 50, *flags, "--json")
        for flags in (["--plot", "b.png"], ["--model.form", "additive", "--model.family", "auto"])
    )
    history = fg.sample_prices("hour")
    earned = fg.dispatch(fg.Battery(history.index, 1, 2, 0.97, 0.98, 1, 0.5, wear_cost=5), history).value.item()
    assert additive["value"] == pytest.approx(earned, rel=0.1) and Path("b.png").exists()
    assert stack["intrinsic"] - 4 * stack["stderr"] < stack["value"] and stack["stderr"] > 3 * additive["stderr"]


def test_ppa(run):
    short = ["--contract.times.period", "Q2-26", "--engine.n_paths", 200, "--model.horizon", 0.6]
    found = run("price", CONFIGS / "ppa.yaml", *short, "--output", "ppa.xlsx", "--json")
    assert found["value"] == pytest.approx((found["fair_price"] - 70) * found["volume"])
    sheets = pd.read_excel("ppa.xlsx", sheet_name=None, engine="openpyxl")
    assert sheets["deltas"].set_index("period").forward[["Q2-26", "Q2-26 peak"]].tolist() == [68, 60]
    hedge = sheets["hedge with peak"].iloc[0]
    assert [hedge["base price"], hedge["peak price"]] == pytest.approx([68, 60])
    assert hedge["at risk after"] < hedge["at risk before"] / 2


def test_plant(run):
    small = ["--engine.n_paths", 2000, "--engine.n_fit_paths", 2000]
    found = run("price", CONFIGS / "plant.yaml", *small, "--bounds", "--plot", "p.png", "--json")
    dual = found["bounds"][-1]
    assert abs(found["value"] - dual["value"]) < 4 * (found["stderr"] ** 2 + dual["stderr"] ** 2) ** 0.5


def test_simulate(run):
    run("simulate", CONFIGS / "simulate.yaml", "--n_paths", 2000)
    last = torch.load("paths.pt")["paths"][:, -1]
    assert abs(last.mean() - 100) < 4 * last.std() / 2000**0.5


@pytest.mark.parametrize("name", HEDGES)
def test_hedges(run, name):
    words, least, most = HEDGES[name]
    found = run("train", CONFIGS / f"{name}.yaml", *SHORT, *words, "--json")
    unhedged = next(row["pnl_std"] for row in found["strategies"] if row["strategy"] == "no hedge")
    assert least < found["pnl_std"] < min(most, unhedged / 2)


@pytest.mark.parametrize("name", POLICIES)
def test_policies(run, name):
    found = run("train", CONFIGS / f"{name}.yaml", *SHORT, "--json")
    assert found["optimum"] == pytest.approx(POLICIES[name], rel=5e-4)
    assert 0.9 * POLICIES[name] < found["value"] < POLICIES[name] + 4 * found["stderr"]


@pytest.mark.parametrize("name", SURROGATES)
def test_surrogates(run, name):
    data = "{n_models: 128, n_paths: 512, batch_size: 16, steps_per_epoch: 400, val_models: 2, test_models: 8, "
    found = run(
        "train", CONFIGS / f"{name}.yaml", "--trainer.max_epochs", 1, "--data", data + "test_paths: 8192}", "--json"
    )
    assert found["rmse_bp"] < SURROGATES[name]
