"""Power forecasts on quarters that the fits never saw: outlook.py TIMEZONE PRICES OUTPUT SETTLEMENTS [FIGURE].

PRICES and OUTPUT are CSV files by UTC hour, the second with the columns wind and solar.
SETTLEMENTS has quarter futures.
"""

import sys
import warnings

import pandas as pd

import torchfgmc as fg

zone, prices, output, settlements, *figure = sys.argv[1:]
table = pd.read_csv(output, index_col=0, parse_dates=True)[["wind", "solar"]]
table.insert(0, "power", pd.read_csv(prices, index_col=0, parse_dates=True).iloc[:, 0])
table = table.tz_convert(zone)
quotes = fg.read_settlements(settlements)
battery = fg.Battery(fg.Schedule.of("Q1-27"), 1, 2, 0.97, 0.98, cycles_per_day=1, commodity="power")
terms = {"contracts": [battery], "start": "2021-01-01", "n_paths": 400}
quoted = {"quotes": quotes, "start": "2021-07-01", "end": "2024-07-01"}


def fit_of(form):
    return lambda past: fg.calibrate(past, "auto", form=form, horizon=1.05, progress=False)


def fit_table(past):
    return fg.calibrate(past, "auto", volumes=["wind", "solar"], horizon=1.05)


warnings.simplefilter("ignore")
together = fg.walk_forward(table, fit_table, volumes=["wind", "solar"], **terms)
print("The stack, with wind and solar", together, sep="\n", flush=True)
for path in figure:
    together.plot(path)
terms["contracts"] = [fg.Battery(fg.Schedule.of("Q1-27"), 1, 2, 0.97, 0.98, cycles_per_day=1)]
for form, options in ("additive", {}), ("stack", quoted), ("additive", quoted):
    print(form, "under quotes" * bool(options))
    print(fg.walk_forward(table["power"], fit_of(form), **terms | options), flush=True)
