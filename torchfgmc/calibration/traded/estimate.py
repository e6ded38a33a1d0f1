"""A fit to spot prices whose slow level comes from futures and options."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchfgmc.calibration.history.estimate import Estimate, Filtered
from torchfgmc.calibration.history.observations import Observations
from torchfgmc.calibration.level_factors import LevelFactors
from torchfgmc.calibration.traded.quotes import Traded, last_day
from torchfgmc.calibration.traded.standing import STALE, LatestQuotes


@dataclass(frozen=True, eq=False)
class TradedEstimate(Estimate):
    """The spot's own fit does the filtering, so the residuals and the likelihood are its own.

    Attributes:
        spot: It also has ``model_with(level, model)``, and its ``replicas`` take a level.
        past: The level of the history, from futures. None if there are none, and then the spot's own stands.
        today: The level that prices.
    """

    spot: Any
    past: LevelFactors | None
    today: LevelFactors
    traded: Traded

    @property
    def family(self) -> str:
        sources = [name for name, table in zip(("futures", "options"), self.traded, strict=True) if table is not None]
        return f"{self.spot.family}, with a level from {' and '.join(sources)}"

    @property
    def roles(self) -> list[str]:
        source = "futures" if self.traded.options is None else "options"
        return [*(f"{source}.factor{i}" for i in range(len(self.today.factors))), *self.spot.roles[1:]]

    def advice(self, data: Observations) -> str:
        return self.spot.advice(data)

    def describe(self, fit: Any) -> list[str]:
        speeds = [factor.steady.b.item() for factor in self.today.factors]
        days = ", ".join(f"{365 * math.log(2) / b:.0f}" if b > 1e-3 else "endless" for b in speeds)
        quotes = LatestQuotes.of(self.traded, fit.data)
        curve = "its own expected prices" if quotes is None else f"the quotes of {quotes.day.date()}"
        return [
            *self.spot.describe(fit),
            f"in the model, {len(speeds)} factors take the place of the slow one, with half-lives in days of {days}",
            f"the model stands on {curve}; the likelihood and KS are those of the fit to the spot alone",
        ]

    def filtered(self, data: Observations) -> Filtered:
        found = self.spot.filtered(data)
        model = self.spot.model_with(self.today, found.model)
        if quotes := LatestQuotes.of(self.traded, data):
            return found._replace(model=quotes.under(model, data))
        warnings.warn(
            f"No quote for a later delivery is from the {STALE.days} days to {last_day(data).date()}, so the model "
            "stands on its own expected prices. To value at the market, use model.mark(date, quotes).",
            UserWarning,
            stacklevel=2,
        )
        return found._replace(model=model)

    def replicas(self, fit: Any, n: int, seed: int) -> Tensor:
        return self.spot.replicas(fit, n, seed, self.past)
