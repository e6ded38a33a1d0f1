"""What a fit to a history of forward curves gives."""

import math
import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc._common.checks import as_count, check_memory
from torchfgmc._common.parameters import CPU
from torchfgmc._common.plots import check_figure_path, save_figure
from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration import verdicts
from torchfgmc.calibration.futures.moves import Moments, Moves
from torchfgmc.calibration.futures.structure import MONTHS, Parts
from torchfgmc.calibration.uncertainty import ranges_of
from torchfgmc.calibration.verdicts import Fact
from torchfgmc.io.model_file import save_model
from torchfgmc.market import ForwardCurve, SpotModel
from torchfgmc.sampling.uniforms import Uniforms, resolve_seed

_REPLICAS = 100
_SHOWN = ("M1", "M3", "M6", "M12", "Q1", "Q4", "S1", "Y1")
_ADVICE = "Try more factors, or a stretch of the history without a change in the market's nature."


@dataclass(frozen=True, repr=False, eq=False)
class FuturesFit:
    """A model fitted to a history of forward curves, and the evidence for it. Printing it gives a summary.

    Attributes:
        model: On the last date's curve. Its volatilities are those of the past, and not those that options imply.
        parameters: With the columns ``estimate`` and ``stderr``. A sigma is a factor's volatility a year.
        settlements: The history as fitted, by trade date and contract.
        on_bound: The quantities that ended on a bound. Standard errors hold them fixed.
        converged: Whether the optimiser stopped for want of progress, rather than of steps.
        notes: What to know before believing the fit.

    >>> import torchfgmc as fg
    >>> import pandas as pd, torchfgmc as fg
    >>> true = fg.SpotModel(fg.GaussianOU(b=1.0, sigma=0.5), 30.0, valuation_date="2025-01-01")
    >>> dates, months = pd.bdate_range("2025-01-02", "2025-12-31"), ["Jan-26", "Feb-26", "Mar-26", "Apr-26"]
    >>> paths = true.simulate_market(dates, 1, seed=0, instruments=[fg.Future(month) for month in months])
    >>> fit = fg.calibrate_to_futures(pd.DataFrame(paths.forwards[0].numpy(), dates, months), factors=1)
    >>> round(fit.model.process.b.item(), 1)
    1.0
    """

    model: SpotModel
    parameters: pd.DataFrame
    settlements: pd.DataFrame
    on_bound: tuple[str, ...]
    converged: bool
    notes: list[str]
    moves: Moves
    parts: Parts

    @cached_property
    def nearbys(self) -> pd.DataFrame:
        """For each nearby, the ``volatility`` a year and the ``correlation`` with the first, and the model's."""
        real = self._by_nearby(Moments.of(self.moves.values))
        return real.join(self._by_nearby(self._expected).add_prefix("model_"))

    @cached_property
    def _expected(self) -> Moments:
        return self.parts.moments(self.moves, np.ones(len(self.moves.values)))

    def _by_nearby(self, moments: Moments) -> pd.DataFrame:
        variances = moments.squares.sum(0) / (DAY * self.moves.days @ self.moves.is_seen)
        columns = {"volatility": np.sqrt(variances), "correlation": moments.correlations(self.moves.is_seen)[0]}
        return pd.DataFrame(columns, self.moves.names)

    def replicas(self, n: int = _REPLICAS, seed: int | None = None) -> Tensor:
        """``[n, dates - 1, nearbys]``: the model's draws of the moves in price or log price, less their means.

        A move is NaN where the history has none.
        """
        count, moves = as_count("n", n), self.moves
        check_memory(f"{count:,} replicas", 32.0 * count * moves.values.size, CPU, "Draw fewer at a time.")
        with warnings.catch_warnings(action="ignore"):  # of the units of a curve that plays no part
            dynamics: Any = self.model.with_curve(
                ForwardCurve([0.0], [1.0], valuation_date=moves.dates[0].date())
            ).prepare()
        times = torch.from_numpy(DAY * np.r_[0, moves.days.cumsum()])
        paths = torch.stack(dynamics.sampler(times).draw(Uniforms(resolve_seed(seed)), range(count)), -1).detach()
        decays = torch.stack(dynamics.factors.decays(times[:-1], times[1:]), -1)
        innovations = paths[:, 1:] - decays * paths[:, :-1]
        drawn = torch.einsum("ntk,tjk->ntj", innovations, torch.from_numpy(self.parts.exposures(moves)))
        return drawn.masked_fill_(torch.from_numpy(~moves.is_seen), torch.nan)

    def _meanings(self) -> dict[str, Fact]:
        names = self.moves.names
        shown = [name for name in names if name in (*_SHOWN, names[0], names[-1])]
        far = "M12" if "M12" in names else names[-1]
        return {
            **{
                name: Fact(f"the volatility of {name}", 0.1, 0.0, f"value or hedge options on {name}") for name in shown
            },
            "correlation": Fact(f"the correlation of {names[0]} and {far}", 0.0, 0.05, "value storage or spreads"),
            "winter_over_summer": Fact("winter's volatility over summer's", 0.25, 0.0, "value options for one season"),
            "typical_move": Fact("the front's mean move over its root mean square", 0.15, 0.0, "set risk limits"),
        }

    def _measured(self, values: np.ndarray) -> dict[str, float]:
        moves = self.moves
        table = self._by_nearby(Moments.of(values))
        found = {name: table["volatility"][name] for name in self._meanings() if name in moves.names}
        found["correlation"] = table["correlation"].get("M12", table["correlation"].iloc[-1])
        front = values[moves.is_seen[:, 0], 0]
        month = moves.months[moves.is_seen[:, 0], 0, 0]
        winter = front[np.isin(month, [11, 0, 1])]
        summer = front[np.isin(month, [5, 6, 7])]
        if min(len(winter), len(summer)) >= 20:
            found["winter_over_summer"] = math.sqrt((winter**2).mean() / (summer**2).mean())
        return found | {"typical_move": np.abs(front).mean() / math.sqrt((front**2).mean())}

    @cached_property
    def facts(self) -> pd.DataFrame:
        """Facts of the ``history`` beside those of the ``model``'s median replica, with a range and a verdict."""
        drawn = self.replicas(seed=0).nan_to_num_().numpy()
        return verdicts.compare(pd.DataFrame(map(self._measured, [self.moves.values, *drawn])), self._meanings())

    @property
    def misses(self) -> list[str]:
        """Each fact that the model gets wrong, with what that spoils, and last what to try. Empty if there is none."""
        return verdicts.misses(self.facts, self._meanings(), _ADVICE)

    def summary(self) -> dict[str, Any]:
        """The fit's figures as plain data."""
        return {
            "form": self.model.form,
            "first": str(self.settlements.index[0].date()),
            "last": str(self.settlements.index[-1].date()),
            "converged": self.converged,
            "on_bound": list(self.on_bound),
            "parameters": self.parameters.replace(np.nan, None).to_dict("index"),
            "nearbys": self.nearbys.to_dict("index"),
            "facts": self.facts.to_dict("index"),
            "misses": self.misses,
            "notes": list(self.notes),
        }

    def ranges(self, width: float = 2.0) -> dict[str, list[float]]:
        """Of the model's parameters, ``width`` standard errors either way, for a ``Hedger`` or a ``PathDataModule``."""
        names = {"factor0.b": "b", "factor0.sigma": "sigma"} if len(self.model.factors) == 1 else {}
        return ranges_of(self.model, self.parameters, width, names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, with the summary as its notes."""
        save_model(self.model, os.fspath(path), self.summary())

    def report(self, path: str | os.PathLike[str] | None = None) -> Any:
        """A Matplotlib figure of the history beside the model, also written to ``path`` (PNG, PDF or SVG)."""
        from matplotlib.figure import Figure

        if path is not None:
            check_figure_path(path)
        figure = Figure(figsize=(13, 4.2), dpi=90, layout="constrained")
        missed = self.facts.index[self.facts["verdict"] == "miss"]
        figure.suptitle(
            f"The model misses {', '.join(missed)}" if len(missed) else "The model misses none of the facts"
        )
        moves, table = self.moves, self.nearbys
        month = moves.months[:, 0, 0]
        years = DAY * moves.days * moves.is_seen[:, 0]
        with np.errstate(invalid="ignore"):
            by_month = [
                np.sqrt(np.bincount(month, squares[:, 0], 12) / np.bincount(month, years, 12))
                for squares in (moves.values**2, self._expected.squares)
            ]
        panels: list[tuple[Any, ...]] = [
            ("Volatility by nearby", moves.names, table["volatility"], table["model_volatility"]),
            (f"Correlation with {moves.names[0]}", moves.names, table["correlation"], table["model_correlation"]),
            (f"Volatility of {moves.names[0]} by month of delivery", MONTHS, *by_month),
        ]
        for axes, (title, labels, real, model) in zip(figure.subplots(1, 3), panels, strict=True):
            axes.plot(labels, real, "D", ms=4, color="0.2", label="history")
            axes.plot(labels, model, label="model")
            axes.set(title=title, xticks=range(0, len(labels), 1 if len(labels) <= 12 else -(-len(labels) // 8)))
            axes.set_ylabel("a year" if "Volatility" in title else "")
            axes.legend()
        if path is not None:
            save_figure(figure, path)
        return figure

    def __repr__(self) -> str:
        dates = self.settlements.index
        kinds = " + ".join(type(factor.steady).__name__ for factor in self.model.factors)
        return "\n".join(
            [
                f"{kinds}, {self.model.form} form, fitted to {len(self.moves.names)} nearby contracts on "
                f"{len(dates):,} dates from {dates[0].date()} to {dates[-1].date()}",
                self.parameters.to_string(float_format="{:.3g}".format, na_rep="held"),
                "",
                f"The history beside {_REPLICAS} replicas of it, drawn from the model:",
                verdicts.as_text(self.facts, self._meanings()),
                "",
                *verdicts.remarks(self.misses, self.notes),
            ]
        ).rstrip()
