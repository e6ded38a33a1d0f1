"""Engines for swing and storage contracts."""

from torchfgmc.contracts.exercise import ExerciseContract
from torchfgmc.market import MarketModel
from torchfgmc.pricing.dispatch import default_engine
from torchfgmc.pricing.engine import Engine
from torchfgmc.pricing.exercise.dynamic import DynamicProgramming, obstacle
from torchfgmc.pricing.exercise.least_squares import LeastSquaresMonteCarlo
from torchfgmc.pricing.exercise.result import ExerciseResult

__all__ = ["DynamicProgramming", "ExerciseResult", "LeastSquaresMonteCarlo"]


@default_engine.register
def _default_engine(contract: ExerciseContract, model: MarketModel) -> Engine:
    return LeastSquaresMonteCarlo() if obstacle(model, model._commodity(contract.commodity)) else DynamicProgramming()
