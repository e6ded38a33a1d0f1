"""torchfgmc explain, and joint models under the day's quotes by command."""

from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml

import torchfgmc as fg

STARTER = Path(fg.__file__).parent / "configs" / "explain.yaml"
PEAK_HOURS = {"period": "Feb-27", "every": "hour", "load": "peak"}
BOOK = [
    {"class_path": "Swap", "init_args": {"price": 100, "times": PEAK_HOURS, "commodity": "power"}},
    {
        "class_path": "Swap",
        "init_args": {"price": 30, "times": {"period": "Jan-27", "every": "day"}, "commodity": "gas"},
    },
]


def write(name, content):
    Path(name).write_text(yaml.safe_dump(content, sort_keys=False))


def quotes(name, *rows):
    Path(name).write_text("\n".join(["Trade date,Contract,Settlement", *rows]))


@pytest.fixture
def desk(run):
    """Two model files, a config that joins them, and two days of quotes."""
    power = fg.DayAheadModel(fg.GaussianOU(b=5, sigma=60), 80.0, form="additive", valuation_date="2027-01-01")
    fg.save_model(power, "power.yaml")
    fg.save_model(fg.SpotModel(fg.GaussianOU(b=2, sigma=0.5), 30.0, valuation_date="2027-01-01"), "gas.yaml")
    models = {"power": "power.yaml", "gas": {"file": "gas.yaml"}}
    joint = {"class_path": "JointModel", "init_args": {"models": models, "correlation": 0.5}}
    write("book.yaml", {"model": joint, "contract": BOOK})
    write("paths.yaml", {"model": joint, "times": ["2027-02-01 12:00"], "n_paths": 2000, "seed": 0})
    for day, step in ("2027-01-11", 0), ("2027-01-12", 1):
        quotes(f"power{step}.csv", f"{day},Jan-27,95", f"{day},Feb-27,{90 + step}")
        quotes(f"peak{step}.csv", f"{day},Feb-27,{104 + 2 * step}")
        quotes(f"gas{step}.csv", f"{day},Jan-27,{32 + step}", f"{day},Feb-27,31")


def flags(step, prefix=""):
    files = ("curve", f"power=power{step}.csv"), ("peak", f"power=peak{step}.csv"), ("curve", f"gas=gas{step}.csv")
    return [word for flag, file in files for word in (f"--{prefix}{flag}", file)]


def test_mark_save_and_explain_the_next_day(run, desk):
    priced = run("price", "book.yaml", *flags(0), "--save_model", "monday.yaml", "--json")
    assert priced["valuation_date"] == "2027-01-11"
    assert [row["value"] for row in priced["prices"]] == pytest.approx([240 * 4, 21 * 2])

    write("explain.yaml", {"yesterday": "monday.yaml", "contract": BOOK})
    Path("spot.csv").write_text("Date,Price\n2027-01-10,31\n2027-01-11,35\n")
    words = ["explain", "explain.yaml", *flags(1, "today."), "--prices", "gas=spot.csv"]
    found = run(*words, "--output", "why.xlsx", "--save_model", "tuesday.yaml", "--json")
    rows = {row["cause"]: row["change"] for row in found["causes"] if row["change"]}
    assert rows == pytest.approx({"cash paid": -5, "fixings": 3, "power Feb-27 peak": 480, "gas Jan-27": 20})
    sheets = pd.read_excel("why.xlsx", sheet_name=None, engine="openpyxl")
    assert sheets["causes"]["change"].sum() == pytest.approx(found["after"] - found["before"])
    again = run("price", "book.yaml", "--model", "tuesday.yaml", "--json")
    assert again["total"]["value"] == pytest.approx(found["after"])
    assert "power Feb-27 peak" in run(*words, "--today.rate", 0.03, "--output", "why.csv")
    assert pd.read_csv("why.csv").set_index("cause").loc["rates", "change"].iloc[0] < 0


def test_a_joint_model_is_simulated_under_quotes(run, desk):
    run("simulate", "paths.yaml", *flags(1))
    paths = torch.load("paths.pt")["paths"][:, 0]
    assert ((paths.mean(0) - torch.tensor([106.0, 31.0])).abs() < 4 * paths.std(0) / 2000**0.5).all()


def test_a_joint_model_moves_to_another_date_and_rate(run, desk):
    run("price", "book.yaml", *flags(0), "--save_model", "monday.yaml")
    for model in [], ["--model", "monday.yaml"]:
        later = ["--model.valuation_date", "2027-01-20", "--model.rate", 0.05, "--save_model", "later.yaml"]
        assert run("price", "book.yaml", *model, *later, "--json")["valuation_date"] == "2027-01-20"
        assert fg.load_model("later.yaml").rate.item() == 0.05


def test_refusals(run, desk):
    assert "stale" in run("price", "book.yaml", "--curve", "power=power0.csv", "--curve", "gas=gas1.csv", status=2)
    assert "NAME=FILE" in run("price", "book.yaml", "--curve", "power0.csv", status=2)
    assert "base quotes" in run("price", "book.yaml", "--peak", "power=peak0.csv", status=2)
    assert ".yaml" in run("price", "book.yaml", "--save_model", "model.txt", status=2)
    write("explain.yaml", {"yesterday": {"date": "2027-01-11"}, "today": "gas.yaml", "contract": BOOK})
    assert "needs the key 'model'" in run("explain", "explain.yaml", status=2)
    words = ["explain", "explain.yaml", "--model", "gas.yaml", "--yesterday.curve", "gas1.csv"]
    assert "stale" in run(*words, status=2)


def test_the_starter(run):
    small = "{class_path: LeastSquaresMonteCarlo, init_args: {n_paths: 500, n_fit_paths: 500, seed: 0}}"
    found = run("explain", STARTER, "--engine", small, "--json")
    rows = {row["cause"]: row for row in found["by_contract"]}
    assert rows["power Feb-26 peak"]["2 Swap"] == pytest.approx(-10 * 240 * 3, rel=0.005)  # but for the discount
    assert rows["gas Feb-26"]["1 PowerPlant"] < 0 < rows["power Feb-26"]["1 PowerPlant"]
    assert abs(rows["rest"]["1 PowerPlant"]) < 0.05 * rows["power Feb-26"]["1 PowerPlant"]
    assert found["cash"] == found["values"][0]["cash"] > 0


def test_train_takes_a_joint_model_under_quotes(run, desk):
    gas = {"class_path": "Spot", "init_args": {"commodity": "gas"}}
    call = {"class_path": "European", "init_args": {"strike": 0, "maturity": "2027-02-01", "underlying": gas}}
    forward = {"class_path": "Forward", "init_args": {"maturity": "2027-02-01", "commodity": "gas"}}
    market = yaml.safe_load(Path("book.yaml").read_text())["model"]
    hedger = {"market": market, "contract": call, "instruments": [forward], "times": ["2027-01-11", "2027-01-20"]}
    data = {"batch_size": 100, "steps_per_epoch": 1, "val_steps": 1, "test_steps": 1}
    write(
        "hedge.yaml",
        {"model": {"class_path": "Hedger", "init_args": hedger}, "data": data, "trainer": {"max_epochs": 1}},
    )
    found = run("train", "hedge.yaml", *flags(0), "--json")
    assert found["fair_price"] == pytest.approx(31.0)
