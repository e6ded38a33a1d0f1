"""What swing and storage contracts share: their dates, and the reading of their terms."""

import datetime
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite
from torchfgmc.calendars.dates import Time, Times, as_moment, has_dates, year_fractions
from torchfgmc.calendars.grids import as_grid
from torchfgmc.contracts.base import Contract
from torchfgmc.contracts.exercise.terms import Terms

ByDate = float | list[float]


class ExerciseContract(Contract, ABC):
    """The base of ``Swing`` and ``Storage``. At each time the holder sees the spot, chooses a volume, and settles."""

    times: Times
    commodity: str | None

    def _check(self) -> None:
        if not has_dates(self.times):  # dates are checked once a model gives their origin
            self._terms(None)

    def _terms(self, valuation_date: Time | None) -> Terms:
        times = as_grid(year_fractions(self.times, valuation_date))
        return self._build(times, _date_names(times, valuation_date))

    @abstractmethod
    def _build(self, times: Tensor, dates: list[str]) -> Terms:
        """Checked terms, or a ValueError if they cannot be met."""


def _date_names(times: Tensor, valuation_date: Time | None) -> list[str]:
    if valuation_date is None:
        return [f"times[{i}] = {time:.6g}" for i, time in enumerate(times.tolist())]
    today = as_moment(valuation_date, "valuation_date")
    start = today.astimezone(datetime.UTC) if today.tzinfo else today
    moments = [start + datetime.timedelta(minutes=round(time * 525_600)) for time in times.tolist()]
    if today.tzinfo:
        moments = [moment.astimezone(today.tzinfo) for moment in moments]
    return [f"{moment:%Y-%m-%dT%H:%M}".removesuffix("T00:00") for moment in moments]


def _as_array(name: str, value: Any, constraint: constraints.Constraint) -> np.ndarray:
    tensor = as_finite(name, value, constraint)
    if tensor.requires_grad:
        raise ValueError(f"{name} requires a gradient, but there is none in a contract's terms. Pass {name}.detach().")
    return tensor.cpu().numpy()


def number(name: str, value: Any, constraint: constraints.Constraint = constraints.nonnegative) -> float:
    array = _as_array(name, value, constraint)
    if array.ndim:
        raise ValueError(f"{name} must be one number, but has shape {list(array.shape)}.")
    return float(array)


def by_date(
    name: str, value: Any, n_times: int, constraint: constraints.Constraint = constraints.nonnegative
) -> np.ndarray:
    array = _as_array(name, value, constraint)
    if array.shape not in ((), (n_times,)):
        raise ValueError(
            f"{name} must be one number, or one for each of {n_times} times, but has shape {list(array.shape)}."
        )
    return np.broadcast_to(array, n_times).copy()
