"""The sample history. It is simulated, not market data; ``python -m torchfgmc.calibration.history`` remakes it."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchfgmc.calibration.history.observations import YEAR
from torchfgmc.processes import OUNTS

SAMPLE_FILE = Path(__file__).with_name("simulated_prices.csv")
SAMPLE_PROCESS = OUNTS(b=12.0, alpha=0.5, kappa=0.008, sigma=0.9, theta=3.0)


def sample_prices() -> pd.Series:
    """Four years of simulated weekday prices, like a gas hub's. They are not market data.

    The log price is log 30, plus a winter peak of 0.2, plus
    ``OUNTS(b=12, alpha=0.5, kappa=0.008, sigma=0.9, theta=3)`` less its mean. Prices are rounded to 0.01.

    >>> prices = sample_prices()
    >>> prices.name, len(prices)
    ('Simulated price', 1043)
    """
    return pd.read_csv(SAMPLE_FILE, index_col=0, parse_dates=True).iloc[:, 0]


def simulate_sample() -> pd.Series:
    dates = pd.bdate_range("2022-01-03", "2025-12-31", name="Date")
    years = ((dates - dates[0]) / YEAR).tolist()
    deviation = (SAMPLE_PROCESS.simulate(years, n_paths=1, seed=0)[0] - SAMPLE_PROCESS.cumulant(1, years)).numpy()
    season = 0.2 * np.cos(2 * np.pi * (dates.day_of_year.to_numpy() - 15) / 365.25)
    return pd.Series(30 * np.exp(season + deviation), dates, name="Simulated price").round(2)
