"""Power purchase agreements: their terms, their cash, and the output that they are settled on."""

from torchfgmc.contracts.ppa.contract import PPA

__all__ = ["PPA"]
