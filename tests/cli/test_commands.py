import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfgmc as fg

CONFIGS = Path(fg.__file__).parent / "configs"
DATA = Path(__file__).parent.parent / "data"
ASIAN = CONFIGS / "asian.yaml"
MODEL = fg.SpotModel(fg.OUNTS(0.2162, 0.4, 0.256, 0.201), 30.0, 0.03)


def test_price_gives_the_librarys_answer(run):
    rows = run("price", ASIAN, "--engine.n_paths", "1e4", "--contract.init_args.strike=[29, 31]", "--json")["prices"]
    expected = fg.price(fg.Asian([29, 31], fg.Schedule(2, 24)), MODEL, fg.MonteCarlo(10**4, seed=0))
    assert [[row["value"] for row in rows], [row["stderr"] for row in rows]] == [
        expected.value.tolist(),
        expected.stderr.tolist(),
    ]


def test_a_printed_config_runs_as_windows_saves_it(run):
    Path("mine.yaml").write_text(run("config", "european"), encoding="utf-16", newline="\r\n")
    assert "gamma" in run("price", "mine.yaml")


def test_torchrun_gives_the_single_process_answer(run):
    words = ["price", str(ASIAN), "--engine.n_paths", "3e5", "--json"]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]
    launch += [f"--master-port={20000 + os.getpid() % 10000}", "-m", "torchfgmc"]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    shared = json.loads(
        subprocess.run(launch + words, capture_output=True, check=True, timeout=300, env=loopback).stdout
    )
    for row, alone in zip(shared["prices"], run(*words)["prices"], strict=True):
        assert [row["value"], row["stderr"]] == pytest.approx([alone["value"], alone["stderr"]], rel=1e-12)


def test_every_path_format_holds_the_same_paths(run):
    fg.save_model(MODEL, "model.yaml", notes={"source": "=1+1: $a$"})
    for suffix in "pt", "npy", "csv":
        run(
            "simulate",
            CONFIGS / "simulate.yaml",
            "--model",
            "model.yaml",
            "--n_paths",
            20,
            "--output",
            f"out/p.{suffix}",
            "--plot",
        )
    expected = MODEL.simulate(fg.Schedule(1, start=0, every="day"), 20, seed=0).numpy()
    for found in (
        torch.load("out/p.pt")["paths"],
        np.load("out/p.npy"),
        np.loadtxt("out/p.csv", delimiter=",", skiprows=1),
    ):
        assert np.array_equal(found, expected)
    assert sorted(path.name for path in Path("out").iterdir()) == ["p.csv", "p.npy", "p.png", "p.pt"]


def test_stored_files_still_open(tmp_path):
    model, stored = fg.load_model(DATA / "model_v1.yaml"), torch.load(DATA / "paths_v1.pt", weights_only=True)
    assert (stored["format"], stored["version"]) == ("torchfgmc-paths", 1)
    torch.testing.assert_close(model.simulate(stored["times"], 4, stored["seed"]), stored["paths"], rtol=1e-6, atol=0)
    (tmp_path / "newer.yaml").write_text((DATA / "model_v1.yaml").read_text().replace("version: 1", "version: 2"))
    with pytest.raises(ValueError, match="version 2"):
        fg.load_model(tmp_path / "newer.yaml")


def test_train_logs_evaluates_and_resumes(run):
    small = ["--data", "{batch_size: 64, steps_per_epoch: 10, val_steps: 1, test_steps: 4}", "--json"]
    small += ["--model.network", "{class_path: torch.nn.LazyLinear, init_args: {out_features: 3}}"]
    first = run("train", CONFIGS / "hedge_costs.yaml", *small, "--trainer.max_epochs", 1)
    second = run("train", CONFIGS / "hedge_costs.yaml", *small, "--trainer.max_epochs", 2, "--resume")
    assert [torch.load(one["checkpoint"], weights_only=True)["global_step"] for one in (first, second)] == [10, 20]
    assert {path.name for path in Path(first["plot"]).parent.iterdir()} >= {
        "metrics.csv",
        "evaluation.png",
        "evaluation.json",
    }
    assert first["pnl_std"] != second["pnl_std"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["prise"], "Did you mean 'price'"),
        (["price", "missing.yaml"], "missing.yaml"),
        (["price", ASIAN, "--engin.seed", 1], "'engin'. Did you mean 'engine'"),
        (["price", ASIAN, "--model.process.sigmaa", 1], "'sigmaa'. Did you mean 'sigma'"),
        (["price", ASIAN, "--model.process.class_path", "OUNST"], "Did you mean 'OUNTS'"),
        (["price", ASIAN, "--model.process.class_path", "os.system"], "not a torchfgmc class"),
        (["price", ASIAN, "--model.rate", "0,03"], "rate must be a number"),
        (["price", ASIAN, "--model.rate", ".nan"], "rate must be finite"),
        (["price", ASIAN, "--engine.sobol", "nein"], "sobol must be true or false"),
        (["price", ASIAN, "--contract", "{a: 1, a: 2}"], "'a' is given twice"),
        (["price", ASIAN, "--engine", "Fourier"], "Fourier cannot"),
        (["simulate", CONFIGS / "simulate.yaml", "--n_paths", "1e12"], "n_paths"),
        (["simulate", CONFIGS / "simulate.yaml", "--output", "paths.txt"], "suffix"),
        (["train", CONFIGS / "hedge_call.yaml", "--model.polcy", "band"], "Did you mean 'policy'"),
        (["train", CONFIGS / "hedge_call.yaml", "--trainer.max_epoch", 1], "max_epoch"),
        (["train", CONFIGS / "hedge_call.yaml", "--data.batchsize", 1], "batchsize"),
        (["train", CONFIGS / "hedge_call.yaml", "--resume"], "no checkpoint"),
    ],
)
def test_errors_name_their_cause_and_write_nothing(run, words, message):
    assert message in run(*words, status=2)
    assert not list(Path().iterdir())


def test_a_storage_says_what_its_holder_sees(run, tmp_path):
    (tmp_path / "storage.yaml").write_text(run("config", "storage"))
    found = run("price", "storage.yaml", "--contract.times.end", "2027-04-20", "--prices_only", "--json")
    assert "sees the model's factors" in found["assumes"]
    assert found["prices_only"][0]["value"] == found["value"]  # it has one factor
