"""Neural exercise of swing and storage contracts."""

from torchfgmc.learn.exercise.policy import ExercisePolicy

__all__ = ["ExercisePolicy"]
