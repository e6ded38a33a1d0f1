"""Fit power and gas, join them, mark them on two trade dates, and explain the change in a book's value.

The histories are simulated, and the quotes are made up. `torchfgmc config explain` prints the same as a config.
"""

import torchfgmc as fg

power = fg.calibrate(fg.sample_prices("hour"), "auto", form="stack").model
gas = fg.calibrate(fg.sample_prices("day")).model
market = fg.JointModel({"power": power, "gas": gas}, correlation=0.6)

monday = market.mark(
    "2026-01-26",
    {"power": {"BOM": 97.0, "Feb-26": 90.0}, "gas": {"BOM": 36.0, "Feb-26": 35.0}},
    peak={"power": {"Feb-26": 104.0}},
    rate=0.03,
)
tuesday = monday.mark(
    "2026-01-27",
    {"power": {"BOM": 99.0, "Feb-26": 91.5}, "gas": {"BOM": 36.2, "Feb-26": 35.4}},
    peak={"power": {"Feb-26": 107.0}},
    rate=0.031,
)

two_weeks = fg.Schedule(start="2026-01-26 00:00", end="2026-02-08 23:00", every="hour")
battery = fg.Battery(two_weeks, power=10, energy=20, charge_efficiency=0.9, commodity="power")
plant = fg.PowerPlant(
    fg.Schedule.of("Wk06-2026"),
    heat_rate=2,
    min_output=20,
    max_output=50,
    start_cost=2000,
    carbon_price=75,
    carbon_intensity=0.2,
)
sold_peak = fg.Swap(102.0, fg.Schedule.of("Feb-26", load="peak"), volume=-10, commodity="power")  # 10 MW

engine = fg.LeastSquaresMonteCarlo(2000, seed=0, n_fit_paths=2000)  # for the plant; the others have their own
result = fg.explain([battery, plant, sold_peak], monday, tuesday, engine)
print(result.values.round(), result.table.dropna(axis=1, how="all").round(2), sep="\n\n")
