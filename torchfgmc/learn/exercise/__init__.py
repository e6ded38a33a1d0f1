"""Neural operation of swings, storages, batteries and plants."""

from torchfgmc.learn.exercise.policy import ExercisePolicy

__all__ = ["ExercisePolicy"]
