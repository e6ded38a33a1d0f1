"""Market models: prices built from factors and a forward curve."""

from torchfgmc.calendars.dates import Schedule, year_fractions
from torchfgmc.market.curve import ForwardCurve, QuotedCurve
from torchfgmc.market.model import MarketModel, MarketPaths
from torchfgmc.market.multi_commodity import MultiCommodityModel
from torchfgmc.market.spot_model import SpotModel
from torchfgmc.market.underlyings import Forward, Future, Spot, Underlying

__all__ = [
    "Forward",
    "ForwardCurve",
    "Future",
    "MarketModel",
    "MarketPaths",
    "MultiCommodityModel",
    "QuotedCurve",
    "Schedule",
    "Spot",
    "SpotModel",
    "Underlying",
    "year_fractions",
]
