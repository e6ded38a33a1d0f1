"""The sample histories. They are simulated; ``python -m torchfgmc.calibration.history.sample`` remakes them."""

from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from torchfgmc._common.checks import check_choice
from torchfgmc._common.files import atomic_path
from torchfgmc.calendars import Calendar, Profile
from torchfgmc.calibration.history.observations import YEAR
from torchfgmc.market import DayAheadModel, ForwardCurve
from torchfgmc.processes import OUNTS, OUTS, GaussianOU

SAMPLE_FILE = Path(__file__).with_name("simulated_prices.csv")
HOURLY_SAMPLE_FILE = Path(__file__).with_name("simulated_hourly_prices.csv")
HOURLY_ZONE = "Europe/Berlin"
SAMPLE_PROCESS = OUNTS(b=12.0, alpha=0.5, kappa=0.008, sigma=0.9, theta=3.0)


def sample_prices(every: Literal["day", "hour"] = "day") -> pd.Series:
    """Simulated prices, rounded to 0.01. They are not market data.

    Args:
        every: 'day' gives four years of weekdays, like a gas hub's. The log price is log 30, plus a winter peak of
            0.2, plus ``OUNTS(b=12, alpha=0.5, kappa=0.008, sigma=0.9, theta=3)`` less its mean. 'hour' gives a year of
            day-ahead power in Berlin's time, from a ``DayAheadModel`` with a level, wind, sun and evening spikes.

    >>> prices = sample_prices()
    >>> prices.name, len(prices), len(sample_prices("hour"))
    ('Simulated price', 1043, 8760)
    """
    check_choice("every", every, ("day", "hour"))
    if every == "day":
        return pd.read_csv(SAMPLE_FILE, index_col=0, parse_dates=True).iloc[:, 0]
    prices = pd.read_csv(HOURLY_SAMPLE_FILE, index_col=0).iloc[:, 0]
    return prices.set_axis(pd.to_datetime(prices.index, utc=True).tz_convert(HOURLY_ZONE))


def simulate_sample() -> pd.Series:
    dates = pd.bdate_range("2022-01-03", "2025-12-31", name="Date")
    years = ((dates - dates[0]) / YEAR).tolist()
    deviation = (SAMPLE_PROCESS.simulate(years, n_paths=1, seed=0)[0] - SAMPLE_PROCESS.cumulant(1, years)).numpy()
    season = 0.2 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 15) / 365.25)
    return pd.Series(30 * np.exp(season + deviation), dates, name="Simulated price").round(2)


def simulate_hourly_sample() -> pd.Series:
    hours = pd.date_range("2025", "2026", freq="h", tz=HOURLY_ZONE, inclusive="left", name="Start")

    def around(centre: float, width: float, hour: Any = range(24)) -> np.ndarray:
        return np.exp(-(((np.asarray(hour) - centre) / width) ** 2) / 2)

    hour, is_working = hours.hour, hours.day_of_week < 5
    summer = (1 - np.cos(2 * np.pi * (hours.day_of_year.to_numpy() + 10) / 365)) / 2
    demand = np.where(is_working, 1.0, 0.4) * (15 + 25 * around(8, 1.5, hour) + 45 * around(19, 1.8, hour))
    mean = 72 + demand - (10 + 65 * summer) * around(13, 2.8, hour)
    sunshine = Profile.by_month([0.3, 0.5, 0.8, 1.1, 1.3, 1.3, 1.3, 1.2, 1.0, 0.6, 0.4, 0.3])
    factors = [
        (GaussianOU(b=2, sigma=25), 1.0),
        (OUNTS(b=180, alpha=0.5, kappa=0.002, sigma=380, theta=-1500), 1.0),
        (OUNTS(b=300, alpha=0.5, kappa=0.002, sigma=450), Profile.by_hour(around(13, 2.8).tolist()) * sunshine),
        (OUNTS(b=400, alpha=0.5, kappa=0.002, sigma=280), Profile.by_hour(np.linspace(-1, 1, 24).tolist())),
        (OUNTS(b=500, alpha=0.5, kappa=0.004, sigma=300), Profile.by_hour(around(8, 1.5).tolist())),
        (OUTS(400, 0.5, 0.5, 0.005, 1.0, 150, 0), Profile.by_hour(around(19, 1.5).tolist())),
    ]
    processes, loadings = zip(*factors, strict=True)
    model = DayAheadModel(
        processes,
        ForwardCurve(hours, mean.tolist(), "step"),
        form="additive",
        valuation_date="2024-12-31",
        loadings=loadings,
        calendar=Calendar(HOURLY_ZONE),
    )
    return pd.Series(model.simulate(hours, n_paths=1, seed=0)[0].numpy(), hours, name="Simulated price").round(2)


if __name__ == "__main__":
    for path, made in (SAMPLE_FILE, simulate_sample()), (HOURLY_SAMPLE_FILE, simulate_hourly_sample()):
        with atomic_path(path) as scratch:
            made.to_csv(scratch, float_format="%.2f", lineterminator="\n")
