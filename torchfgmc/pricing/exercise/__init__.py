"""Engines for swing and storage contracts."""

from torchfgmc.pricing.exercise.dynamic import DynamicProgramming
from torchfgmc.pricing.exercise.least_squares import LeastSquaresMonteCarlo
from torchfgmc.pricing.exercise.result import ExerciseResult

__all__ = ["DynamicProgramming", "ExerciseResult", "LeastSquaresMonteCarlo"]
