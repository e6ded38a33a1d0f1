"""Trained exercise policies beside the engines, on paths that training never saw."""

import logging

import lightning
import torch
from timing import print_table

import torchfgmc as fg

TERMS = {"valuation_date": "2027-01-03", "calendar": fg.Calendar("Europe/Berlin")}
MONTH = fg.Schedule(end=30 / 365, every="day")
HOURS = fg.Schedule.of("2027-01-04 to 2027-01-05")
WEEK = fg.Schedule.of("2027-01-04 to 2027-01-10")
EVENING = fg.Profile.by_hour([0.0] * 17 + [1.0] * 4 + [0.0] * 3)
NOON = fg.Profile.by_hour([0.0] * 10 + [1.0] * 5 + [0.0] * 9)

SPIKY = fg.SpotModel([fg.GaussianOU(1.0, 0.7), fg.OUNTS(b=190, alpha=0.5, kappa=0.02, sigma=1.5)], 4.0)
GAS = fg.SpotModel(fg.OUNTS(b=20, alpha=0.5, kappa=0.02, sigma=1.2, theta=0.5), 20.0, **TERMS)
POWER = fg.SpotModel(fg.GaussianOU(1000, 1300), 60.0, form="additive", **TERMS)
SHAPES = [fg.GaussianOU(50, 200), fg.GaussianOU(100, 500), fg.OUNTS(b=100, alpha=0.5, kappa=0.002, sigma=500)]
AUCTION = fg.DayAheadModel(SHAPES, 60.0, form="additive", loadings=[1.0, NOON, EVENING], **TERMS)
BOTH = fg.JointModel({"power": POWER, "gas": GAS}, 0.3)

STORAGE = fg.Storage(MONTH, capacity=5, injection_rate=1, withdrawal_rate=1, end_inventory=0)
SWING = fg.Swing(20.0, fg.Schedule.of("2027-01-04 to 2027-02-28", "day"), 15, 25, min_monthly=5, max_monthly=15)
PLANT = fg.PowerPlant(HOURS, 3, 4, 10, min_up=4, min_down=3, start_cost=200)


def battery(times, foresight):
    return fg.Battery(times, 1, 2, 0.95, 0.95, cycles_per_day=1, foresight=foresight)


def by_lattice(model, asset):
    return "dynamic programming", fg.price(asset, model, fg.DynamicProgramming())


def by_regression(model, asset):
    return "least squares", fg.price(asset, model, fg.LeastSquaresMonteCarlo(20_000, seed=0))


def on_the_spot(model, asset):
    paths = model.simulate(asset.times, 100_000, seed=0)
    return "least squares on the spot's paths", fg.LeastSquaresMonteCarlo(seed=0).price_paths(asset, paths)


def by_auction(model, asset):
    return "the auction's engine", fg.price(asset, model, fg.DayAheadMonteCarlo(20_000, seed=0))


CASES = {
    "Storage, two factors, sees the spot": (SPIKY, STORAGE, {}, on_the_spot),
    "The same, sees a forward too": (SPIKY, STORAGE, {"instruments": [fg.Forward(0.25)]}, by_lattice),
    "The same, `sees_factors=True`": (SPIKY, STORAGE, {"sees_factors": True}, by_lattice),
    "Swing with monthly limits": (GAS, SWING, {}, by_lattice),
    "Plant on power and gas": (BOTH, PLANT, {}, by_regression),
    "Battery without foresight, one cycle a day": (POWER, battery(HOURS, "none"), {}, by_lattice),
    "Battery that bids": (AUCTION, battery(WEEK, "bid"), {}, by_auction),
    "Battery with foresight, untrained": (AUCTION, battery(WEEK, "day"), {}, by_auction),
}


def row(name):
    model, asset, options, rival = CASES[name]
    torch.manual_seed(0)
    policy = fg.ExercisePolicy(model, asset, **options)
    in_auction = rival is by_auction
    if "untrained" not in name:
        quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"], False)
        trainer = lightning.Trainer(max_steps=400, limit_val_batches=0, accelerator="cpu", **quiet)
        trainer.fit(policy, policy.datamodule(batch_size=64 if in_auction else 256))
    data = policy.datamodule(batch_size=4000, test_steps=5 if in_auction else 25)
    with torch.no_grad():
        cash = torch.cat([policy.cash(batch) for batch in data.test_dataloader()])
    rival_name, result = rival(model, asset)
    error = result.stderr if result.error is None else result.error
    ours = f"{cash.mean():,.2f} ± {cash.std() / len(cash) ** 0.5:.2f}"
    return [name, ours, f"{result.value:,.2f} ± {error:.2f}", rival_name]


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print_table(["Asset", "Policy", "Rival", "By"], map(row, CASES))
