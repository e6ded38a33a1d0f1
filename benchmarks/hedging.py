"""The share of a hedging step that is simulation, and time to a given error beside pfhedge on the same paths."""

import time
from itertools import count
from statistics import median

import torch
from pfhedge.features import ModuleOutput
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import BlackScholes, Hedger, MultiLayerPerceptron
from timing import hardware, print_table

import torchfgmc as fg
from torchfgmc.processes.tables import clear_tables

GAS = fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5)
EXPIRY, BATCH, CHECK_EVERY, LIMIT, SEEDS = 30 / 365, 1000, 5, 20, range(5)
TARGETS = (0.97, 0.95, 0.944)  # times the error of Black's delta on the same paths; the optimum is near 0.938


def make_ours(**options):
    days = fg.Schedule(end=EXPIRY, every="day")
    return fg.Hedger(fg.SpotModel(GAS, 20.0), fg.European(20.0, EXPIRY), [fg.Forward(EXPIRY)], days, **options)


def make_pfhedge():
    """Its usual perceptron and features, and Black's delta at the model's total variance, trading our forwards."""
    volatility = (GAS.cumulant(2, EXPIRY).item() / EXPIRY) ** 0.5
    stock = BrownianStock(sigma=volatility, dt=1 / 365)
    option = EuropeanOption(stock, strike=20.0, maturity=EXPIRY)
    black = BlackScholes(option)
    features = ["log_moneyness", "time_to_maturity", ModuleOutput(black, black.inputs())]
    hedger = Hedger(MultiLayerPerceptron(3, 1, n_layers=2, n_units=32), features)

    def variance(batch):
        stock.register_buffer("spot", batch.forwards[..., 0])
        return hedger.compute_pl(option).var()

    return hedger, variance


def seconds_to_targets(module, variance, data, held_out, black, spent=0.0):
    """Training time, simulation included, until the held-out error first meets each target."""
    optimizer, reached = torch.optim.Adam(module.parameters(), 5e-3), {}
    for step in count():
        if step % CHECK_EVERY == 0:
            with torch.no_grad():
                error = variance(held_out).sqrt().item()
            reached = {target: spent for target in TARGETS if error <= target * black} | reached
            if len(reached) == len(TARGETS) or spent > LIMIT:
                return [reached.get(target, LIMIT) for target in TARGETS]
        start = time.perf_counter()
        optimizer.zero_grad()
        variance(data.batch("train", step)).backward()
        optimizer.step()
        spent += time.perf_counter() - start


def race(seed, held_out, black):
    """Our time includes the tables, the pilot paths and the warm start. Its time includes none of that."""
    torch.manual_seed(seed)
    clear_tables()
    start = time.perf_counter()
    ours = make_ours()
    data = ours.datamodule(batch_size=BATCH, seed=seed)
    ours.warm_start(data)
    our_times = seconds_to_targets(ours, ours.loss, data, held_out, black, time.perf_counter() - start)
    return our_times, seconds_to_targets(*make_pfhedge(), data, held_out, black)


def simulated_share(hedger):
    data, simulating, stepping = hedger.datamodule(batch_size=BATCH), 0.0, 0.0
    for number in range(300):
        start = time.perf_counter()
        batch = data.batch("train", number)
        simulating += time.perf_counter() - start
        hedger.loss(batch).backward()
        stepping += time.perf_counter() - start
    return f"{simulating / stepping:.1%} of a step of {stepping / 0.3:.1f} ms"


if __name__ == "__main__":
    untrained = make_ours()  # also loads the compiled loop
    held_out = untrained.datamodule(batch_size=50_000).batch("test", 0)
    black = untrained.loss(held_out).sqrt().item()  # before training, our policy is Black's delta
    print(f"On {hardware()}, simulation is {simulated_share(untrained)}.")
    print(f"With ranges it is {simulated_share(make_ours(ranges={'sigma': [0.6, 2.4], 'b': [8, 40]}))}.\n")
    runs = zip(*(race(seed, held_out, black) for seed in SEEDS), strict=True)
    rows = [
        [name, *map(median, zip(*times, strict=True))]
        for name, times in zip(["torchfgmc", "pfhedge"], runs, strict=True)
    ]
    print_table(["Median seconds to this share of the error of Black's delta", *TARGETS], rows)
