"""What every fit gives: a model, its parameters, and one report of the evidence for them."""

import math
import os
import warnings
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_count, as_number, check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc._common.plots import check_figure_path, save_figure
from torchfgmc.calibration import verdicts
from torchfgmc.io.model_file import save_model
from torchfgmc.market import MarketModel
from torchfgmc.sampling.uniforms import resolve_seed

REPLICAS = 100
_WIDEST = 3.0  # a positive parameter's range is at most this many times its value, either way
_NOT_CONVERGED = (
    "The search did not converge: it ran out of steps, or found none that it could take. These may not be the best "
    "parameters, so try another start or another model."
)


class Fit(ABC):
    """A subclass is a dataclass with these fields, which adds the data that it was fitted to and how to show them."""

    model: MarketModel
    parameters: Any
    on_bound: tuple[str, ...]
    converged: bool
    notes: list[str]

    def __post_init__(self) -> None:
        if not self.converged and _NOT_CONVERGED not in self.notes:
            object.__setattr__(self, "notes", [*self.notes, _NOT_CONVERGED])

    @property
    @abstractmethod
    def misses(self) -> list[str]:
        """What the model gets wrong, with what that spoils, and last what to try. Empty if there is nothing."""

    @abstractmethod
    def _figures(self) -> dict[str, Any]:
        """This kind's own entries of ``summary``."""

    @abstractmethod
    def _lines(self) -> list[str]:
        """The printed summary, but for the notes."""

    @abstractmethod
    def _plot(self, figure: Any) -> str:
        """Draw the report, and give its title."""

    def _estimates(self) -> pd.DataFrame:
        """The ``estimate`` and ``stderr`` of each parameter."""
        return self.parameters

    def _model_names(self) -> dict[str, str]:
        """The model's name for each parameter that has another."""
        return {}

    def summary(self) -> dict[str, Any]:
        """The fit's figures as plain data. A standard error is None for a parameter that is on a bound."""
        return self._figures() | {
            "converged": self.converged,
            "on_bound": list(self.on_bound),
            "parameters": plain(self._estimates()),
            "misses": self.misses,
            "notes": list(self.notes),
        }

    def ranges(self, width: float = 2.0) -> dict[str, list[float]]:
        """Of the model's parameters, ``width`` standard errors either way, for a ``Hedger`` or a ``PathDataModule``."""
        width = as_number("width", width, constraints.positive)
        values = self.model.named_parameters()
        limits = self.model.named_constraints()
        found = {}
        for fitted, (estimate, error) in self._estimates()[["estimate", "stderr"]].dropna().iterrows():
            name = self._model_names().get(fitted, fitted)
            if name not in values or values[name].ndim:
                continue
            value = values[name].item()
            lowest = getattr(limits[name], "lower_bound", -math.inf)
            if lowest == 0 and value > 0 and estimate > 0:
                power = 2 if fitted.endswith("variance") else 1  # a variance stands for the model's sigma
                ratio = math.exp(min(width * error / estimate / power, math.log(_WIDEST)))
                found[name] = [value / ratio, value * ratio]
            else:
                highest = getattr(limits[name], "upper_bound", math.inf)
                found[name] = [max(value - width * error, lowest), min(value + width * error, highest)]
        return found

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, with the summary as its notes."""
        save_model(self.model, os.fspath(path), self.summary())

    def report(self, path: str | os.PathLike[str] | None = None) -> Any:
        """The Matplotlib figure that shows whether to believe the fit, also written to ``path`` (PNG, PDF or SVG)."""
        from matplotlib.figure import Figure

        if path is not None:
            check_figure_path(path)
        figure = Figure(figsize=(13, 4.4), dpi=90, layout="constrained")
        title = self._plot(figure) + ("" if self.converged else "\nThe search did not converge")
        figure.suptitle(title, parse_math=False, usetex=False)
        if path is not None:
            save_figure(figure, path)
        return figure

    def __repr__(self) -> str:
        return "\n".join([*self._lines(), *(f"Note: {note}" for note in self.notes)]).rstrip()


class ReplicatedFit(Fit):
    """A fit to a history, which is judged by setting the history's facts beside those of the model's replicas."""

    @property
    @abstractmethod
    def _checks(self) -> verdicts.Checks:
        """The history, and how to judge replicas of it."""

    @abstractmethod
    def _draw(self, n: int, seed: int) -> Tensor:
        """What ``replicas`` gives, for checked arguments."""

    def replicas(self, n: int = REPLICAS, seed: int | None = None) -> Tensor:
        """The model's own draws of the history: ``[n, len(prices)]``, or for futures ``[n, dates - 1, nearbys]``.

        Those of futures are moves in the price or its log, less their means, and NaN where the history has none.

        >>> import torchfgmc as fg
        >>> fg.calibrate(fg.sample_prices(), fg.GaussianOU).replicas(5, seed=0).shape
        torch.Size([5, 1043])
        """
        count = as_count("n", n)
        check_memory(f"{count:,} replicas", 32.0 * count * self._checks.history.size, CPU, "Draw fewer at a time.")
        with torch.no_grad(), warnings.catch_warnings():
            # Replicas draw the shocks of every form as additive ones, on purpose.
            warnings.filterwarnings("ignore", "A factor was fitted in the", UserWarning)
            return self._draw(count, resolve_seed(seed))

    @cached_property
    def _judged_replicas(self) -> np.ndarray:
        return self.replicas(self._checks.n_replicas, seed=0).numpy()

    @cached_property
    def facts(self) -> pd.DataFrame:
        """Facts of the ``history`` beside those of the ``model``'s median replica, with a range and a verdict."""
        return self._checks.compare(self._judged_replicas)

    @property
    def misses(self) -> list[str]:
        """Each fact that the model gets wrong, with what that spoils, and last what to try. Empty if there is none."""
        return self._checks.misses(self.facts)


def plain(table: pd.DataFrame) -> dict[str, Any]:
    """By row, as JSON can hold it."""
    return table.replace([np.nan, np.inf, -np.inf], None).to_dict("index")
