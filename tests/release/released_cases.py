"""What a release must keep: its interface, and its seeded results. Run this file to record them again.

Only the public interface is used, so the same file runs on every release.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import torch

import torchfgmc as fg
from torchfgmc.cli import main

RECORD = Path(__file__).with_name("released.json")
CONFIGS = Path(fg.__file__).with_name("configs")
TODAY = "2026-12-15"
TIMES = [0.0, 0.05, 0.1, 0.2]
FIXINGS = [0.05, 0.1, 0.15]
GAS = fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5)
BASE = fg.GaussianOU(b=4, sigma=0.8)
SPIKES = fg.OUTS(b=50, alpha_p=-1, alpha_n=-1, beta_p=5, beta_n=5, c_p=40, c_n=0)
PROCESSES = [GAS, BASE, SPIKES, fg.TSOU(2, 0.4, 1.2, 6, 5, 0.5, 0.1), fg.NTSOU([2.0, 9.0], 0.2, 0.25, 0.2, 0.1)]


def one_factor():
    return fg.SpotModel(GAS, ([0.0, 0.1, 1.0], [20.0, 22.0, 18.0]), rate=0.03, x0=0.05)


def two_factors(form="log"):
    curve = fg.QuotedCurve({"Dec-26": 31.0, "Jan-27": 33.0, "Q1-27": 30.0}, TODAY)
    return fg.SpotModel([BASE, SPIKES], curve, rate=0.02, form=form, x0=[0.1, 0.0])


def two_commodities():
    factors, loadings = [BASE, SPIKES, fg.GaussianOU(1, 0.4)], [[1, 1, 0], [0, 0.2, 1]]
    return fg.MultiCommodityModel(factors, {"power": 80.0, "gas": 30.0}, loadings, correlation=0.6, rate=0.03)


def estimate(result):
    return [result.value, result.stderr, result.n_paths]


def paths():
    futures = [fg.Future("Jan-27"), fg.Forward("2027-02-10")]
    dates = ["2026-12-20", "2027-01-10", "2027-02-15"]
    return [
        [process.simulate(TIMES, 3, seed=1, x0=0.1, stream=7, first_path=5) for process in PROCESSES],
        GAS.innovation(0.05).sample((3,), seed=2),
        one_factor().simulate_market(TIMES, 3, seed=3, instruments=[fg.Future(0.15, 0.25, steps=2)]),
        [two_factors(form).simulate_market(dates, 2, seed=4, instruments=futures) for form in ("log", "additive")],
        two_commodities().simulate(TIMES, 2, seed=5, x0=[0.1, 0.2, 0.3]),
        list(one_factor().simulate_chunks(TIMES, 3, seed=6, chunk_size=2, backend="torch", tolerance=1e-9)),
    ]


def batches():
    data = fg.PathDataModule(one_factor(), TIMES, batch_size=2, seed=1, instruments=[fg.Forward(0.2)], factors=True)
    return [data.batch(split, 3) for split in ("train", "val", "test")]


def fourier_prices():
    future = fg.Future("Feb-27")
    priced = [
        (fg.European([19.0, 23.0], 0.1, "put"), one_factor()),
        (fg.European(20.0, 0.1, underlying=fg.Future(0.11, 0.2)), one_factor()),
        (fg.Digital(22.0, 0.1, payout=3.0), one_factor()),
        (fg.OptionStrip(21.0, FIXINGS), one_factor()),
        (fg.Asian(21.0, FIXINGS, average="geometric", past_fixings=[20.5]), one_factor()),
        (fg.Asian(32.0, FIXINGS), two_factors("additive")),
        (fg.CalendarSpread(4.0, "2027-01-10", fg.Future("Jan-27"), future), two_factors("additive")),
        (fg.SparkSpread(0.0, FIXINGS, 2.5), two_commodities()),
    ]
    return [fg.price(contract, model).value for contract, model in priced]


def sampled_prices():
    asian, model = fg.Asian([20.0, 22.0], FIXINGS), one_factor()
    options = [{}, {"antithetic": True}, {"sobol": True}, {"control_variate": True}]
    lookback = fg.CustomPayoff(lambda spot: spot.amax(-1), FIXINGS, continuous=True)
    contracts = [asian, fg.European([19.0, 21.0], 0.1), fg.Barrier(20.0, 26.0, FIXINGS, "up", rebate=0.5), lookback]
    book, engine = fg.Book(contracts, [1, -2, 3, 0.5]), fg.MonteCarlo(2000, seed=0)
    held, tail = fg.price(book, model, engine), fg.risk(book, model, 0.95, 2000, seed=0)
    heavy = fg.SpotModel(fg.OUTS(5, 0.5, 0.5, 1.8, 5, 1, 1), 20.0)
    return [
        [estimate(fg.price(asian, model, fg.MonteCarlo(2000, seed=0, **option))) for option in options],
        [estimate(part) for part in (held, held.total, tail.var, tail.expected_shortfall)],
        estimate(fg.price(fg.European(30.0, "2027-01-28", underlying=fg.Future("Feb-27")), two_factors(), engine)),
        estimate(fg.price(fg.SparkSpread(5.0, FIXINGS, 2.5), two_commodities(), engine)),
        estimate(fg.price(asian, heavy, engine)),
    ]


def sensitivities():
    engine = fg.MonteCarlo(2000, seed=0)
    results = [
        fg.greeks(fg.European(21.0, 0.1), one_factor()),
        fg.greeks([fg.Asian(21.0, FIXINGS), fg.Digital(22.0, 0.1)], one_factor(), engine),
        fg.greeks(fg.SparkSpread(5.0, 0.1, 2.5), two_commodities(), engine),
        fg.greeks(fg.CustomPayoff(lambda spot: spot.amax(-1), FIXINGS), fg.SpotModel(BASE, 20.0), engine),
    ]
    return [
        [one.method, one.buckets, one.delta.value, one.gamma.value, {k: v.value for k, v in one.sensitivities.items()}]
        for one in results
    ]


def exercise():
    swing = fg.Swing(21.0, FIXINGS, min_rights=1, max_rights=2)
    storage = fg.Storage(FIXINGS, 2, 1, 2, 0.1, 0.1, end_value="spot", injection_loss=0.01)
    regression = fg.LeastSquaresMonteCarlo(2000, seed=0, n_fit_paths=1000)
    results = [
        fg.price(swing, one_factor()),
        fg.price(storage, two_factors()),
        fg.price(storage, two_factors("additive"), regression),
        regression.price_paths(swing, one_factor().simulate(FIXINGS, 2000, seed=0), rate=0.03),
    ]
    return [[one.value, one.intrinsic, one.delta, one.volume, one.buckets, list(one.summary())] for one in results]


def with_known_weights(module):
    """Every input then moves the output, so the order of the features shows in it."""
    for weight in module.parameters():
        weight.data = 0.3 * torch.sin(torch.arange(1.0, weight.numel() + 1) ** 1.5).reshape(weight.shape)
    return module


def networks():
    call, barrier = fg.Asian(21.0, FIXINGS), fg.Barrier(31.0, 40.0, FIXINGS, "up")
    hedgers = [
        fg.Hedger(one_factor(), call, [fg.Forward(0.15)], policy=name, width=4) for name in ("recurrent", "band")
    ]
    hedgers.append(fg.Hedger(two_factors(), barrier, [fg.Future("Feb-27"), fg.Forward(0.15)], cost=0.01, width=4))
    # The recorded policy saw the hidden factors, which overstated its value. That is now an option, as for checkpoints.
    policy = fg.ExercisePolicy(two_factors(), fg.Storage(FIXINGS, 2, 1, 1), width=4, sees_factors=True)
    found = []
    for module in map(with_known_weights, [*hedgers, policy]):
        batch = module.datamodule(batch_size=2, seed=1, dtype="float64").batch("test", 0)
        found.append([module(batch), module.loss(batch), list(module.state_dict())])
    box = {"b": [1, 5], "sigma": 0.3, "log_moneyness": [-0.1, 0.1], "fixings": [2, 3]}
    labels = fg.Surrogate("GaussianOU", box).datamodule(n_models=1, n_paths=256).pool("train")
    return [found, labels.prices[:, :3], labels.gradients]


def fits():
    history = fg.calibrate(fg.sample_prices()[-400:], fg.OUNTS)
    start = fg.SpotModel(fg.GaussianOU(b=1.0, sigma=0.5), 30.0)
    options = fg.calibrate_to_options(start, 30.0, [0.25, 1.0], volatilities=[0.636, 0.3963])
    return [history.log_likelihood, history.model.forward_curve([0.1, 1.0]), history.n_parameters, options.parameters]


def parameter_names():
    return [list(model.named_parameters()) for model in (one_factor(), two_factors(), two_commodities())]


# Each case, and its relative tolerance. That of the tables is 1e-8 in probability, or about 1e-7 in a price.
RESULTS = {
    paths: 1e-6,
    batches: 1e-6,
    fourier_prices: 1e-7,
    sampled_prices: 1e-6,
    sensitivities: 1e-5,  # differences divide by a small bump
    exercise: 5e-4,  # the engine's own tolerance
    networks: 1e-4,  # float32
    fits: 2e-3,  # where an optimiser stops
    parameter_names: 0.0,
}


def plain(value):
    if isinstance(value, torch.Tensor):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return float(f"{value:.11g}") if isinstance(value, float) else value


def signatures():
    """Each public callable's parameters as [name, kind, default], and None for any other public attribute."""
    found = {}
    for name in fg.__all__:
        value = getattr(fg, name)
        found[name] = parameters_of(value)
        if isinstance(value, type):
            ours = [base for base in value.__mro__ if base.__module__.startswith("torchfgmc")]
            for member in sorted({member for base in ours for member in vars(base) if not member.startswith("_")}):
                attribute = getattr(value, member)
                found[f"{name}.{member}"] = parameters_of(attribute) if inspect.isfunction(attribute) else None
            fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
            found |= {f"{name}.{field.name}": None for field in fields if not field.name.startswith("_")}
    return found


def parameters_of(function):
    if isinstance(function, type) and issubclass(function, Exception):
        return None
    parameters = inspect.signature(function).parameters.values()
    return [
        [one.name, one.kind.name, None if one.default is one.empty else re.sub(r" at 0x\w+", "", repr(one.default))]
        for one in parameters
        if not one.name.startswith("_")
    ]


def json_keys():
    """The dotted keys that each command prints."""
    few = ["--engine.n_paths", "2000"]
    tiny = ["--trainer.max_epochs", "1", "--data", "{batch_size: 50, steps_per_epoch: 1, val_steps: 1, test_steps: 1}"]
    commands = {
        "book": ["price", CONFIGS / "book.yaml", *few],
        "european": ["price", CONFIGS / "european.yaml"],
        "swing": [
            "price",
            CONFIGS / "swing.yaml",
            "--engine.tolerance",
            "0.05",
            "--contract.times.every",
            "week",
            "--contract.min_total",
            "400",
        ],
        "simulate": ["simulate", CONFIGS / "simulate.yaml", "--n_paths", "5"],
        "calibrate": ["calibrate", "sample", "--start", "2025-07", "--family", "GaussianOU"],
        "train": ["train", CONFIGS / "hedge_call.yaml", *tiny],
    }
    found = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name, words in commands.items():
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([*map(str, words), "--json"]) == 0
            found[name] = sorted(set(dotted(json.loads(printed.getvalue()))))
    return found


def dotted(value, prefix=""):
    for key, item in value.items() if isinstance(value, dict) else ():
        yield prefix + key
        for part in item if isinstance(item, list) else [item]:
            yield from dotted(part, f"{prefix}{key}.")


if __name__ == "__main__":
    record = {case.__name__: plain(case()) for case in RESULTS} | {"json_keys": json_keys()} | signatures()
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in record.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
