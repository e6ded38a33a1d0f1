"""A small model of each kind. Every check in this folder runs on each, so a new kind needs one line in ``KINDS``."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torchfgmc as fg

TODAY = "2027-01-28"
BERLIN = fg.Calendar("Europe/Berlin")
TERMS = {"rate": 0.05, "valuation_date": TODAY, "calendar": BERLIN}
CHAIN = {"transitions": [[0.8, 0.2], [0.3, 0.7]], "probabilities": [0.4, 0.6]}
WINTER = fg.Profile.by_month([1.5, 0.7, 1, 1, 1, 1, 1, 1, 1, 1, 1, 2])
EVENING = fg.Profile.by_hour([0.3] * 17 + [1.0] * 4 + [0.3] * 3)
CURVE = ([0.0, 0.02, 1.0], [30.0, 33.0, 31.0])

SLOW = fg.GaussianOU(2, 0.6)
FAST = fg.GaussianOU(40, 1.0)
HEAVY = fg.OUNTS(b=10, alpha=0.5, kappa=0.002, sigma=0.9, theta=0.5)
SLOW_IN_EUROS = fg.GaussianOU(2, 20)
HEAVY_IN_EUROS = fg.OUNTS(b=30, alpha=0.5, kappa=0.002, sigma=40, theta=20)


def spot(factors, **terms):
    return fg.SpotModel(factors, CURVE, **TERMS | terms)


def regimes(factors, **terms):
    return fg.RegimeModel(factors, CURVE, levels=[[0.5, 3.0], [0.4, 2.0]][: len(factors)], **TERMS | CHAIN | terms)


def day_ahead():
    return fg.DayAheadModel([SLOW_IN_EUROS, HEAVY_IN_EUROS], CURVE, form="additive", loadings=[1.0, EVENING], **TERMS)


def auction_regimes():
    return regimes([SLOW_IN_EUROS, HEAVY_IN_EUROS], form="additive", loadings=[1.0, EVENING])


def stack():
    terms = fg.Stack([-1.0, -0.02, 0.0, 0.5, 1.0, 1.2, 1.5, 2.5, 8.0], level_factors=[0])
    return fg.DayAheadModel([SLOW, fg.GaussianOU(40, 4.0)], CURVE, stack=terms, loadings=[1.0, EVENING], **TERMS)


def mixed():
    return fg.MultiCommodityModel(
        [SLOW_IN_EUROS, HEAVY],
        {"power": 80.0, "gas": CURVE},
        {"power": [EVENING, 0.0], "gas": [0.0, 1.0]},
        form={"power": "additive"},
        clock={"power": "day"},
        unit={"power": "EUR/MWh", "gas": "EUR/MWh"},
        **TERMS,
    )


def marked():
    quotes = {"power": {"BOM": 80.0, "Feb-27": 85.0}, "gas": {"BOM": 30.0, "Feb-27": 28.0}}
    earlier = TERMS | {"valuation_date": "2027-01-20"}
    power = fg.DayAheadModel(SLOW_IN_EUROS, 70.0, form="additive", loadings=EVENING, **earlier)
    return fg.JointModel({"power": power, "gas": fg.SpotModel(SLOW, 25.0, **earlier)}, 0.5).mark(TODAY, quotes)


class Kind(NamedTuple):
    """``refusals`` has, for each engine that does not take the model's last series, what its message must name."""

    make: Callable
    refusals: dict = {}  # noqa: RUF012


NO_LATTICE = {"lattice": "regimes"}
ONLY_SAMPLED = {"lattice": "stack form", "fourier": "stack form"}

KINDS = {
    "log": Kind(lambda: spot(HEAVY)),
    "additive": Kind(lambda: spot(HEAVY_IN_EUROS, form="additive")),
    "seasonal": Kind(lambda: spot(fg.SeasonalOU(FAST, WINTER), loadings=WINTER)),
    "correlated": Kind(lambda: spot([SLOW, FAST], correlation=-0.5), {"lattice": "correlat"}),
    "regimes": Kind(lambda: regimes([HEAVY]), NO_LATTICE),
    "correlated regimes": Kind(lambda: regimes([SLOW, FAST], correlation=0.6), NO_LATTICE),
    "auction regimes": Kind(auction_regimes, NO_LATTICE),
    "day-ahead": Kind(day_ahead),
    "mixed forms and clocks": Kind(mixed),
    "joint heavy tails": Kind(lambda: fg.JointModel({"gas": spot(HEAVY), "power": day_ahead()}, 0.6)),
    "joint regimes": Kind(lambda: fg.JointModel({"power": day_ahead(), "gas": regimes([HEAVY])}, 0.6), NO_LATTICE),
    "marked": Kind(marked),
    "stack": Kind(stack, ONLY_SAMPLED),
}

# The days cross the end of a month. The times have an hour, since a plain date means its day's base price.
DATES = ["2027-01-29", "2027-01-31", "2027-02-01", "2027-02-03"]
TIMES = [f"{date} {hour}:00" for date, hour in zip(DATES, ["18", "00", "18", "18"], strict=True)]


@cache
def model_of(kind):
    return KINDS[kind].make()


def names_of(model):
    return list(model.commodities) or [None]


def by_series(spot):
    """``[paths, times, series]``, also for one with no name."""
    return spot.reshape(*spot.shape[:2], -1)


def curve_of(model, name, times):
    curve = model.curves[names_of(model).index(name)]
    return curve.at(model.timeline.grid(times))


def reference(contract, model):
    """A price with no sampling error, or else with a small one."""
    exact = fg.Fourier(1e-6)
    return fg.price(contract, model, fg.MonteCarlo(2**15, 9, sobol=True) if exact.obstacle(contract, model) else exact)


def volatility_of(model):
    """The name of the last factor's sigma."""
    return [name for name in model.named_parameters() if name.endswith("sigma")][-1]
