"""A swing under the Kluge model, by dynamic programming and by QuantLib's finite differences (pip install QuantLib)."""

import argparse
import math
import time

import QuantLib as ql

import torchfgmc as fg

REFERENCE = 37.840
PRICE, RIGHTS, DAYS = 30.0, 4, range(30, 361, 30)
SPEED, SIGMA = 4.0, 1.0
JUMPS_A_YEAR, JUMP_RATE, JUMP_DECAY = 4.0, 5.0, 5.0
GRIDS = [(25, 50, 25), (240, 200, 100), (480, 300, 200)]  # times, diffusion nodes, jump nodes


def ours(tolerance):
    drift = JUMPS_A_YEAR / JUMP_RATE
    spikes = fg.OUTS(JUMP_DECAY, -1, -1, JUMP_RATE, JUMP_RATE, JUMPS_A_YEAR * JUMP_RATE, 0, drift)
    model = fg.SpotModel([fg.GaussianOU(SPEED, SIGMA), spikes], PRICE)
    swing = fg.Swing(PRICE, [day / 365 for day in DAYS], max_rights=RIGHTS)
    return fg.price(swing, model, fg.DynamicProgramming(tolerance)).value.item()


def log_level(t):
    """The shift of the log price that makes the mean spot the forward."""
    diffusion = SIGMA**2 * -math.expm1(-2 * SPEED * t) / (4 * SPEED)
    jumps = JUMPS_A_YEAR / JUMP_DECAY * math.log((JUMP_RATE - math.exp(-JUMP_DECAY * t)) / (JUMP_RATE - 1))
    return math.log(PRICE) - diffusion - jumps


def quantlib(grid):
    today = ql.Date(1, 1, 2027)
    ql.Settings.instance().evaluationDate = today
    diffusion = ql.ExtendedOrnsteinUhlenbeckProcess(SPEED, SIGMA, 0.0, lambda _: 0.0)
    process = ql.ExtOUWithJumpsProcess(diffusion, 0.0, JUMP_DECAY, JUMPS_A_YEAR, JUMP_RATE)
    shape = [(day / 365, log_level(day / 365)) for day in DAYS]
    exercise = ql.SwingExercise([today + day for day in DAYS])
    swing = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Call, PRICE), exercise, 0, RIGHTS)
    rates = ql.FlatForward(today, 0.0, ql.Actual365Fixed())
    swing.setPricingEngine(ql.FdSimpleExtOUJumpSwingEngine(process, rates, *grid, shape))
    return swing.NPV()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only QuantLib's coarsest grid")
    grids = GRIDS[:1] if parser.parse_args().quick else GRIDS
    runs = [(f"torchfgmc, tolerance {tolerance:g}", ours, tolerance) for tolerance in (5e-4, 2e-5)]
    runs += [(f"QuantLib {ql.__version__}, grid {'/'.join(map(str, grid))}", quantlib, grid) for grid in grids]
    print(f"| Engine | Value | Off {REFERENCE:.3f} by | Seconds |\n| --- | --- | --- | --- |")
    for name, engine, setting in runs:
        start = time.perf_counter()
        value = engine(setting)
        print(f"| {name} | {value:.4f} | {value / REFERENCE - 1:.3%} | {time.perf_counter() - start:.2f} |")


if __name__ == "__main__":
    main()
