"""What an estimator hands to ``HistoryFit``.

An estimator is a start (a ``SearchBox``), a map from its point to factors, an objective for ``maximise``, and a filter.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.optimise import Found
from torchfgmc.market import Dynamics, SpotModel
from torchfgmc.market.links import LINKS, Link


class Filtered(NamedTuple):
    """The fields of a ``HistoryFit`` that depend on the prices."""

    model: SpotModel
    seasonal_curve: pd.Series
    normal_scores: pd.Series
    log_likelihood: float


class Estimate(ABC):
    """All that was fitted, apart from the prices. A value is a price on its link's scale, on which shocks add up."""

    @property
    @abstractmethod
    def family(self) -> str:
        """A short name for the kind of model."""

    @property
    def roles(self) -> list[str]:
        """The prefix of each factor's rows among the parameters, if they have one."""
        return []

    @abstractmethod
    def advice(self, data: Observations) -> str:
        """What to try if the replicas miss the history."""

    @abstractmethod
    def describe(self, fit: Any) -> list[str]:
        """Lines on the parameters of a ``HistoryFit``, for its printed summary."""

    @abstractmethod
    def filtered(self, data: Observations) -> Filtered:
        """The model's curve is the price that it expects after the last of ``data``, so its factors start at 0."""

    def cautions(self, data: Observations) -> list[str]:
        """Notes on where the model starts from, which an update replaces."""
        return []

    @abstractmethod
    def replicas(self, fit: Any, n: int, seed: int) -> Tensor:
        """The values of a ``HistoryFit``'s prices, from ``simulate`` of its model set at the history's start.

        Values are additive in the factors under any link, so that is the form in which they are simulated. It spares
        the convexity of every past date, which would be put into the curve only to be taken out again.
        """


class Estimated(NamedTuple):
    """What an estimator returns. Its ``own`` fields of a ``HistoryFit`` replace the filter's."""

    estimate: Estimate
    found: Found
    seasonality: pd.DataFrame
    notes: list[str]
    own: dict[str, Any] | None = None


def mean_shock(dynamics: Dynamics, link: Link, years: Tensor) -> np.ndarray:
    """The value of the expected price, less that of the price when every factor is at 0."""
    zeros = [torch.zeros_like(years)[None]] * dynamics.n_states
    at_zero = dynamics.forwards(years[:, None], years[:, None]).single(zeros)[0]
    return (link.scaled(dynamics.expected(years)) - link.scaled(at_zero)).numpy()


def convexity(model: SpotModel, years: Tensor) -> np.ndarray | float:
    """The value of the expected price, less the expected value."""
    if LINKS[model.form].is_linear:
        return 0.0
    dynamics = model.prepare(validate=False)
    pairs = zip(dynamics.loadings(years), model.factors, strict=True)
    drifts = [loading * factor.steady.cumulant(1, dynamics.state_times(years)) for loading, factor in pairs]
    return mean_shock(dynamics, LINKS[model.form], years) - torch.stack(drifts).sum(0).numpy()


def curve_prices(data: Observations, values: np.ndarray) -> list[float]:
    """The last price, and then those with the later ``values``, in few digits to keep the model file readable."""
    return [float(data.prices.iloc[-1]), *(float(f"{price:.6g}") for price in data.link.unscaled(values[1:]))]
