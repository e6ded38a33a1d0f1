"""A fit to spot prices whose slow level comes from futures and options."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchfgmc.calibration.history.estimate import Estimate, Filtered
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.level_factors import LevelFactors
from torchfgmc.calibration.traded.quotes import Traded
from torchfgmc.calibration.traded.standing import LatestQuotes, on_latest_quotes


@dataclass(frozen=True, eq=False)
class TradedEstimate(Estimate):
    """The spot's own fit does the filtering, so the residuals and the likelihood are its own.

    Attributes:
        spot: That fit. If there is a level for ``today``, it has ``model_with(level, model)``.
        today: The level that prices. None if ``spot`` already has it.
        past: The level of the replicas. None if that is the spot's own.
    """

    spot: Any
    traded: dict[str | None, Traded]
    today: LevelFactors | None = None
    past: LevelFactors | None = None

    @property
    def _sources(self) -> list[str]:
        kinds = zip(("futures", "options"), zip(*self.traded.values(), strict=True), strict=True)
        return [kind for kind, tables in kinds if any(table is not None for table in tables)]

    @property
    def family(self) -> str:
        return f"{self.spot.family}, with a level from {' and '.join(self._sources)}"

    @property
    def roles(self) -> list[str]:
        if self.today is None:
            return self.spot.roles
        return [*(f"{self._sources[-1]}.factor{i}" for i in range(len(self.today.factors))), *self.spot.roles[1:]]

    def advice(self, data: Observations) -> str:
        return self.spot.advice(data)

    def describe(self, fit: Any) -> list[str]:
        lines = self.spot.describe(fit)
        if self.today is not None:
            speeds = [factor.steady.b.item() for factor in self.today.factors]
            days = ", ".join(f"{365 * math.log(2) / b:.0f}" if b > 1e-3 else "inf" for b in speeds)
            lines += [
                f"in the model, the slow factor gives way to {len(speeds)} with half-lives of {days} days",
                f"the likelihood{' and KS' if self.past else ', KS and the replicas'} are those of the spot's own fit",
            ]
        for name, own in self.traded.items():
            quotes = LatestQuotes.of(own, fit.data)
            curve = "its own expected prices" if quotes is None else f"the quotes of {quotes.day.date()}"
            lines.append(f"{name or 'the model'} stands on {curve}")
        return lines

    def filtered(self, data: Observations) -> Filtered:
        found = self.spot.filtered(data)
        model = found.model if self.today is None else self.spot.model_with(self.today, found.model)
        return found._replace(model=on_latest_quotes(model, data, self.traded))

    def replicas(self, fit: Any, n: int, seed: int) -> Tensor:
        return self.spot.replicas(fit, n, seed) if self.past is None else self.spot.replicas(fit, n, seed, self.past)
