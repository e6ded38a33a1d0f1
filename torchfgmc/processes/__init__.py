"""Ornstein-Uhlenbeck processes driven by, or stationary at, a Lévy law."""

from torchfgmc.processes.base import OUProcess
from torchfgmc.processes.families import NTSOU, OUNTS, OUTS, TSOU, GaussianOU
from torchfgmc.processes.innovation import Accuracy, Innovation
from torchfgmc.processes.levy_ou import LevyOU
from torchfgmc.processes.ou_levy import OULevy

__all__ = ["NTSOU", "OUNTS", "OUTS", "TSOU", "Accuracy", "GaussianOU", "Innovation", "LevyOU", "OULevy", "OUProcess"]
