"""The time and memory of ten years of a solar PPA on 1,000 paths: python benchmarks/ppa_ten_years.py."""

import resource
import time

from timing import print_table

import torchfgmc as fg

table = fg.sample_prices("table")[["power", "solar"]]
installed = float(table.solar.max())
capacity = {"2025-01-01": installed, "2029-01-01": 1.2 * installed}
fit = fg.calibrate(table, "auto", volumes={"solar": capacity}, horizon=10.1)
model = fit.model.mark("2025-12-31", {"power": {f"Cal-{year}": 85 - 2 * (year - 26) for year in range(26, 36)}})
hours = fg.Schedule(start="2026-01-01", end="2035-12-31 23:00", every="hour")
ppa = fg.PPA(hours, "solar", 45, share=0.001, negative_prices="curtailed")

start = time.perf_counter()
result = fg.price(ppa, model, fg.MonteCarlo(1000, seed=0))
result.hedge()
seconds = time.perf_counter() - start
gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print_table(["Hours", "Paths", "Seconds", "Peak GB, with the fit"], [["87,648", "1,000", seconds, gigabytes]])
