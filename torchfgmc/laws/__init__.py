"""Infinitely divisible laws: the drivers, or the stationary laws, of OU processes."""

from torchfgmc.laws.base import Law, TailRates
from torchfgmc.laws.gaussian import Gaussian
from torchfgmc.laws.normal_tempered_stable import NormalTemperedStable
from torchfgmc.laws.tempered_stable import TemperedStable

__all__ = ["Gaussian", "Law", "NormalTemperedStable", "TailRates", "TemperedStable"]
