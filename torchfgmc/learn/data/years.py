"""A year of a model's prices on the slots of the local clock, from states that have forgotten today's."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc._common.checks import as_finite
from torchfgmc.calendars.timeline import DAY, HOUR
from torchfgmc.learn.data.slots import LENGTHS, Slots, Step
from torchfgmc.market import MarketModel
from torchfgmc.market.marking import MarkedModel
from torchfgmc.market.paths import PathMaker
from torchfgmc.sampling.uniforms import Uniforms

_ANY_DATE = "2001-01-01"  # for a model that has none
_HALF_LIVES = 3  # by then a factor has all but 1/64 of its long-run variance
_LONGEST_DEFAULT = 10.0  # years, since a factor that does not revert has no long-run law
_LONGEST = 50.0
_SHORTEST = LENGTHS["quarter_hour"]


def step_of_model(model: MarketModel) -> Step:
    dynamics = model.prepare()
    finest = min(dynamics.resolution(0.0, 1.0, commodity) for commodity in range(len(dynamics.series)))
    return "day" if finest >= DAY else "hour" if finest >= HOUR else "quarter_hour"


def dated(model: MarketModel) -> MarketModel:
    if model.timeline.origin is None and not isinstance(model, MarkedModel):
        raise ValueError("Windows start on dates, so the model needs a valuation_date. Give it one.")
    return model.remarked(_ANY_DATE, {}) if isinstance(model, MarkedModel) and not model.timeline.origin else model


def years_to_warm_up(model: MarketModel, given: float | None) -> float:
    if given is None:
        slowest = min(factor.steady.b.item() for factor in model.factors)
        return min(_HALF_LIVES * math.log(2) / slowest, _LONGEST_DEFAULT) if slowest > 0 else _LONGEST_DEFAULT
    years = as_finite("warm_up", given)
    if years.ndim or not 0 <= years <= _LONGEST:
        raise ValueError(f"warm_up must be from 0 to {_LONGEST:.0f} years, or None, but got {given!r}.")
    return years.item()


class SimulatedYears:
    """Paths long enough for a window of ``length`` slots to start at any time of the year, if the curves reach so far.

    To warm up, the model is valued that many years earlier on the same curves. So its factors, regimes and ties have
    their joint law after that time, and the mean price is still the curve's.
    """

    def __init__(self, model: MarketModel, every: Step, length: int, warm_up: float) -> None:
        timeline = model.timeline
        origin = timeline.dated_origin("Windows start on dates")
        first = pd.Timestamp(origin.replace(tzinfo=None)).ceil("D")
        self._model: Any = model
        if warm_up:
            if not isinstance(model, MarkedModel):
                raise ValueError(f"A {type(model).__name__} cannot be valued on an earlier date. Set warm_up=0.")
            self._model = model.remarked(origin - datetime.timedelta(days=math.ceil(365 * warm_up)), {})
            # On an earlier date, a curve would have to price the days of this month that are over.
            first = pd.offsets.MonthBegin().rollforward(first)
        step: Any = pd.offsets.BDay() if every == "weekday" else LENGTHS[every]
        wanted = Slots(first, first + pd.Timedelta(days=365) + (length - 2) * step, every, timeline.zone)
        ends = [timeline.years(wanted.clock + into) for into in (0 * wanted.length, wanted.length - _SHORTEST)]
        is_covered = torch.stack([curve.covers(years) for curve in model.curves for years in ends]).all(0).numpy()
        start = int(is_covered.argmax())
        count = int(np.r_[is_covered[start:], False].argmin())
        if count < length:
            raise ValueError(
                f"A window has {length:,} steps, but from {first:%F} on the model's curves cover only {count:,}. "
                "Shorten the context or the horizon, or give the model a longer curve."
            )
        self.slots = Slots(wanted.clock[start], wanted.clock[start + count - 1], every, timeline.zone)
        self._moments = self.slots.early.union(self.slots.late).unique()
        self._early = torch.from_numpy(self._moments.get_indexer(self.slots.early))
        self._doubled = torch.from_numpy(np.flatnonzero(self.slots.late > self.slots.early))
        self._late = torch.from_numpy(self._moments.get_indexer(self.slots.late))[self._doubled]
        self._makers: dict[torch.device, PathMaker] = {}
        self._maker(model.device)

    def _maker(self, device: torch.device) -> PathMaker:
        if device not in self._makers:
            dynamics = self._model.to(device).prepare()
            self._makers[device] = PathMaker(dynamics, dynamics.timeline.grid(self._moments), written=self._moments)
        return self._makers[device]

    def __call__(self, uniforms: Uniforms, paths: range, dtype: torch.dtype, device: torch.device) -> Tensor:
        """``[paths, slots, series]``."""
        spot = self._maker(device)(uniforms, paths, dtype=dtype).spot.reshape(len(paths), len(self._moments), -1)
        if self.slots.early.equals(self._moments):
            return spot
        doubled = self._doubled.to(device)
        values = spot.index_select(1, self._early.to(device))
        values[:, doubled] = (values[:, doubled] + spot[:, self._late.to(device)]) / 2
        return values
