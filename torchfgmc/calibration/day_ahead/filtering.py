"""The factors that a history shows on each day, and how likely each day was."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.day_ahead.days import HOURS, Days, tables_of
from torchfgmc.calibration.day_ahead.parts import FIRST_STREAM, DayAheadParts
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.processes import OUProcess

_RIDGE = 1e-3  # of the loadings' largest singular value, below which a direction is not seen
_DRAWS, _SMOOTHING = 2048, 0.08


class States(NamedTuple):
    """On each whole day of a history."""

    days: Days
    means: np.ndarray  # the day's mean value less the season's
    slow: np.ndarray
    daily: np.ndarray  # [days, factors]


def states_of(parts: DayAheadParts, data: Observations) -> States:
    hours, quarters = tables_of(data)
    days = hours.days
    departures = hours.values - parts.season.mean(hours.days)
    means = departures.mean(1)
    slow = np.zeros(len(departures))
    if parts.level is not None:
        slow = parts.level.expected(days.numbers, means, with_hindsight=False)
    by_hour = parts.loadings.reshape(*parts.loadings.shape[:-1], HOURS, -1).mean(-1)
    inverses = np.linalg.pinv(np.moveaxis(by_hour, 0, 2), _RIDGE)[days.months, days.kinds]
    daily = np.einsum("dh,dhk->dk", departures - slow[:, None], inverses)
    if parts.ramps is not None and days.dates[-1] in quarters.days.dates:
        last = days.where(slice(-1, None))
        departure = quarters.values[-1] - parts.mean(last)[0] - slow[-1]
        daily[-1] = departure @ np.linalg.pinv(parts.loadings[:, last.months[0], last.kinds[0]], _RIDGE)
    return States(days, means, slow, daily / parts.season.growth(days)[:, None])


def scores_of(parts: DayAheadParts, states: States, tick: float) -> tuple[pd.Series, float]:
    """The normal score of each day's mean, given the day before, and the log-likelihood of their ticks."""
    now = np.flatnonzero(np.diff(states.days.numbers) == 1) + 1
    days = states.days.where(now)
    kept = decays_of(parts.processes, np.ones(1))[0]
    weights = parts.loadings.mean(-1)[:, days.months, days.kinds].T * parts.season.growth(days)[:, None]
    surprises = states.means[now] - states.slow[now - 1] - (weights * states.daily[now - 1]) @ kept
    processes = parts.processes
    if parts.level is not None:
        processes = [*processes, parts.level.process]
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


def decays_of(processes: list[OUProcess], days: np.ndarray) -> np.ndarray:
    """``[days, factors]``: the share of each that is left after so many days."""
    return np.column_stack([one.transition(0.0, (DAY * days).tolist()).decay.numpy() for one in processes])
