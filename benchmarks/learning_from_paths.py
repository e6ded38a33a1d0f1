"""Do simulated prices teach something real? python benchmarks/learning_from_paths.py PRICES

A forecaster and a bidding policy are trained on a fit to two years of German prices, on those years, and on both, and
are scored on the next year. Every setting was chosen by the scores of 2024. It takes about six minutes on one core.
"""

import logging
import sys
import time
import warnings
from typing import NamedTuple

import lightning
import numpy as np
import pandas as pd
import real_prices
import torch
from timing import print_table
from torch import nn

import torchfgmc as fg

CALENDAR = fg.Calendar("Europe/Berlin", holidays="DE")
WINDOWS = {"context": "28D", "horizon": "1D", "align": "day", "batch_size": 128}
BATTERY = {"power": 1, "energy": 2, "charge_efficiency": 0.97, "discharge_efficiency": 0.98, "cycles_per_day": 1}
SEEDS = range(5)
RIVAL = "Ridge, refitted each month"


class Training(NamedTuple):
    real_share: float
    steps: int
    weight_decay: float
    dropout: float
    policy_steps: int


TRAININGS = {
    "simulated": Training(0.0, 1500, 1.0, 0.2, 300),
    "real": Training(1.0, 800, 5.0, 0.5, 100),
    "both": Training(0.5, 1500, 1.0, 0.2, 300),
}


class Scaled:
    """Windows in units of their last fortnight's daily spread about its level, with the spikes squeezed."""

    def __init__(self, batch):
        days = batch.context.unflatten(1, (-1, 24))
        self.centre = days[:, -14:].mean((1, 2))[:, None]
        self.scale = days[:, -14:].std(2).mean(1, keepdim=True) + 1e-3
        self.days = self.squeezed(batch.context).unflatten(1, (-1, 24))

    def squeezed(self, prices):
        return torch.asinh((prices - self.centre) / self.scale)

    def prices(self, squeezed):
        return self.centre + self.scale * torch.sinh(squeezed)


class Forecaster(lightning.LightningModule):
    """The sum of a small perceptron, a linear map, a blend of earlier days, and a line in the eve's last hours.

    It is told which windows are real, since only real prices run on through midnight.
    """

    def __init__(self, plan, n_inputs=167, width=128):
        super().__init__()
        self.plan = plan
        self.line = nn.Linear(n_inputs, 24)
        nn.init.zeros_(self.line.weight)
        layers = nn.Linear(n_inputs, width), nn.SiLU(), nn.Dropout(plan.dropout), nn.Linear(width, width), nn.SiLU()
        self.perceptron = nn.Sequential(*layers, nn.Linear(width, 24))
        self.blend = nn.Parameter(torch.zeros(2, 6))
        self.from_the_eve = nn.Linear(6, 24)
        nn.init.zeros_(self.from_the_eve.weight)

    def forward(self, batch, scaled):
        days = scaled.days
        shapes = [days[:, -1], days[:, -2], days[:, -7], days[:, -7:].mean(1), days.mean(1), days[:, ::7].mean(1)]
        levels = [days[:, -7:].mean(2), days[:, -1].amax(1, True), days[:, -1].amin(1, True), -scaled.squeezed(0)]
        noons = batch.calendar[:, 12::24]
        calendar = [noons[:, -1, 2:10], noons[:, -2, 6:9], noons[:, -8, 8:9]]  # the day, its eve, and a week before
        is_real = batch.is_real[:, None]
        inputs = torch.cat([*shapes, *levels, *calendar, is_real], 1)
        blend = (torch.stack(shapes, 1) * (self.blend[0] + is_real * self.blend[1])[..., None]).sum(1)
        eve = days[:, -1, -3:]
        carried = is_real * self.from_the_eve(torch.cat([eve, eve - days[:, -7:, -3:].mean(1)], 1))
        return self.perceptron(inputs) + self.line(inputs) + 5 * (blend + carried)  # 5 shields them from the decay

    def training_step(self, batch):
        scaled = Scaled(batch)
        return (self(batch, scaled) - scaled.squeezed(batch.target)).abs().mean()

    def configure_optimizers(self):
        optimiser = torch.optim.AdamW(self.parameters(), weight_decay=self.plan.weight_decay, fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, self.plan.steps, pct_start=0.1)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]

    @torch.no_grad()
    def forecast(self, batch):
        if not self.plan.real_share:
            batch = batch._replace(is_real=torch.zeros_like(batch.is_real))  # it has seen no other value
        scaled = Scaled(batch)
        return scaled.prices(self.eval()(batch, scaled))


def ridge(past, ahead):
    """Forecasts of the windows ``ahead``, by a regression on the ``past`` ones."""

    def inputs(batch):
        scaled = Scaled(batch)
        days = batch.context.unflatten(1, (-1, 24))
        shapes = days[:, -1], days[:, -7], days[:, -7:].mean(1), days.mean(1)
        weekday = nn.functional.one_hot(batch.start // 86400 % 7, 7)
        return torch.cat([*map(scaled.squeezed, shapes), 3 * weekday], 1).double()

    x = inputs(past)
    y = Scaled(past).squeezed(past.target).double()
    slopes = torch.linalg.solve(x.T @ x + 10 * torch.eye(x.shape[1]), x.T @ y)
    return Scaled(ahead).prices(inputs(ahead) @ slopes)


def planned_on(forecast):
    """What the battery's store gains in each hour of each day."""
    hours = pd.date_range("2000-01-01", periods=24, freq="h")
    return fg.dispatch(fg.Battery(hours, **BATTERY), forecast.double()).volume


def daily_cash(gains, prices):
    bought = torch.where(gains > 0, gains / BATTERY["charge_efficiency"], gains * BATTERY["discharge_efficiency"])
    return -(bought * prices).sum(1).numpy()


def trained(module, data, steps):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    lightning.Trainer(max_steps=steps, limit_val_batches=0, accelerator="cpu", **quiet).fit(module, data)
    return module


def error_of_mean(daily):
    """Whole weeks count as independent."""
    weeks = daily[: len(daily) // 7 * 7].reshape(-1, 7).mean(1)
    return weeks.std(ddof=1) / np.sqrt(len(weeks))


def cells(scores, rival, digits):
    """From ``[seeds, days]``: the mean with its deviation over seeds, and its lead with a standard error over weeks."""
    by_seed = np.mean(scores, 1)
    spread = f" ({by_seed.std(ddof=1):.{digits}f})" if len(by_seed) > 1 else ""
    lead = np.mean(scores, 0) - rival
    against = f"{lead.mean():+.{digits}f} ± {error_of_mean(lead):.{digits}f}" if lead.any() else ""
    return [f"{by_seed.mean():.{digits}f}{spread}", against]


def study(power, year):
    history = power[str(year - 2) : str(year - 1)]
    model = fg.calibrate(history, "auto", form="stack", calendar=CALENDAR).model
    reader = fg.WindowDataModule(history=history, calendar=CALENDAR, split=(1, 0, 0), **WINDOWS)

    def windows_of(first, last):
        return reader.windows(power[f"{first.start_time - pd.Timedelta(days=28):%F}" : f"{last.end_time:%F}"])

    months = pd.period_range(f"{year}-01", periods=12, freq="M")
    test = windows_of(months[0], months[-1])
    days = test.context.unflatten(1, (-1, 24))
    refitted = [ridge(windows_of(month - 24, month - 1), windows_of(month, month)) for month in months]
    forecasts = {
        "Yesterday's prices": [days[:, -1]],
        "The mean of 28 days": [days.mean(1)],
        "Ridge, fitted once": [ridge(reader.windows(history), test)],
        RIVAL: [torch.cat(refitted)],
    }
    bids = {}
    battery = fg.Battery(pd.date_range(f"{year}-01-02", periods=24, freq="h"), **BATTERY, foresight="bid")
    for name, plan in TRAININGS.items():
        for seed in SEEDS:
            torch.manual_seed(seed)
            terms = {"real_share": plan.real_share, "split": (1, 0, 0), "seed": seed}
            data = fg.WindowDataModule(model, history, **WINDOWS, **terms)
            forecaster = trained(Forecaster(plan), data, plan.steps)
            forecasts.setdefault(f"Forecaster, {name}", []).append(forecaster.forecast(test))
            policy = trained(fg.ExercisePolicy(model, battery, learning_rate=5e-3), data, plan.policy_steps)
            bids.setdefault(f"Policy, {name}", []).append(policy.bid(days, test.start // 86400))

    hindsight = daily_cash(planned_on(test.target), test.target).mean()
    errors = {name: [(one - test.target).abs().numpy() for one in found] for name, found in forecasts.items()}
    plans = {name: [planned_on(one) for one in found] for name, found in forecasts.items()} | bids
    shares = {name: [daily_cash(one, test.target) / hindsight for one in found] for name, found in plans.items()}
    rows = []
    for name in plans:
        of_errors = [""] * 3
        if name in errors:
            night = f"{np.array(errors[name])[..., :4].mean():.1f}"
            of_errors = [*cells(np.mean(errors[name], 2), errors[RIVAL][0].mean(1), 2), night]
        rows.append([name, *of_errors, *cells(shares[name], shares[RIVAL][0], 3)])
    header = [str(year), "Error, EUR/MWh", "Less ridge's", "Error before 04:00", "Share of hindsight", "Less ridge's"]
    print_table(header, rows)
    return model, history


def milliseconds(work, count=300):
    work(0)
    start = time.process_time()
    for number in range(1, count + 1):
        work(number)
    return 1e3 * (time.process_time() - start) / count


def costs(model, history):
    forecaster = Forecaster(TRAININGS["both"])
    (optimiser,), _ = forecaster.configure_optimizers()
    row = [f"{WINDOWS['batch_size']} windows"]
    for plan in TRAININGS.values():
        data = fg.WindowDataModule(model, history, **WINDOWS, real_share=plan.real_share, split=(1, 0, 0))
        row.append(f"{milliseconds(lambda number, data=data: data.batch('train', number)):.1f}")
    batch = data.batch("train", 0)

    def step(_):
        optimiser.zero_grad()
        forecaster.training_step(batch).backward()
        optimiser.step()

    header = ["CPU milliseconds", *(f"A batch, {name}" for name in TRAININGS), "The forecaster's step"]
    print_table(header, [[*row, f"{milliseconds(step):.1f}"]])


if __name__ == "__main__":
    torch.set_num_threads(1)
    logging.disable(logging.INFO)
    warnings.filterwarnings("ignore", module="lightning")
    prices = real_prices.germany(sys.argv[1]).power
    study(prices, 2024)
    costs(*study(prices, 2025))
