"""DataModules of paths: simulated as they are needed, or a user's own."""

from torchfgmc.learn.data.base import STREAMS, NumberedDataModule
from torchfgmc.learn.data.simulated import PathDataModule
from torchfgmc.learn.data.stored import PriceDataModule

__all__ = ["STREAMS", "NumberedDataModule", "PathDataModule", "PriceDataModule"]
