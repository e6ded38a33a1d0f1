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
TABLE_FILE = Path(__file__).with_name("simulated_table.csv")
SAMPLE_FILES = {"sample": SAMPLE_FILE, "sample-hourly": HOURLY_SAMPLE_FILE, "sample-table": TABLE_FILE}
HOURLY_ZONE = "Europe/Berlin"
SAMPLE_PROCESS = OUNTS(b=12.0, alpha=0.5, kappa=0.008, sigma=0.9, theta=3.0)


def sample_prices(every: Literal["day", "hour", "table"] = "day") -> Any:
    """Simulated prices, rounded to 0.01. They are not market data.

    Args:
        every: 'day' gives four years of weekdays, like a gas hub's. The log price is log 30, plus a winter peak of
            0.2, plus ``OUNTS(b=12, alpha=0.5, kappa=0.008, sigma=0.9, theta=3)`` less its mean. 'hour' gives a year of
            day-ahead power in Berlin's time, from a ``DayAheadModel`` with a level, wind, sun and evening spikes.
            'table' gives a DataFrame with a year of hourly ``power``, ``wind`` and ``solar`` output in MW, and ``gas``
            on weekdays. There the power price is what gas plants ask for the load that wind and sun leave.

    >>> prices = sample_prices()
    >>> prices.name, len(prices), len(sample_prices("hour"))
    ('Simulated price', 1043, 8760)
    """
    check_choice("every", every, ("day", "hour", "table"))
    if every == "day":
        return pd.read_csv(SAMPLE_FILE, index_col=0, parse_dates=True).iloc[:, 0]
    table = pd.read_csv(TABLE_FILE if every == "table" else HOURLY_SAMPLE_FILE, index_col=0).astype(float)
    table.index = pd.to_datetime(table.index, utc=True).tz_convert(HOURLY_ZONE)
    return table if every == "table" else table.iloc[:, 0]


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


def simulate_table() -> pd.DataFrame:
    """From a merit order, and so from none of the models that are fitted to it."""
    hours = pd.date_range("2025", "2026", freq="h", tz=HOURLY_ZONE, inclusive="left", name="Start")
    years = ((hours - hours[0]) / YEAR).to_numpy()
    hour = hours.hour.to_numpy()
    winter = np.cos(2 * np.pi * (years + 10 / 365))

    def weather(days: float, stream: int) -> np.ndarray:
        """With a variance of 1, and a memory of that many days."""
        return GaussianOU(365 / days, (730 / days) ** 0.5).simulate(years, 1, seed=0, stream=stream)[0].numpy()

    breeze = pd.Series(weather(2.0, 1)).ewm(span=8).mean().to_numpy()
    wind = 6000 / (1 + np.exp(1.2 - 0.4 * winter - 1.1 * breeze))
    solar_hour = hours.tz_convert("UTC").hour.to_numpy() + 1.2
    height = (0.48 * np.cos(np.pi * (solar_hour - 12) / 12) + 0.06 - 0.28 * winter).clip(min=0) / 0.82
    solar = 6000 * height / (1 + np.exp(-0.8 + 0.5 * winter - weather(1.5, 2) + 0.3 * breeze))
    daytime = 1 / (1 + np.exp(6.5 - hour)) / (1 + np.exp(hour - 21.5))
    load = 4300 + 350 * winter + np.where(hours.day_of_week < 5, 1700, 800) * daytime + 120 * weather(3.0, 3)
    daily = 35 * np.exp(0.3 * weather(200.0, 4) + 0.02 * weather(2.0, 5))
    gas = pd.Series(daily, hours).where((hour == 0) & (hours.day_of_week < 5))
    left = load - wind - solar + 150 * weather(0.3, 6)
    merit_order = np.interp(left, [-2500, -500, 700, 1400, 3000, 4800, 5800, 6500], [-1, -0.03, 0, 0.5, 1, 1.4, 2.2, 6])
    power = (2 * gas.ffill() + 25) * merit_order
    return pd.DataFrame({"power": power, "wind": wind.round(), "solar": solar.round(), "gas": gas}, hours).round(2)


if __name__ == "__main__":
    for path, make in zip(
        SAMPLE_FILES.values(), (simulate_sample, simulate_hourly_sample, simulate_table), strict=True
    ):
        with atomic_path(path) as scratch:
            make().to_csv(scratch, float_format="%g" if path == TABLE_FILE else "%.2f", lineterminator="\n")
