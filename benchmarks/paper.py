"""The paper's tables from our code, beside its figures: python benchmarks/paper.py [--brief] [--plot FILE]."""

import argparse
import json
import math
import warnings
from functools import partial
from pathlib import Path

import torch
from cases import ONE_OF_EACH, PUBLISHED, PUBLISHED_SKEWED, process
from timing import hardware, print_table, seconds

import torchfgmc as fg
from torchfgmc._common.plots import figure

REFERENCE = Path(__file__).parent.parent / "tests" / "reference" / "innovations.jsonl"
MONTHS = torch.arange(25, dtype=torch.float64) / 12


def cumulants(ou, n):
    x = ou.simulate([1.0], n, seed=0)[:, 0]
    mean = x.mean()
    square = x.sub_(mean).square()
    sampled = mean, square.mean(), square @ x / n, square @ square / n - 3 * square.mean() ** 2
    return [f"{1e3 * value:.3f} ({1e3 * ou.cumulant(k, 1.0):.3f})" for k, value in enumerate(sampled, 1)]


def european_errors(ou, n):
    calls, model = fg.European(torch.linspace(-0.2, 0.2, 30, dtype=torch.float64).exp(), 1.0), fg.SpotModel(ou)
    exact, sampled = fg.price(calls, model).value, fg.price(calls, model, fg.MonteCarlo(n, seed=0))
    error = (sampled.value - exact).abs()
    figures = (
        1e4 * error.max(),
        1e4 * error.square().mean().sqrt(),
        100 * (error / exact).mean(),
        1e4 * sampled.stderr.mean(),
    )
    return [f"{figure:.2f}" for figure in figures]


def asians(ou, n):
    """Under the stated model; and at the money with time 0 in the mean and the one-step correction at every date."""
    strikes = [math.exp(sign * 0.2 * math.sqrt(2)) for sign in (1, 0, -1)]
    result = fg.price(fg.Asian(strikes, MONTHS[1:]), fg.SpotModel(ou), fg.MonteCarlo(n, seed=0))
    drift = (ou.log_cf(-1j, MONTHS) - ou.log_cf(-1j, MONTHS.clamp(max=1 / 12))).real
    other = fg.price(fg.Asian(1.0, MONTHS), fg.SpotModel(ou, (MONTHS, drift.exp())), fg.MonteCarlo(n // 10, seed=0))
    return [
        *(f"{100 * value:.2f}" for value in result.value),
        f"{1e4 * result.stderr[1]:.2f}",
        f"{100 * other.value:.2f}",
    ]


def plot_errors(path):
    """Both inversions against the reference CDFs that the tests use."""
    lines = [json.loads(line) for line in REFERENCE.read_text().splitlines()]
    with figure(path) as axis, warnings.catch_warnings(action="ignore"):
        for i, case in enumerate(ONE_OF_EACH):
            ou = process(*case)
            parameters = {name: value.item() for name, value in ou.named_parameters().items()}
            own = [line for line in lines if line["process"] == case[0] and line["params"] == parameters]
            for method, style, label in (fg.SingleFFT(), "o--", None), (None, "s-", f"{case[0]}, alpha {case[1]}"):
                found = [ou.innovation(line["dt"], method=method).cdf(line["x"]).numpy() for line in own]
                errors = [abs(cdf - line["cdf"]).max() for cdf, line in zip(found, own, strict=True)]
                axis.loglog([line["dt"] for line in own], errors, style, color=f"C{i}", label=label)
        axis.set_xticks([1, 1 / 12, 1 / 365, 1 / 8760, 1 / 105120], ["year", "month", "day", "hour", "5 minutes"])
        axis.set(ylabel="largest CDF error", title="Single FFT (dashed) and banded FFT (solid)")
        axis.legend(fontsize="small", loc="center left")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=float, default=1e7)
    parser.add_argument("--brief", action="store_true", help="only the Asians, for one process of each family")
    parser.add_argument("--plot")
    options = parser.parse_args()
    n = int(options.paths)
    orders = ["c1", "c2", "c3", "c4"]
    cases = {case: PUBLISHED[case] for case in (ONE_OF_EACH if options.brief else PUBLISHED)}
    print(f"{n:,} paths.\n")
    rows = [[*case, *asians(process(*case), n), str(known[2])] for case, known in cases.items()]
    values = ["OTM", "ATM", "ITM", "ATM stderr, bp", "ATM, other reading", "ATM, published"]
    print_table(["Two-year Asians, % of the forward", "alpha", *values], rows)
    if not options.brief:
        rows = [[*case, *cumulants(process(*case), n), str(known[0])] for case, known in cases.items()]
        print_table(["1000 cumulants at t = 1, sampled (true)", "alpha", *orders, "c2, published"], rows)
        rows = [[*case, *european_errors(process(*case), n), known[1]] for case, known in cases.items()]
        errors = ["max, bp", "RMSE, bp", "MAPE, %", "mean stderr, bp", "RMSE, published"]
        print_table(["Errors of 30 one-year calls", "alpha", *errors], rows)
        rows = [[*case, *cumulants(process(*case, 0.1), n), str(known)] for case, known in PUBLISHED_SKEWED.items()]
        print_table(["1000 cumulants with theta = 0.1", "alpha", *orders, "c4, published"], rows)
        rows = [
            [*case, seconds(partial(process(*case).simulate, [1.0], n, 0)), known[3]] for case, known in cases.items()
        ]
        print_table(
            [
                "Seconds for the draws, table included",
                "alpha",
                f"ours, on {hardware()}",
                "published, on other hardware",
            ],
            rows,
        )
    if options.plot:
        plot_errors(options.plot)
