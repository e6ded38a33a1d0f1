"""Contracts whose holder chooses a volume at each date."""

from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.storage import Storage
from torchfgmc.contracts.exercise.swing import Swing

__all__ = ["ExerciseContract", "Storage", "Swing"]
