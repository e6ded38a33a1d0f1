"""What a fit to a history of forward curves gives."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfgmc.calendars.timeline import DAY
from torchfgmc.calibration.futures.moves import MoveMoments, NearbyMoves
from torchfgmc.calibration.futures.structure import MONTHS, CurveParts
from torchfgmc.calibration.result import REPLICAS, ReplicatedFit, plain
from torchfgmc.calibration.verdicts import Checks, Fact, headline
from torchfgmc.market import SpotModel
from torchfgmc.sampling.uniforms import Uniforms

_SHOWN = ("M1", "M3", "M6", "M12", "Q1", "Q4", "S1", "Y1")
_ADVICE = "Try more factors, or a stretch of the history without a change in the market's nature."


@dataclass(frozen=True, repr=False, eq=False)
class FuturesFit(ReplicatedFit):
    """A model fitted to a history of forward curves, and the evidence for it. Printing it gives a summary.

    Attributes:
        model: On the last date's curve. Its volatilities are those of the past, and not those that options imply.
        parameters: With the columns ``estimate`` and ``stderr``. A sigma is a factor's volatility a year.
        settlements: The history as fitted, by trade date and contract.
        on_bound: The quantities that ended on a bound. Standard errors hold them fixed.
        converged: Whether the search reached a maximum. If not, a note says so.
        notes: What to know before believing the fit.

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
    moves: NearbyMoves
    parts: CurveParts

    @cached_property
    def nearbys(self) -> pd.DataFrame:
        """For each nearby, the ``volatility`` a year and the ``correlation`` with the first, and the model's."""
        real = self.moves.by_nearby(MoveMoments.of(self.moves.values))
        return real.join(self.moves.by_nearby(self._expected).add_prefix("model_"))

    @cached_property
    def _expected(self) -> MoveMoments:
        return self.parts.moments(self.moves, np.ones(len(self.moves.values)))

    def _draw(self, n: int, seed: int) -> Tensor:
        moves = self.moves
        ties: Any = {"correlation": self.model.correlation, "calendar": self.model.calendar}
        model = SpotModel(self.model.factors, valuation_date=moves.dates[0].date(), **ties)
        times = torch.from_numpy(DAY * np.r_[0, moves.days.cumsum()])
        # The sampler alone, since ``simulate`` would add the forward of every date.
        paths = torch.stack(model.prepare().sampler(times).draw(Uniforms(seed), range(n)), -1)
        decays = torch.stack([factor.steady.step_decay(times.diff()) for factor in model.factors], -1)
        innovations = paths[:, 1:] - decays * paths[:, :-1]
        drawn = torch.einsum("ntk,tjk->ntj", innovations, torch.from_numpy(self.parts.exposures(moves)))
        return drawn.masked_fill_(torch.from_numpy(~moves.is_seen), torch.nan)

    @cached_property
    def _checks(self) -> Checks:
        names = self.moves.names
        shown = [name for name in names if name in (*_SHOWN, names[0], names[-1])]
        far = "M12" if "M12" in names else names[-1]
        facts = {one: Fact(f"the volatility of {one}", 0.1, 0.0, f"value or hedge options on {one}") for one in shown}
        facts |= {
            "correlation": Fact(f"the correlation of {names[0]} and {far}", 0.0, 0.05, "value storage or spreads"),
            "winter_over_summer": Fact("winter's volatility over summer's", 0.25, 0.0, "value options for one season"),
            "typical_move": Fact("the front's mean move over its root mean square", 0.15, 0.0, "set risk limits"),
        }
        return Checks(self.moves.values, self._measured, facts, _ADVICE, REPLICAS)

    def _measured(self, replicas: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(map(self._facts_of, [self.moves.values, *replicas]))

    def _facts_of(self, values: np.ndarray) -> dict[str, float]:
        moves = self.moves
        values = np.where(moves.is_seen, values, 0.0)
        table = self.moves.by_nearby(MoveMoments.of(values))
        found = {name: table["volatility"][name] for name in self._checks.facts if name in moves.names}
        found["correlation"] = table["correlation"].get("M12", table["correlation"].iloc[-1])
        front = values[moves.is_seen[:, 0], 0]
        month = moves.months[moves.is_seen[:, 0], 0, 0]
        winter = front[np.isin(month, [11, 0, 1])]
        summer = front[np.isin(month, [5, 6, 7])]
        if min(len(winter), len(summer)) >= 20:
            found["winter_over_summer"] = math.sqrt((winter**2).mean() / (summer**2).mean())
        return found | {"typical_move": np.abs(front).mean() / math.sqrt((front**2).mean())}

    def _figures(self) -> dict[str, Any]:
        return {
            "form": self.model.form,
            "first": str(self.settlements.index[0].date()),
            "last": str(self.settlements.index[-1].date()),
            "nearbys": plain(self.nearbys),
            "facts": plain(self.facts),
        }

    def _model_names(self) -> dict[str, str]:
        return {"factor0.b": "b", "factor0.sigma": "sigma"} if len(self.model.factors) == 1 else {}

    def _plot(self, figure: Any) -> str:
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
        return headline(self.facts)

    def _lines(self) -> list[str]:
        dates = self.settlements.index
        kinds = " + ".join(type(factor.steady).__name__ for factor in self.model.factors)
        return [
            f"{kinds}, {self.model.form} form, fitted to {len(self.moves.names)} nearby contracts on "
            f"{len(dates):,} dates from {dates[0].date()} to {dates[-1].date()}",
            self.parameters.to_string(float_format="{:.3g}".format, na_rep="held"),
            *self._checks.lines(self.facts),
        ]
