"""The forward curve that a fit implies."""

import math

import numpy as np
import pandas as pd
import torch
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite
from torchfgmc.calendars import Schedule
from torchfgmc.calibration.history.observations import DAY, YEAR, Observations, stamp
from torchfgmc.market import ForwardCurve
from torchfgmc.processes import OUProcess

_LONGEST_HORIZON = 20.0
_DIGITS = 6  # keep the model file readable


def curve_dates(data: Observations, horizon: float) -> pd.DatetimeIndex:
    """Each day, hour or quarter-hour from the last price on."""
    years = as_finite("horizon", horizon, constraints.interval(1 / 365, _LONGEST_HORIZON)).item()
    step = DAY if not data.is_intraday else DAY / 96 if data.steps[0] < 0.9 / 8760 else DAY / 24
    # A day for each leap year, so that the same date that many years on is covered.
    days = math.ceil(365.25 * years)
    return pd.date_range(data.prices.index[-1], periods=days * (DAY // step) + 1, freq=step)


def forward_curve(data: Observations, process: OUProcess, season: pd.Series, last_season: float) -> ForwardCurve:
    """The expected price on the dates of ``season``, given the last one."""
    years = ((season.index - season.index[0]) / YEAR).to_numpy(copy=True)
    expected = season.to_numpy() + (data.values()[-1] - last_season) * process.transition(0.0, years).decay.numpy()
    if data.form == "log":
        spans = torch.from_numpy(years).split(2**13)
        convexity = torch.cat([process.log_cf(-1j, t).real - process.cumulant(1, t) for t in spans]).numpy()
        expected = np.exp(expected + convexity)
    prices = [float(data.prices.iloc[-1]), *(float(f"{price:.{_DIGITS}g}") for price in expected[1:])]
    times = Schedule(start=0.0, end=float(years[-1]), steps=len(years) - 1)
    return ForwardCurve(times, prices, "step", stamp(season.index[0]))
