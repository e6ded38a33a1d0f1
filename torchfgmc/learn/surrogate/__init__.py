"""Networks that price an option over a box of parameters."""

from torchfgmc.learn.surrogate.contract import ContractSurrogate
from torchfgmc.learn.surrogate.labels import SurrogateDataModule
from torchfgmc.learn.surrogate.module import Surrogate

__all__ = ["ContractSurrogate", "Surrogate", "SurrogateDataModule"]
