"""Steps a second of AssetEnv with 1,024 environments, with the simulation of each episode counted."""

import time

import numpy as np
from policies import AUCTION, BOTH, GAS, PLANT, SPIKY, STORAGE, SWING, WEEK, battery
from timing import print_table

import torchfgmc as fg

N_ENVS = 1024
N_STEPS = 2000
CASES = {
    "Storage, two factors": (STORAGE, SPIKY),
    "Swing with monthly limits": (SWING, GAS),
    "Battery that bids": (battery(WEEK, "bid"), AUCTION),
    "Plant on power and gas": (PLANT, BOTH),
}


def row(name):
    env = fg.AssetEnv(*CASES[name], N_ENVS)
    actions = np.random.default_rng(0).uniform(-1, 1, (N_STEPS, N_ENVS, 1)).astype(np.float32)
    env.reset(seed=0)
    start = time.process_time()
    for action in actions:
        env.step(action)
    return [name, N_ENVS * N_STEPS / (time.process_time() - start) / 1e6]


if __name__ == "__main__":
    print_table(["Asset", "Million steps a CPU second"], map(row, CASES))
