"""A fit to hourly prices, and 1,000 years of hours from it.

python benchmarks/day_ahead.py [FILE TIMEZONE FIRST_YEAR LAST_YEAR]
"""

import sys
import time

import pandas as pd
import torch
from timing import hardware, print_table, seconds

import torchfgmc as fg

prices = fg.sample_prices("hour")
if sys.argv[1:]:
    path, zone, first, last = sys.argv[1:]
    prices = fg.read_prices(path, timezone=zone)[first:last]
start = time.perf_counter()
fit = fg.calibrate(prices, "auto")
fitting = time.perf_counter() - start
hours = pd.date_range(prices.index[-1], periods=8761, freq="h")[1:]
paths, normals = (
    seconds(lambda: fit.model.simulate(hours, 1000, seed=0)),
    seconds(lambda: torch.randn(1000, 8760, dtype=torch.float64)),
)
print(hardware(), end="\n\n")
print_table(["fit, s", "1,000 years of hours, s", "over as many normal draws"], [[fitting, paths, paths / normals]])
print(fit)
