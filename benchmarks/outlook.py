"""Power forecasts on quarters that the fits never saw: python benchmarks/outlook.py PRICES [FIGURE]."""

import sys
import warnings

import real_prices
from timing import print_table

import torchfgmc as fg

VOLUMES = ["wind", "solar"]
HEADER = ["CRPS: stack", "Last year", "Additive fit", "Covered: stack", "Additive fit"]


def walk(history, options, commodity=None, **terms):
    def fit(past):
        return fg.calibrate(past, "auto", horizon=1.05, progress=False, **options)

    battery = fg.Battery(fg.Schedule.of("Q1-27"), 1, 2, 0.97, 0.98, cycles_per_day=1, commodity=commodity)
    return fg.walk_forward(history, fit, contracts=[battery], n_paths=400, **terms)


def by_fact(result, forecaster):
    """A price's facts lose its name, which a table and a Series give differently."""
    scores = result.scores.xs(forecaster, level="forecaster")
    return {f"{series} {fact}" if series in VOLUMES else fact: row for (series, fact), row in scores.iterrows()}


def crps(row):
    if row is None:
        return ""
    digits = ",.0f" if row["crps"] > 100 else ".3f"
    return f"{row['crps']:{digits}} ± {row['crps_stderr']:{digits}}"


def covered(row):
    return "" if row is None else f"{row['coverage']:.0%} ± {100 * row['coverage_stderr']:.0f}"


def report(title, stack, additive):
    rival = by_fact(stack, "last year")
    other = by_fact(additive, "model")
    rows = []
    for fact, own in by_fact(stack, "model").items():
        errors = map(crps, (own, rival[fact], other.get(fact)))
        rows.append([f"`{fact}`", *errors, covered(own), covered(other.get(fact))])
    print_table([f"{title}, {own['n']:.0f} forecasts", *HEADER], rows)


if __name__ == "__main__":
    folder, *figure = sys.argv[1:]
    warnings.simplefilter("ignore")
    table = real_prices.germany(folder)[["power", *VOLUMES]]
    together = walk(table, {"volumes": VOLUMES}, "power", volumes=VOLUMES, start="2021-01-01")
    report("Without quotes", together, walk(table["power"], {"form": "additive"}, start="2021-01-01"))
    for path in figure:
        together.plot(path)
    quoted = {"quotes": real_prices.eex_quarters(folder), "start": "2021-07-01", "end": "2024-07-01"}
    report("Under quotes", *(walk(table["power"], {"form": form}, **quoted) for form in ("stack", "additive")))
