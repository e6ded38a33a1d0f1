"""The factors of a price's slow level, which futures and options know better than the spot does."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchfgmc.calendars import Profile
from torchfgmc.market import RegimeModel, SpotModel
from torchfgmc.market.chains import long_run
from torchfgmc.processes import Factor
from torchfgmc.processes.correlation import as_matrix, gaussian_positions


class LevelFactors(NamedTuple):
    factors: list[Factor]
    loadings: list[Any]
    correlation: np.ndarray  # of the Gaussian ones

    @staticmethod
    def of(model: SpotModel, count: int | None = None) -> "LevelFactors":
        """The first ``count`` factors of a model."""
        factors = list(model.factors[:count])
        size = len(gaussian_positions(factors))
        correlation = np.eye(size) if model.correlation is None else as_matrix(model.correlation).numpy()[:size, :size]
        return LevelFactors(factors, model.loading_rows()[0][:count], correlation)

    def put_in(self, model: SpotModel) -> SpotModel:
        """In place of the model's first factor. Under regimes they have its levels, scaled to a long-run mean of 1."""
        factors = [*self.factors, *model.factors[1:]]
        correlation = np.eye(len(gaussian_positions(factors)))
        correlation[: len(self.correlation), : len(self.correlation)] = self.correlation
        loadings = [*self.loadings, *model.loading_rows()[0][1:]]
        terms: dict[str, Any] = {
            "loadings": [one if isinstance(one, Profile) else float(one) for one in loadings],
            "correlation": correlation.tolist() if len(self.correlation) > 1 else None,
            "calendar": model.calendar,
        }
        if isinstance(model, RegimeModel):
            assert model.levels is not None
            slow = model.levels[0] / (model.levels[0] @ long_run(torch.tensor(model.transitions, dtype=torch.float64)))
            terms["levels"] = [slow.tolist()] * len(self.factors) + model.levels[1:].tolist()
            terms |= {"transitions": model.transitions, "probabilities": model.probabilities}
        return type(model)(factors, model.forward_curve, model.rate, model.form, 0.0, model.valuation_date, **terms)
