"""The factors that a history shows, and the model that starts from its last day."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from torchfgmc.calendars import Calendar, Profile, Schedule
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.day_ahead.days import HOURS, Days, tables_of
from torchfgmc.calibration.day_ahead.estimate import FIRST_STREAM, Draws, Estimate, Reader
from torchfgmc.calibration.history.observations import YEAR, Observations, stamp
from torchfgmc.calibration.history.settings import FitSettings
from torchfgmc.market import DayAheadModel, ForwardCurve

_RIDGE = 1e-3  # of the loadings' largest singular value, below which a direction is not seen
_DRAWS, _SMOOTHING = 2048, 0.08
_DIGITS = 4  # of the curve's largest price; they keep the model file short


class States(NamedTuple):
    """On each whole day of a history."""

    days: Days
    means: np.ndarray  # the day's mean value less the season's
    slow: np.ndarray
    daily: np.ndarray  # [days, factors]


def states_of(estimate: Estimate, data: Observations, calendar: Calendar | None) -> States:
    hours, quarters = tables_of(data, calendar)
    days = hours.days
    departures = hours.values - estimate.season.mean(hours.days)
    means = departures.mean(1)
    slow = np.zeros(len(departures))
    if estimate.level is not None:
        slow = estimate.level.expected(days.numbers, means, with_hindsight=False)
    inverses = np.linalg.pinv(np.moveaxis(estimate.by_hour(), 0, 2), _RIDGE)[days.months, days.kinds]
    daily = np.einsum("dh,dhk->dk", departures - slow[:, None], inverses)
    if estimate.ramps is not None and days.dates[-1] in quarters.days.dates:
        last = days.where(slice(-1, None))
        departure = quarters.values[-1] - estimate.mean(last)[0] - slow[-1]
        daily[-1] = departure @ np.linalg.pinv(estimate.loadings[:, last.months[0], last.kinds[0]], _RIDGE)
    return States(days, means, slow, daily / estimate.season.growth(days)[:, None])


def scores_of(estimate: Estimate, states: States, tick: float) -> tuple[pd.Series, float]:
    """The normal score of each day's mean, given the day before, and the log-likelihood of their ticks."""
    now = np.flatnonzero(np.diff(states.days.numbers) == 1) + 1
    days = states.days.where(now)
    kept = _decays(estimate, np.ones(1))[0]
    weights = estimate.loadings.mean(-1)[:, days.months, days.kinds].T * estimate.season.growth(days)[:, None]
    surprises = states.means[now] - states.slow[now - 1] - (weights * states.daily[now - 1]) @ kept
    processes = estimate.processes
    if estimate.level is not None:
        processes = [*processes, estimate.level.process]
        weights = np.column_stack([weights, np.ones(len(now))])
    innovations = [one.simulate([DAY], _DRAWS, 0, stream=FIRST_STREAM + i) for i, one in enumerate(processes)]
    centred = [draws[:, 0] - one.cumulant(1, DAY) for one, draws in zip(processes, innovations, strict=True)]
    # The law of their weighted sum is that of those draws, smoothed by a narrow logistic law.
    sums = torch.from_numpy(weights) @ torch.stack(centred)
    width = _SMOOTHING * sums.abs().mean(1, keepdim=True)
    distances = (torch.from_numpy(surprises)[:, None] - sums) / width
    below, least = distances.sigmoid_(), 0.5 / _DRAWS
    densities = ((below * (1 - below)).mean(1) + least * _SMOOTHING) / width[:, 0]
    scores = torch.special.ndtri(below.mean(1).clamp(least, 1 - least))
    return pd.Series(scores.numpy(), days.dates), (densities * tick).log().sum().item()


def model_from(estimate: Estimate, states: States, data: Observations, settings: FitSettings) -> DayAheadModel:
    """Its curve is the expected price, so its factors start at 0."""
    step = pd.Timedelta(days=1) / estimate.loadings.shape[-1]
    last = data.prices.index[-1]
    times = settings.curve_dates(last - pd.Timedelta(minutes=last.minute) % step, step)
    read = Reader(times, settings.calendar)
    today = stamp(last)
    ahead = (read.days.dates - states.days.dates[-1]).days.to_numpy()
    slow = np.zeros(len(ahead))
    if estimate.level is not None:
        slow = states.slow[-1] * estimate.level.process.transition(0.0, (DAY * ahead).tolist()).decay.numpy()
    expected = read(estimate.values(read.days, Draws(slow[None], states.daily[-1] * _decays(estimate, ahead)[None])))[0]

    processes = [*([estimate.level.process] if estimate.level else []), *estimate.processes]
    loadings: list[Any] = [1.0] * (estimate.level is not None)
    loadings += [Profile("month_and_hour", _rounded(table.flatten())) for table in estimate.loadings]
    price = float(data.prices.iloc[-1])
    years = ((times - last) / YEAR).to_numpy().clip(min=0)
    model = DayAheadModel(
        processes, abs(price), settings.rate, data.form, 0.0, today, loadings=loadings, calendar=settings.calendar
    )
    if data.form == "log":
        expected = np.exp(expected + _convexity(model, torch.from_numpy(years)))
    every: Any = "hour" if estimate.loadings.shape[-1] == HOURS else "quarter_hour"
    nodes = Schedule(start=stamp(times[0]), end=stamp(times[-1]), every=every)
    return model.with_curve(ForwardCurve(nodes, [price, *_rounded(expected[1:])], "step", today))


def _decays(estimate: Estimate, days: np.ndarray) -> np.ndarray:
    """``[days, factors]``."""
    return np.column_stack([one.transition(0.0, (DAY * days).tolist()).decay.numpy() for one in estimate.processes])


def _convexity(model: DayAheadModel, years: torch.Tensor) -> np.ndarray:
    dynamics: Any = model.prepare()
    span = dynamics.weights(years), torch.zeros_like(years), dynamics.state_times(years)
    return (dynamics.factors.log_mgf(*span) - dynamics.factors.mean(*span)).numpy()


def _rounded(values: np.ndarray) -> list[float]:
    return values.round(_DIGITS - int(np.log10(np.abs(values).max()))).tolist()
