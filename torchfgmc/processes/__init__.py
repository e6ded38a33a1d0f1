"""Ornstein-Uhlenbeck processes driven by, or stationary at, a Lévy law."""

from torchfgmc.processes.base import OUProcess
from torchfgmc.processes.factor import Factor
from torchfgmc.processes.families import NTSOU, OUNTS, OUTS, TSOU, GaussianOU
from torchfgmc.processes.innovation import Accuracy, Innovation
from torchfgmc.processes.levy_ou import LevyOU
from torchfgmc.processes.ou_levy import OULevy
from torchfgmc.processes.seasonal import SeasonalOU
from torchfgmc.processes.transition import Transition

__all__ = [
    "NTSOU",
    "OUNTS",
    "OUTS",
    "TSOU",
    "Accuracy",
    "Factor",
    "GaussianOU",
    "Innovation",
    "LevyOU",
    "OULevy",
    "OUProcess",
    "SeasonalOU",
    "Transition",
]
