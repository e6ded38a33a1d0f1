"""Contracts: terms and payoffs, with no paths, model or engine."""

from torchfgmc.contracts.base import Contract, Option, PathContract
from torchfgmc.contracts.book import Book
from torchfgmc.contracts.custom import CustomPayoff
from torchfgmc.contracts.discontinuous import Barrier, Digital
from torchfgmc.contracts.index import Declarations, LinearIndex
from torchfgmc.contracts.options import Asian, European, OptionStrip
from torchfgmc.contracts.ppa import PPA
from torchfgmc.contracts.spreads import CalendarSpread, SparkSpread, Spread
from torchfgmc.contracts.swap import Swap

__all__ = [
    "PPA",
    "Asian",
    "Barrier",
    "Book",
    "CalendarSpread",
    "Contract",
    "CustomPayoff",
    "Declarations",
    "Digital",
    "European",
    "LinearIndex",
    "Option",
    "OptionStrip",
    "PathContract",
    "SparkSpread",
    "Spread",
    "Swap",
]
