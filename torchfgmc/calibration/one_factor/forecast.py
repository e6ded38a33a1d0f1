"""The model that a one-factor fit implies from its last price on."""

import numpy as np
import pandas as pd
import torch

from torchfgmc.calendars import Schedule
from torchfgmc.calibration.history.observations import YEAR, Observations, stamp
from torchfgmc.calibration.history.settings import FitSettings
from torchfgmc.market import ForwardCurve, SpotModel
from torchfgmc.processes import OUProcess

_DIGITS = 6  # keep the model file readable


def model_from(
    data: Observations, process: OUProcess, season: pd.Series, last_season: float, settings: FitSettings
) -> SpotModel:
    """Its curve is the expected price on the dates of ``season``, which start with the last price's."""
    years = ((season.index - season.index[0]) / YEAR).to_numpy(copy=True)
    steps = process.transition(0.0, years)
    expected = season.to_numpy() + (data.values()[-1] - last_season) * steps.decay.numpy()
    if data.form == "log":
        spans = torch.from_numpy(years).split(2**13)
        convexity = torch.cat([process.log_cf(-1j, t).real - process.cumulant(1, t) for t in spans]).numpy()
        expected = np.exp(expected + convexity)
    prices = [float(data.prices.iloc[-1]), *(float(f"{price:.{_DIGITS}g}") for price in expected[1:])]
    times = Schedule(start=0.0, end=float(years[-1]), steps=len(years) - 1)
    today = stamp(season.index[0])
    curve = ForwardCurve(times, prices, "step", today)
    return SpotModel(process, curve, settings.rate, data.form, valuation_date=today, calendar=settings.calendar)
