"""Time to a given hedging error beside pfhedge on the same paths: each as it comes, and then like against like."""

import math
import time
from functools import partial
from itertools import count, islice
from statistics import mean, median

import torch
from pfhedge.features import ModuleOutput
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import BlackScholes, Hedger, MultiLayerPerceptron
from timing import hardware, print_table
from torch import nn

import torchfgmc as fg
from torchfgmc.learn.data.sources import rows_of
from torchfgmc.processes.tables import clear_tables

GAS = fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5)
STRIKE = 20.0
EXPIRY = 30 / 365
DAYS = fg.Schedule(end=EXPIRY, every="day")
BATCH = 1000
WARM_BATCHES = range(2**24, 2**24 + 17)  # those of Hedger.warm_start
RIDGE = 16.0  # and its penalty
LEARNING_RATE = 5e-3
CHECK_EVERY = 5  # steps, or a fifth of those so far if that is more
LIMIT = 5  # seconds
SEEDS = range(3)
TARGETS = (0.97, 0.95, 0.944)  # times the error of Black's delta on the same paths; the optimum is near 0.938
clock = time.perf_counter


def make_ours(**options):
    return fg.Hedger(fg.SpotModel(GAS, STRIKE), fg.European(STRIKE, EXPIRY), [fg.Forward(EXPIRY)], DAYS, **options)


def make_option():
    """pfhedge's call, at the model's total variance. Its stock is handed our forwards, and simulates nothing."""
    volatility = (GAS.cumulant(2, EXPIRY).item() / EXPIRY) ** 0.5
    return EuropeanOption(BrownianStock(sigma=volatility, dt=1 / 365), strike=STRIKE, maturity=EXPIRY)


def variance_of(hedger, option):
    def variance(batch):
        option.ul().register_buffer("spot", batch.forwards[..., 0])
        return hedger.compute_pl(option).var()

    return variance


def make_pfhedge(n_layers=2):
    """Its own perceptron, by default as deep as ours. It has no default features, and gets Black's delta among them."""
    option = make_option()
    black = BlackScholes(option)
    features = ["log_moneyness", "time_to_maturity", ModuleOutput(black, black.inputs())]
    hedger = Hedger(MultiLayerPerceptron(3, 1, n_layers=n_layers), features)
    return hedger, variance_of(hedger, option)


class CorrectedDelta(nn.Module):
    """Our policy as a model for pfhedge: Black's delta at the remaining variance, plus a perceptron that starts at 0.

    It takes the moneyness, ``[paths, dates, 1]``. A first batch of that standardises the perceptron's inputs.
    """

    def __init__(self, moneyness):
        super().__init__()
        self.left = torch.linspace(1, 0, moneyness.shape[1])
        years = (EXPIRY * self.left).clamp(min=1e-6)
        self.sd = GAS.cumulant(2, years).sqrt().float()
        self.decay = torch.exp(-GAS.b * years)
        self.drift = moneyness[..., 0].log().mean(0)
        self.hidden = nn.Sequential(nn.Linear(6, 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU())
        self.last = nn.Linear(32, 1)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)
        features, _ = self.features_and_delta(moneyness)
        self.moments = [torch.std_mean(feature[..., :-1], correction=0) for feature in features]

    def features_and_delta(self, moneyness):
        """Ours, in our order, so that a seed gives both the same first weights on the same inputs."""
        price = moneyness[..., 0]
        log_price = price.log()
        d1 = (log_price / self.sd + self.sd / 2).clamp(-5, 5)
        delta = (1 + torch.erf(d1 * 0.5**0.5)) / 2
        factor = (log_price - self.drift) / self.decay
        return [self.left, self.left.sqrt(), price, d1, delta, factor], delta

    def basis_and_delta(self, moneyness):
        features, delta = self.features_and_delta(moneyness)
        scores = [asinh((feature - centre) / sd) for feature, (sd, centre) in zip(features, self.moments, strict=True)]
        inputs = torch.stack(torch.broadcast_tensors(*scores))
        return self.hidden(inputs.flatten(1).T).unflatten(0, delta.shape), delta

    def forward(self, moneyness):
        basis, delta = self.basis_and_delta(moneyness)
        return delta[..., None] + self.last(basis)


def asinh(x):
    """As in our hedger, since torch's own is far slower."""
    return (x.abs() + (x.square() + 1).sqrt()).log().copysign(x)


@torch.no_grad()
def warm_start_pfhedge(model, option, data):
    """The ridge regression of Hedger.warm_start, on the same paths: the loss under delta, on each unit's gain."""
    gains = []
    losses = []
    for number in WARM_BATCHES:
        forwards = data.batch("train", number).forwards[..., 0]
        option.ul().register_buffer("spot", forwards)
        basis, delta = model.basis_and_delta(option.moneyness()[..., None])
        moves = forwards.diff(dim=1, append=forwards[:, -1:])
        gains.append(torch.cat([(moves[:, None] @ basis)[:, 0], moves.sum(1, keepdim=True)], 1))
        losses.append(option.payoff() - (delta * moves).sum(1))
    x = torch.cat(gains).double()
    x -= x.mean(0)
    gram = x.T @ x
    gram.diagonal().add_(RIDGE / len(x) * gram.diagonal().mean())
    weights = torch.linalg.solve(gram, x.T @ torch.cat(losses).double())
    model.last.weight.copy_(weights[:-1])
    model.last.bias.copy_(weights[-1:])


def make_data(seed):
    """For pfhedge: the paths that our hedger trains on, less the factors, which it does not need."""
    market = fg.SpotModel(GAS, STRIKE)
    times = torch.arange(31, dtype=torch.float64) / 365
    return fg.PathDataModule(market, times, BATCH, seed=seed, instruments=[fg.Forward(EXPIRY)], dtype="float32")


def start_ours(seed, warm=True):
    hedger = make_ours()
    data = hedger.datamodule(batch_size=BATCH, seed=seed)
    if warm:
        hedger.warm_start(data)
    return hedger, hedger.loss, data


def start_pfhedge(seed, n_layers=2):
    return *make_pfhedge(n_layers), make_data(seed)


def start_pfhedge_like_ours(seed, warm=True):
    option = make_option()
    data = make_data(seed)
    first = data.batch("train", WARM_BATCHES[0] if warm else 0)
    model = CorrectedDelta(first.forwards / STRIKE)
    if warm:
        warm_start_pfhedge(model, option, data)
    hedger = Hedger(model, ["moneyness"])
    return hedger, variance_of(hedger, option), data


RUNNERS = {  # how each starts, and its learning rate
    "torchfgmc, warm start": (start_ours, LEARNING_RATE),
    "pfhedge, its defaults": (partial(start_pfhedge, n_layers=4), 1e-3),
    "pfhedge, our depth and learning rate": (start_pfhedge, LEARNING_RATE),
    "pfhedge, our policy, warm start": (start_pfhedge_like_ours, LEARNING_RATE),
    "torchfgmc, no warm start": (partial(start_ours, warm=False), LEARNING_RATE),
    "pfhedge, our policy, no warm start": (partial(start_pfhedge_like_ours, warm=False), LEARNING_RATE),
}


@torch.no_grad()
def error_of(variance, paths):
    """The deviation of the P&L, a batch at a time."""
    batches = (rows_of(paths, slice(first, first + BATCH)) for first in range(0, len(paths.spot), BATCH))
    return torch.stack([variance(batch) for batch in batches]).mean().sqrt().item()


def timed_steps(module, variance, data, learning_rate=LEARNING_RATE):
    """Trains for ever, and yields the seconds of each step, simulation included."""
    optimizer = torch.optim.Adam(module.parameters(), learning_rate)
    for number in count():
        start = clock()
        optimizer.zero_grad()
        variance(data.batch("train", number)).backward()
        optimizer.step()
        yield clock() - start


def seconds_to_targets(module, variance, data, held_out, black, spent=0.0, learning_rate=LEARNING_RATE):
    """From ``spent`` on, until the held-out error first meets each target. It is infinite if not within LIMIT."""
    steps = timed_steps(module, variance, data, learning_rate)
    reached = {}
    taken = 0
    while spent <= LIMIT:
        error = error_of(variance, held_out)
        reached = {target: spent for target in TARGETS if error <= target * black} | reached
        if len(reached) == len(TARGETS):
            break
        gap = max(CHECK_EVERY, taken // 5)
        spent += sum(islice(steps, gap))
        taken += gap
    return [reached.get(target, math.inf) for target in TARGETS]


def race(start_runner, learning_rate, seed, held_out, black):
    """The seconds of the set-up, of a step, and to each target. Each run builds its own tables."""
    torch.manual_seed(seed)
    clear_tables()
    start = clock()
    runner = start_runner(seed)
    set_up = clock() - start
    to_targets = seconds_to_targets(*runner, held_out, black, set_up, learning_rate)
    return [set_up, mean(islice(timed_steps(*runner), 24)), *to_targets]


def simulated_share(hedger, n_steps=140):
    data = hedger.datamodule(batch_size=BATCH)
    simulating = 0.0
    stepping = 0.0
    for number in range(n_steps):
        start = clock()
        batch = data.batch("train", number)
        simulating += clock() - start
        hedger.loss(batch).backward()
        stepping += clock() - start
    return f"{simulating / stepping:.0%}"


def main():
    untrained = make_ours()
    held_out = untrained.datamodule(batch_size=50_000).batch("test", 0)
    black = error_of(untrained.loss, held_out)  # before training, our policy is Black's delta
    for start_runner, _ in RUNNERS.values():
        next(timed_steps(*start_runner(0)))  # so that nobody pays for loading code
    runs = [{name: race(*runner, seed, held_out, black) for name, runner in RUNNERS.items()} for seed in SEEDS]
    rows = [[name, *map(median, zip(*(run[name] for run in runs), strict=True))] for name in RUNNERS]
    rows = [[f"over {LIMIT}" if cell == math.inf else cell for cell in row] for row in rows]
    header = ["Set-up", "A step", *(f"To {target}" for target in TARGETS)]
    print(f"On {hardware()}. Median seconds of {len(SEEDS)} seeds.\n")
    print_table(["Defaults", *header], rows[:3])
    print_table(["Like against like", *header], [rows[0], *rows[3:]])
    robust = make_ours(ranges={"sigma": [0.6, 2.4], "b": [8, 40]})
    print(f"Simulation is {simulated_share(untrained)} of our step, or {simulated_share(robust)} with ranges.")


if __name__ == "__main__":
    main()
