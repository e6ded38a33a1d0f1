"""Speed and memory against peers and targets: python benchmarks/speed.py [--only SECTION ...] [--plot FILE]."""

import argparse
import subprocess
import sys
from functools import partial

import numpy as np
import peers
import torch
from cases import ONE_OF_EACH, process, tempered_stable
from timing import hardware, print_table, seconds

import torchfgmc as fg
from torchfgmc._common.plots import figure

N, STEPS = 10**6, 24
MONTHS = torch.arange(1, STEPS + 1, dtype=torch.float64) / 12
NTS = process("OU-NTS", 0.4)
MODEL, ASIAN = fg.SpotModel(NTS), fg.Asian(1.0, MONTHS)
HEADER = ["Work", "Ours, s", "Against", "s", "Ratio", "Target", ""]
chart = {}


def row(work, ours, against, theirs, most=None):
    verdict = "" if most is None else "met" if ours / theirs <= most else "**missed**"
    return [work, ours, against, theirs, ours / theirs, "" if most is None else f"≤ {most:.3g}", verdict]


def paths():
    gaussian = (1.0, 1.0, 1 / 12, N, STEPS)
    chart["Gaussian OU, NumPy"] = in_numpy = seconds(partial(peers.gaussian_numpy, *gaussian))
    chart["Gaussian OU, torch"] = in_torch = seconds(partial(peers.gaussian_torch, *gaussian))
    single = seconds(partial(peers.gaussian_torch, *gaussian, torch.float32))
    chart["filling the tensor"] = floor = seconds(lambda: torch.ones(N, STEPS, dtype=torch.float64))
    doubles, singles = [], []
    for case in [*ONE_OF_EACH, ("OU-TS", -1)]:
        for name, times in ("monthly", MONTHS), ("hourly", MONTHS / 730):
            simulate = partial(process(*case).simulate, times, N, 0)
            doubles.append(seconds(simulate))
            singles.append(seconds(partial(simulate, dtype=torch.float32)))
            work = f"10^6 x 24, {case[0]} alpha {case[1]}, {name}"
            yield row(work, doubles[-1], "faster Gaussian OU", min(in_numpy, in_torch), 0.5)
    chart["torchfgmc, slowest family"] = max(doubles)
    yield row("The slowest of those", max(doubles), "filling the tensor", floor, 2)
    yield row("The slowest in float32", max(singles), "float32 Gaussian OU, torch", single, 1)
    eager = seconds(lambda: NTS.simulate(MONTHS, N, 0, backend="torch"))
    yield row("The torch back end", eager, "Gaussian OU, torch", in_torch, 2)
    try:
        from pfhedge.stochastic import generate_kou_jump, generate_merton_jump
    except ImportError:
        print('Skipping pfhedge: pip install ".[benchmarks]"', file=sys.stderr)
        return
    for name, generate in ("Merton", generate_merton_jump), ("Kou", generate_kou_jump):
        theirs = seconds(partial(generate, N // 10, STEPS + 1, dtype=torch.float64), 2)
        yield row("10^5 x 24, spot", seconds(lambda: MODEL.simulate(MONTHS, N // 10, 0)), f"pfhedge {name}", theirs)


def draws():
    rng = np.random.default_rng(0)
    for case, against, peer, most in [
        (("TS-OU", 0.8), "the paper's method, NumPy", peers.paper_ts_ou, 1 / 10),
        (("TS-OU", 0.8), "exact decomposition", peers.exact_ts_ou, 1 / 30),
        (("TS-OU", 0.4), "exact decomposition", peers.exact_ts_ou, 1 / 30),
        (("OU-TS", -1), "jump by jump", peers.exact_ou_ts, None),
    ]:
        ours = seconds(partial(process(*case).simulate, [1.0], 10 * N, 0), 5)
        theirs = seconds(partial(peer, tempered_stable(case[1]), 1.0, 10 * N, rng), 2)
        yield row(f"10^7 draws, {case[0]} alpha {case[1]}", ours, against, theirs, most)
    ours = seconds(partial(process("NTS-OU", 0.5).simulate, [100.0], 10 * N, 0))
    yield row(
        "10^7 draws, normal inverse Gaussian", ours, "SciPy's PINV", seconds(partial(peers.pinv_nig, 10 * N, rng))
    )


def tables():
    def build(ou, dt, repeats=7):
        return seconds(
            partial(ou.stepper, torch.tensor([dt], dtype=torch.float64), ou.batch_shape, 1e-8, None), repeats
        )

    randn = seconds(lambda: torch.randn(N, dtype=torch.float64), 7)
    for case in [*ONE_OF_EACH, ("OU-TS", -1)]:
        worst = max(build(process(*case), dt) for dt in (1.0, 1 / 12, 1 / 365, 1 / 8760, 1 / 105120))
        yield row(f"A table, {case[0]} alpha {case[1]}, worst of 5 minutes to a year", worst, "10^6 normals", randn, 1)
    worst = max(build(process(*case), 400.0) for case in [*ONE_OF_EACH, ("OU-TS", -1)])
    yield row("A table over 40 or more mean-reversion times, worst family", worst, "10^6 normals", randn, 1)
    batch = NTS.with_parameters({"alpha": torch.linspace(0.1, 0.9, 256, dtype=torch.float64)})
    yield row("A table in a batch of 256", build(batch, 1 / 12, 2) / 256, "one alone", build(NTS, 1 / 12), 1 / 4)


def pricing():
    def cost(contract, repeats=2, **options):
        return seconds(lambda: fg.price(contract, MODEL, fg.MonteCarlo(seed=0, **options)), repeats)

    small, large = cost(ASIAN, 3, n_paths=N), cost(ASIAN, n_paths=10 * N)
    yield row(
        "An Asian, 10^7 x 24", large, "simulating those paths", seconds(lambda: MODEL.simulate(MONTHS, 10 * N, 0), 2), 2
    )
    yield row("10 times the paths", large, "10^6 x 24", small, 11)
    yield row("10 times the steps", cost(fg.Asian(1.0, fg.Schedule(2.0, 240)), n_paths=N), "10^6 x 24", small, 11)
    rng = np.random.default_rng(0)
    terms = zip(rng.uniform(0.7, 1.3, 500), np.sort(rng.integers(STEPS, size=(500, 2))), strict=True)
    book = [c for k, (i, j) in terms for c in (fg.Asian(k, MONTHS[i : j + 1]), fg.European(k, MONTHS[j].item(), "put"))]
    yield row("A book of 1,000 Asians and Europeans, 10^6 paths", cost(book, n_paths=N), "one Asian", small, 10)
    reduced = cost(ASIAN, 3, target_stderr=1e-5, sobol=True, control_variate=True)
    yield row(
        "0.1 bp with Sobol points and the control",
        reduced,
        "plain Monte Carlo",
        cost(ASIAN, 1, target_stderr=1e-5),
        1 / 20,
    )


def start_up():
    def python(*words):
        return subprocess.run([sys.executable, *words], check=True, capture_output=True, text=True).stdout

    torch_alone = seconds(partial(python, "-c", "import torch"))
    for work, words in (
        ("import torchfgmc", ["-c", "import torchfgmc"]),
        ("torchfgmc --help", ["-m", "torchfgmc", "--help"]),
    ):
        yield row(f"`{work}`", seconds(partial(python, *words)), "`import torch`", torch_alone, 1 + 0.5 / torch_alone)
    probe = (
        "import torchfgmc as fg, re; from torchfgmc.sampling.fused import _fill;"
        "fg.price(fg.Asian(1, fg.Schedule(2, 24)), fg.SpotModel(fg.OUNTS(.2, .4, .25, .2)), fg.MonteCarlo({}, 0));"
        "print(int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1]) // 1000,"
        "len(_fill.stats.cache_misses))"
    )
    if sys.platform == "linux":
        (small, _), (large, compiled) = (python("-c", probe.format(n)).split() for n in (N, 10 * N))
        print(f"Peak memory of a process that prices an Asian: {small} MB at 10^6 x 24, and {large} MB at 10^7 x 24.")
        print(f"Loops compiled on a second run: {compiled}.\n")


if __name__ == "__main__":
    sections = {section.__name__: section for section in (paths, draws, tables, pricing, start_up)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--plot")
    options = parser.parse_args()
    print(f"On {hardware()}.\n")
    fg.price([ASIAN] * 4, MODEL, fg.MonteCarlo(1000, 0))  # loads the compiled loops
    NTS.simulate(MONTHS, 10, 0, dtype=torch.float32)
    print_table(HEADER, [line for name in options.only for line in sections[name]()])
    if options.plot:
        with figure(options.plot) as axis:
            names = sorted(chart, key=chart.get, reverse=True)
            colours = ["C1" if "fgmc" in name else "C0" for name in names]
            axis.bar_label(axis.barh(names, [chart[name] for name in names], color=colours), fmt="%.2f", padding=2)
            axis.margins(x=0.1)
            axis.set(xlabel="seconds for 10^6 paths x 24 steps, float64")
