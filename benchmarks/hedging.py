"""The share of a hedging step that is simulation, and time to a given error beside pfhedge on the same paths."""

import time
from functools import partial
from itertools import count

import torch
from pfhedge.features import ModuleOutput
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import BlackScholes, Hedger, MultiLayerPerceptron
from timing import hardware, print_table

import torchfgmc as fg

GAS = fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5)
EXPIRY, BATCH, CHECK_EVERY, LIMIT = 30 / 365, 1000, 10, 20
TARGETS = (0.97, 0.95, 0.944)  # times the error of Black's delta on the same paths; the optimum is near 0.938


def make_ours():
    days = fg.Schedule(end=EXPIRY, every="day")
    return fg.Hedger(fg.SpotModel(GAS, 20.0), fg.European(20.0, EXPIRY), [fg.Forward(EXPIRY)], days)


def make_pfhedge():
    """Its usual perceptron and features, and Black's delta at the model's total variance, trading our forwards."""
    volatility = (GAS.cumulant(2, EXPIRY).item() / EXPIRY) ** 0.5
    stock = BrownianStock(sigma=volatility, dt=1 / 365)
    option = EuropeanOption(stock, strike=20.0, maturity=EXPIRY)
    black = BlackScholes(option)
    features = ["log_moneyness", "time_to_maturity", ModuleOutput(black, black.inputs())]
    hedger = Hedger(MultiLayerPerceptron(3, 1, n_layers=2, n_units=32), features)

    def pnl(forwards):
        stock.register_buffer("spot", forwards)
        return hedger.compute_pl(option)

    return hedger, pnl


def seconds_to_targets(module, variance, batch, held_out, black, spent=0.0):
    """Training time, simulation included, until the held-out error first meets each target."""
    optimizer, reached = torch.optim.Adam(module.parameters(), 5e-3), {}
    for step in count(1):
        start = time.perf_counter()
        optimizer.zero_grad()
        variance(batch(step)).backward()
        optimizer.step()
        spent += time.perf_counter() - start
        if step % CHECK_EVERY == 0:
            with torch.no_grad():
                error = variance(held_out).sqrt().item()
            reached = {target: spent for target in TARGETS if error <= target * black} | reached
            if len(reached) == len(TARGETS) or spent > LIMIT:
                return [reached.get(target, f"not in {LIMIT}") for target in TARGETS]


if __name__ == "__main__":
    torch.manual_seed(0)
    make_ours()  # loads the compiled loop
    start = time.perf_counter()
    ours = make_ours()
    set_up = time.perf_counter() - start
    data = ours.datamodule(batch_size=BATCH)
    held_out = ours.datamodule(batch_size=50_000).batch("test", 0)

    def forwards(batch):
        return ours._problem.scenario(batch).prices[..., 0]

    simulating = stepping = 0.0
    for number in range(100):
        start = time.perf_counter()
        batch = data.batch("train", number)
        simulating += time.perf_counter() - start
        ours.loss(batch).backward()
        stepping += time.perf_counter() - start
    print(f"On {hardware()}, simulation is {simulating / stepping:.1%} of a {10 * stepping:.1f} ms hedging step.\n")

    theirs, pnl = make_pfhedge()
    black = ours.loss(held_out).sqrt().item()  # before training, our policy is Black's delta
    train = partial(data.batch, "train")
    our_times = seconds_to_targets(ours, ours.loss, train, held_out, black, set_up)
    their_times = seconds_to_targets(
        theirs, lambda x: pnl(x).var(), lambda i: forwards(train(i)), forwards(held_out), black
    )
    header = ["Seconds to this share of the error of Black's delta", *TARGETS]
    print_table(header, [["torchfgmc", *our_times], ["pfhedge", *their_times]])
