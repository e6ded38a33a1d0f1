"""Speed and memory against peers: python benchmarks/speed.py [--only SECTION ...] [--plot FILE].

The fitted models are those of the simulated samples, unless --prices names the folder of real ones.
"""

import argparse
import itertools
import os
import pickle
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import real_prices
import torch
from cases import ONE_OF_EACH, process, tempered_stable
from timing import hardware, in_turn, print_table, seconds

import torchfgmc as fg
from torchfgmc._common.plots import figure

N, STEPS = 10**6, 24
MONTHS = torch.arange(1, STEPS + 1, dtype=torch.float64) / 12
NTS = process("OU-NTS", 0.4)
THREE = fg.SpotModel([fg.GaussianOU(1, 0.3), fg.GaussianOU(8, 0.5), NTS])
MODEL, ASIAN = fg.SpotModel(NTS), fg.Asian(1.0, MONTHS)
HEADER = ["Work", "Ours, s", "Against", "s", "Ratio"]
chart = {}


def row(work, ours, against, theirs):
    return [work, ours, against, theirs, ours / theirs]


def python(*words, **environment):
    done = subprocess.run(
        [sys.executable, *words], check=True, capture_output=True, text=True, env=os.environ | environment
    )
    return done.stdout


def peak_memory(code):
    """In MB, of a new process."""
    status = python("-c", f"import torchfgmc as fg; {code}; print(open('/proc/self/status').read())")
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) // 1000


def against_mkl():
    """mkl_random has no normals in float32, so its paths are float64 throughout."""
    try:
        import mkl_random  # noqa: F401
    except ImportError:
        print('Skipping mkl_random: pip install ".[benchmarks]"', file=sys.stderr)
        return
    n = 2 * N
    mkl = partial(peers.gaussian_mkl, 1.0, 1.0, 1 / 12, n, STEPS)
    for dtype in "float64", "float32":
        ours = [partial(process(*case).simulate, MONTHS, n, 0, dtype=getattr(torch, dtype)) for case in ONE_OF_EACH]
        theirs, *times = in_turn([mkl, *ours])
        yield row(f"2 x 10^6 paths x 24 steps in {dtype}, fastest family", min(times), "Gaussian paths on MKL", theirs)
        yield row("The same, slowest family", max(times), "Gaussian paths on MKL", theirs)
    asian, theirs = in_turn([lambda: fg.price(ASIAN, MODEL, fg.MonteCarlo(n, 0)), mkl])
    chart["Gaussian OU, mkl_random"] = theirs
    yield row("An Asian on them", asian, "Gaussian paths on MKL", theirs)


def paths():
    n = 2 * N
    gaussian = (1.0, 1.0, 1 / 12, n, STEPS)
    fused = {kind: seconds(partial(peers.gaussian_fused, *gaussian, kind)) for kind in ("paths", "prices", "asian")}
    times = [seconds(partial(process(*case).simulate, MONTHS, n, 0), 5) for case in ONE_OF_EACH]
    chart["torchfgmc, slowest family"], chart["Gaussian OU, fused in Numba"] = max(times), fused["paths"]
    yield row("2 x 10^6 paths x 24 steps, slowest family", max(times), "the fused Gaussian", fused["paths"])
    chart["Gaussian OU, torch"] = in_torch = seconds(partial(peers.gaussian_torch, *gaussian), 2)
    yield row("The same", max(times), "a Gaussian in torch", in_torch)
    chart["Filling the array"] = floor = seconds(lambda: torch.from_numpy(np.empty((n, STEPS))).fill_(1.0), 7)
    yield row("The same", max(times), "filling the array", floor)
    spot = seconds(lambda: MODEL.simulate(MONTHS, n, 0), 7)
    yield row("As spot prices", spot, "the fused Gaussian's prices", fused["prices"])
    asian = seconds(lambda: fg.price(ASIAN, MODEL, fg.MonteCarlo(n, 0)), 7)
    yield row("An Asian on them", asian, "the fused Gaussian's Asian", fused["asian"])
    yield row("Three factors, two of them Gaussian", seconds(lambda: THREE.simulate(MONTHS, n, 0), 7), "one", spot)
    eager = seconds(lambda: NTS.simulate(MONTHS, n, 0, backend="torch"), 2)
    yield row("The torch back end", eager, "a Gaussian in torch", in_torch)
    try:
        from pfhedge.stochastic import generate_kou_jump, generate_merton_jump
    except ImportError:
        print('Skipping pfhedge: pip install ".[benchmarks]"', file=sys.stderr)
        return
    for name, generate in ("Merton", generate_merton_jump), ("Kou", generate_kou_jump):
        theirs = seconds(partial(generate, N // 10, STEPS + 1, dtype=torch.float64), 2)
        yield row("10^5 x 24, spot", seconds(lambda: MODEL.simulate(MONTHS, N // 10, 0)), f"pfhedge {name}", theirs)


def fitted():
    """Batches from a PathDataModule that is set up once, as in training. It makes several small ones at a time."""
    daily = real_prices.henry_hub(options.prices).iloc[-1500:] if options.prices else fg.sample_prices()
    hourly = real_prices.germany(options.prices)["power"]["2024":] if options.prices else fg.sample_prices("hour")
    year = max(daily.index[-1].year, hourly.index[-1].year) + 1

    def marked(prices, level, **choices):
        quotes = {f"Cal-{one % 100}": level for one in (year, year + 1)}
        return fg.calibrate(prices, "auto", **choices).model.mark(f"{year - 1}-12-31", quotes)

    gas = marked(daily, 4.0)
    stack = marked(hourly, 85.0, form="stack")
    joint = fg.JointModel({"power": stack, "gas": gas}, correlation=0.6)
    hours = pd.date_range(f"{year}-01-01", periods=8760, freq="h", tz="Europe/Berlin")
    rows = []
    for name, model, times in [
        (f"A year of days, {type(gas).__name__}", gas, fg.Schedule(1.0, 365)),
        ("A week of hours, additive", marked(hourly, 85.0, form="additive"), hours[:168]),
        ("The same, stack", stack, hours[:168]),
        ("The same, stack and gas", joint, hours[:168]),
    ]:
        rows.append([name])
        for factors, dtype in itertools.product([False, True], ["float64", "float32"]):
            data = fg.PathDataModule(model, times, 1024, factors=factors, dtype=dtype)
            ours, theirs = in_turn(_batches(data, 6), 3)
            rows[-1].append(ours / theirs)
    print_table(
        ["Ours over `torch.randn`", "float64", "float32", "float64, with factors", "float32, with factors"], rows
    )
    if sys.platform == "linux":
        with tempfile.TemporaryDirectory() as folder:
            book = [fg.Asian(1.0, hours, underlying=fg.Spot(name)) for name in ("power", "gas")]
            file = Path(folder, "job")
            file.write_bytes(pickle.dumps((book, joint)))
            code = f"import pickle; fg.price(*pickle.load(open({str(file)!r}, 'rb')), fg.MonteCarlo(%d, 0))"
            small, large = (peak_memory(code % n) for n in (1000, 10_000))
        print(
            f"Peak memory for a year of hours of the joint model: {small} MB at 10^3 paths, and {large} MB at 10^4.\n"
        )
    return []


def _batches(data, count):
    """Two works: the next ``count`` batches, and normals of their shapes."""
    numbers = itertools.count()

    def ours():
        for number in itertools.islice(numbers, count):
            batch = data.batch("train", number)
        return batch

    parts = ours()[1:]

    def theirs():
        for part in parts * count:
            torch.randn(part.shape, dtype=part.dtype)

    return ours, theirs


def draws():
    rng = np.random.default_rng(0)
    for case, against, peer in [
        (("TS-OU", 0.8), "the paper's method, NumPy", peers.paper_ts_ou),
        (("TS-OU", 0.8), "exact decomposition", peers.exact_ts_ou),
        (("OU-TS", -1), "jump by jump", peers.exact_ou_ts),
    ]:
        ours = seconds(partial(process(*case).simulate, [1.0], 10 * N, 0), 5)
        theirs = seconds(partial(peer, tempered_stable(case[1]), 1.0, 10 * N, rng), 1)
        yield row(f"10^7 draws, {case[0]} alpha {case[1]}", ours, against, theirs)
    ours = seconds(partial(process("NTS-OU", 0.5).simulate, [100.0], 10 * N, 0))
    yield row(
        "10^7 draws, normal inverse Gaussian", ours, "SciPy's PINV", seconds(partial(peers.pinv_nig, 10 * N, rng))
    )


def tables():
    def build(ou, dt, repeats=7):
        return seconds(partial(ou.simulate, [dt], 1, 0), repeats)

    randn, families = seconds(lambda: torch.randn(N, dtype=torch.float64), 7), [*ONE_OF_EACH, ("OU-TS", -1)]
    times = [build(process(*case), dt) for case in families for dt in (400.0, 1.0, 1 / 12, 1 / 365, 1 / 105120)]
    yield row("A table, median of five laws and five steps", float(np.median(times)), "10^6 normals in torch", randn)
    yield row("The slowest of those", max(times), "10^6 normals in torch", randn)
    batch = NTS.with_parameters({"alpha": torch.linspace(0.1, 0.9, 256, dtype=torch.float64)})
    yield row("A table in a batch of 256", build(batch, 1 / 12, 2) / 256, "one alone", build(NTS, 1 / 12))


def pricing():
    def cost(contract, repeats=2, **options):
        return seconds(lambda: fg.price(contract, MODEL, fg.MonteCarlo(seed=0, **options)), repeats)

    small, engine = cost(ASIAN, 3, n_paths=N), fg.MonteCarlo(4 * N, 0)
    greeks, price = in_turn([partial(work, ASIAN, MODEL, engine) for work in (fg.greeks, fg.price)], 4)
    yield row("All the Greeks of an Asian, 4 x 10^6 paths", greeks, "its price", price)
    days, quarter = fg.Schedule(90 / 365, 90), [fg.Future(90 / 365, 181 / 365)]
    along = seconds(lambda: THREE.simulate_market(days, 4096, 0, instruments=quarter), 7)
    spots = seconds(lambda: THREE.simulate(days, 4096, 0), 7)
    yield row("4,096 x 90 days with a quarter's future, three factors", along, "the spot alone", spots)
    strip = seconds(lambda: fg.price(fg.OptionStrip(1.0, fg.Schedule(1.0, 365)), MODEL), 7)
    yield row("A strip of 365 options by Fourier", strip, "one", seconds(lambda: fg.price(fg.European(1, 1), MODEL), 7))
    rng = np.random.default_rng(0)
    terms = zip(rng.uniform(0.7, 1.3, 500), np.sort(rng.integers(STEPS, size=(500, 2))), strict=True)
    book = [c for k, (i, j) in terms for c in (fg.Asian(k, MONTHS[i : j + 1]), fg.European(k, MONTHS[j].item(), "put"))]
    yield row("A book of 1,000 Asians and Europeans, 10^6 paths", cost(book, n_paths=N), "one Asian", small)
    reduced = cost(ASIAN, 3, target_stderr=1e-5, sobol=True, control_variate=True)
    yield row(
        "0.1 bp with Sobol points and the control",
        reduced,
        "plain Monte Carlo",
        cost(ASIAN, 1, target_stderr=1e-5),
    )


def start_up():
    torch_alone = seconds(partial(python, "-c", "import torch"), 2)
    for work, words in (
        ("import torchfgmc", ["-c", "import torchfgmc"]),
        ("torchfgmc --help", ["-m", "torchfgmc", "--help"]),
    ):
        yield row(f"`{work}`", seconds(partial(python, *words), 2), "`import torch`", torch_alone)
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = "".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL))
    with tempfile.TemporaryDirectory() as cache:
        first, second = (seconds(partial(python, "-c", example, NUMBA_CACHE_DIR=cache), 1) for _ in range(2))
    yield row("The README's example with nothing compiled", first, "its second run", second)
    if sys.platform == "linux":
        code = (
            "fg.price(fg.Asian(1, fg.Schedule(2, 24)), fg.SpotModel(fg.OUNTS(.2, .4, .25, .2)), fg.MonteCarlo({}, 0))"
        )
        small, large = (peak_memory(code.format(n)) for n in (N, 10 * N))
        print(f"Peak memory of a process that prices an Asian: {small} MB at 10^6 x 24, and {large} MB at 10^7 x 24.\n")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (against_mkl, paths, fitted, draws, tables, pricing, start_up)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    for flag in "--plot", "--prices":
        parser.add_argument(flag)
    options = parser.parse_args()
    print(f"On {hardware()}.\n")
    fg.price([ASIAN] * 4, MODEL, fg.MonteCarlo(1000, 0))  # loads the compiled loops
    NTS.simulate(MONTHS, 10, 0, dtype=torch.float32)
    if rows := [line for name in options.only for line in sections[name]()]:
        print_table(HEADER, rows)
    if options.plot:
        with figure(options.plot) as axis:
            names = sorted(chart, key=chart.get, reverse=True)
            colours = ["C1" if "fgmc" in name else "C0" for name in names]
            axis.bar_label(axis.barh(names, [chart[name] for name in names], color=colours), fmt="%.2f", padding=2)
            axis.margins(x=0.1)
            axis.set(xlabel="seconds for 2 million paths of 24 steps, float64")
