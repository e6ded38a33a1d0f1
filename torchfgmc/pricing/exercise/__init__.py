"""Engines for contracts with decisions."""

from torchfgmc.pricing.exercise.day_ahead import DayAheadMonteCarlo
from torchfgmc.pricing.exercise.dispatch import Dispatch, dispatch
from torchfgmc.pricing.exercise.dynamic import DynamicProgramming
from torchfgmc.pricing.exercise.least_squares import LeastSquaresMonteCarlo
from torchfgmc.pricing.exercise.result import Bounds, ExerciseResult

__all__ = [
    "Bounds",
    "DayAheadMonteCarlo",
    "Dispatch",
    "DynamicProgramming",
    "ExerciseResult",
    "LeastSquaresMonteCarlo",
    "dispatch",
]
