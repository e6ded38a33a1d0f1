"""From files to a spreadsheet, and the limits on what a file may ask for."""

import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet
import pytest

import torchfgmc as fg
from torchfgmc._common.memory import cgroup_limits

CONFIGS = Path(fg.__file__).parent / "configs"
QUOTES = "Trade date;Contract;Settlement\n15.03.2027;Q2-27;28,0\n15.03.2027;Q3-27;29,5\n15.03.2027;Win-27;35,0\n"
GAS = fg.SpotModel(fg.GaussianOU(10, 0.9), 20.0, valuation_date="2027-03-01")


def test_a_model_file_under_todays_quotes_goes_to_a_workbook(run):
    fg.save_model(GAS, "fit.yaml")
    Path("quotes.csv").write_text(QUOTES)
    changes = [
        "--model.rate",
        0.03,
        "--model.process.sigma",
        0.5,
        "--contract.capacity",
        1e7,
        "--contract.injection_rate",
        1e6,
    ]
    changes += ["--contract.withdrawal_rate", 2e6, "--contract.times.every", "week"]
    shown = run(
        "price",
        CONFIGS / "storage.yaml",
        "--model",
        "fit.yaml",
        "--curve",
        "quotes.csv",
        *changes,
        "--output",
        "r.xlsx",
    )
    model = fg.SpotModel(fg.GaussianOU(10, 0.5), fg.read_forward_curve("quotes.csv"), 0.03)
    weeks = fg.Schedule("2028-03-31", start="2027-04-01", every="week")
    right = fg.price(fg.Storage(weeks, 1e7, 1e6, 2e6, 0.2, 0.1, end_inventory=0, injection_loss=0.01), model)
    sheets = pd.read_excel("r.xlsx", sheet_name=None, engine="openpyxl")
    assert sheets["values"]["value"].item() == pytest.approx(right.value.item())
    assert sheets["deltas"]["period"].tolist() == ["Q2-27", "Q3-27", "Win-27"]
    assert sheets["deltas"][["forward", "delta"]].T.to_numpy() == pytest.approx(np.array([[28, 29.5, 35], right.delta]))
    assert sheets["volumes"]["time"][0] == pd.Timestamp("2027-04-01")
    assert f"{right.value:,.0f}" in shown and "e+" not in shown


def test_a_curve_file_in_a_config_and_names_that_look_like_formulas(run):
    Path("in").mkdir()
    Path("in/quotes.csv").write_text(QUOTES)
    Path("in/c.yaml").write_text("""
model:
  class_path: MultiCommodityModel
  init_args:
    factors: [{class_path: GaussianOU, init_args: {b: 10, sigma: 0.9}}]
    forward_curves: {"=1+1": quotes.csv}
    loadings: [[1]]
contract: {class_path: OptionStrip, init_args: {strike: 0, times: {period: Q3-27, every: day}}}
""")
    for name in "r.xlsx", "r.csv":
        run("price", "in/c.yaml", "--greeks", "--output", name)
    period, forward, _, delta, _ = next(openpyxl.load_workbook("r.xlsx")["deltas"].iter_rows(min_row=2))
    assert (period.value, period.data_type, forward.value, delta.value) == ("=1+1 Q3-27", "s", 29.5, pytest.approx(92))
    assert not re.search(r"(^|,)=", Path("r.csv").read_text(), re.MULTILINE)


def test_an_hourly_model_keeps_its_shape_and_its_table_stays_short(run):
    hours = pd.date_range("2027-03-01", "2028-06-01", freq="h", tz="Europe/Berlin")
    curve = pd.Series(np.where(hours.hour < 12, 30.0, 90.0), hours)
    fg.save_model(fg.SpotModel(fg.GaussianOU(300, 1.0), curve, form="additive", valuation_date="2027-03-01"), "m.yaml")
    Path("quotes.csv").write_text(QUOTES)
    terms = "times: {period: Apr-27, every: hour}, power: 1, energy: 1, cycles_per_day: 1"
    Path("c.yaml").write_text(f"model: m.yaml\ncontract: {{class_path: Battery, init_args: {{{terms}}}}}")
    assert len(run("price", "c.yaml").splitlines()) < 20
    assert run("price", "c.yaml", "--curve", "quotes.csv", "--json")["intrinsic"] == pytest.approx(30 * 28, rel=0.01)


def test_paths_under_dates_in_parquet_and_csv(run):
    fg.save_model(GAS, "fit.yaml")
    words = [
        "simulate",
        CONFIGS / "simulate.yaml",
        "--model",
        "fit.yaml",
        "--times",
        "[2027-03-02, 2027-04-01]",
        "--n_paths",
        3,
    ]
    run(*words, "--output", "p.parquet")
    run(*words, "--output", "p.csv", "--headings", "dates")
    stored = Path(__file__).parents[1] / "data" / "paths_v1.parquet"
    for table in pd.read_parquet("p.parquet"), pd.read_csv("p.csv"), pd.read_parquet(stored):
        assert list(table) == ["2027-03-02", "2027-04-01"]
        assert table.to_numpy() == pytest.approx(GAS.simulate(list(table), 3, seed=0).numpy())
    assert json.loads(pyarrow.parquet.read_schema(stored).metadata[b"torchfgmc"])["version"] == 1


LAUGHS = "a0: &a0 [x, x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 11))
CHAIN = "a0: &a0 [x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}]\n" for i in range(1, 100))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LAUGHS, "aliases stand for more"),
        (CHAIN, "nests deeper"),
        ("model: &a [*a]", "inside the value"),
        ("model: " + "[" * 2000 + "]" * 2000, "nests deeper"),
        ("model:\n\xa0 a: 1\n  b: 2", "line 2 has a non-breaking space"),
        ("format: torchfgmc-model\nversion: 1\nmodel: {class_path: Hedger, init_args: {width: 1e5}}", "no place here"),
    ],
    ids=range(6),
)
def test_yaml_that_asks_too_much(run, text, message):
    Path("bad.yaml").write_text(text, encoding="utf-8")
    assert message in run("price", CONFIGS / "asian.yaml", "--model", "bad.yaml", status=2)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["price", CONFIGS / "asian.yaml", "--engine.chunk_size", "1e10"], "chunk_size"),
        (["price", CONFIGS / "asian.yaml", "--engine.n_paths", "9" * 400], "n_paths"),
        (["price", CONFIGS / "asian.yaml", "--output", "r.txt"], ".csv or .xlsx"),
        (["train", CONFIGS / "hedge_call.yaml", "--model.width", "1e6"], "width"),
        (["train", CONFIGS / "hedge_call.yaml", "--ckpt_path", "bad.ckpt"], "bad.ckpt"),
    ],
    ids=range(5),
)
def test_flags_that_ask_too_much(run, words, message):
    Path("bad.ckpt").write_text("junk")
    assert message in run(*words, status=2)


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit -v")
def test_the_memory_check_sees_ulimit(tmp_path):
    command = f"ulimit -v 8000000; {sys.executable} -m torchfgmc simulate {CONFIGS}/simulate.yaml --n_paths 3e6"
    found = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert found.returncode == 2 and "would take 8.8 GB" in found.stderr


def test_the_memory_check_sees_nested_and_old_cgroups(tmp_path):
    for name, text in {"a/b/memory.max": "max", "a/memory.max": "500", "memory/c/memory.limit_in_bytes": "700"}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "own").write_text("0::/a/b\n4:cpu,memory:/c\n3:pids:/a\n")
    assert list(cgroup_limits(tmp_path / "own", tmp_path)) == [500, 700]
