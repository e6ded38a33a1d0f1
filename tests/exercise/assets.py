"""A small asset of each kind with its model, and a check of its terms that is written from the contract alone."""

import numpy as np
import torch

import torchfgmc as fg

TERMS = {"valuation_date": "2027-03-26", "calendar": fg.Calendar("Europe/Berlin"), "rate": 0.05}
HOURS = fg.Schedule.of("2027-03-27 to 2027-03-29")  # the second day has 23
DAYS = fg.Schedule.of("2027-03-27 to 2027-04-06", "day")
HOURS_BY_DAY = [24, 23, 24]
EVENING = fg.Profile.by_hour([0.0] * 17 + [1.0] * 4 + [0.0] * 3)
NOON = fg.Profile.by_hour([0.0] * 10 + [1.0] * 5 + [0.0] * 9)

GAS = fg.SpotModel([fg.GaussianOU(1, 0.7), fg.GaussianOU(190, 3)], 20.0, **TERMS)
POWER = fg.SpotModel(fg.GaussianOU(1000, 1300), 60.0, form="additive", **TERMS)
SHAPES = [fg.GaussianOU(50, 200), fg.GaussianOU(100, 500), fg.GaussianOU(100, 500)]
AUCTION = fg.DayAheadModel(SHAPES, 40.0, form="additive", loadings=[1.0, EVENING, NOON], **TERMS)
BOTH = fg.JointModel({"power": POWER, "gas": GAS}, 0.3)


def within(x, low, high):
    return bool(((x > low - 1e-8) & (x < high + 1e-8)).all())


def check_storage(volumes):
    inventory = 1 + volumes.cumsum(1)
    assert within(volumes, -0.7, 1.5 - 0.4 * (inventory - volumes))
    assert within(inventory, 0, 3) and within(inventory[:, -1], 2, 2)


def check_swing(volumes):
    assert within(volumes, 0.1, 1) and within(volumes.sum(1), 5.2, 6.1)
    assert all(within(month.sum(1), 2.3, 3.4) for month in volumes.split([5, 6], 1))


def check_battery(volumes):
    assert within(volumes, -1 / 0.8, 0.9) and within(0.5 + volumes.cumsum(1), 0, 2)
    for day in volumes.split(HOURS_BY_DAY, 1):
        assert within(day.sum(1), 0, 0) and within(day.relu().sum(1), 0, 2.6)


def check_plant(volumes):
    assert within(volumes[volumes != 0], 4, 10)
    for runs in (volumes > 0).numpy():
        runs = np.append(True, runs)  # it has been on for an hour
        switches = np.flatnonzero(np.diff(runs)) + 1
        lengths = np.diff(switches, prepend=0)
        assert (lengths[::2] >= 3).all() and (lengths[1::2] >= 2).all()


def battery(foresight):
    return fg.Battery(HOURS, 1, 2, 0.9, 0.8, 1.3, 0.5, wear_cost=1.0, foresight=foresight)


def swing(**terms):
    limits = {"min_daily": 0.1, "min_total": 5.2, "max_total": 6.1, "min_monthly": 2.3, "max_monthly": 3.4}
    return fg.Swing(times=DAYS, **{"strike": 20.0} | limits | terms)


STORAGE = fg.Storage(DAYS, 3, {0: 1.5, 3: 0.3}, 0.7, 0.1, 0.2, 1, 2, "spot", inventory_cost=0.01)
PLANT = fg.PowerPlant(HOURS, 2.5, 4, 10, 3, 2, 50.0, 2.0, start_state="on", hours_in_state=1)
ASSETS = {
    "storage": (GAS, STORAGE, check_storage),
    "monthly swing": (GAS, swing(), check_swing),
    "indexed swing": (GAS, swing(strike=0.0, strike_index=fg.MonthlyIndex(known=20.0)), check_swing),
    "battery": (POWER, battery("none"), check_battery),
    "battery with foresight": (AUCTION, battery("day"), check_battery),
    "battery that bids": (AUCTION, battery("bid"), check_battery),
    "plant": (BOTH, PLANT, check_plant),
}


def scrambled(module, size=1.0):
    generator = torch.Generator().manual_seed(0)
    for weight in module.parameters():
        weight.data = size * torch.randn(weight.shape, generator=generator)
    return module.requires_grad_(False)
