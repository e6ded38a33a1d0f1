"""Contracts whose holder chooses a volume at each date."""

from torchfgmc.contracts.exercise.base import ExerciseContract
from torchfgmc.contracts.exercise.battery import Battery
from torchfgmc.contracts.exercise.plant import PowerPlant
from torchfgmc.contracts.exercise.storage import Storage
from torchfgmc.contracts.exercise.swing import Swing

__all__ = ["Battery", "ExerciseContract", "PowerPlant", "Storage", "Swing"]
