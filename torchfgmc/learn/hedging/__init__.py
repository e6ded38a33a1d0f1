"""Deep hedging."""

from torchfgmc.learn.hedging.hedger import Hedger

__all__ = ["Hedger"]
