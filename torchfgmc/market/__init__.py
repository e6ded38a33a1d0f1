"""Market models: prices built from factors and a forward curve."""

from torchfgmc.market.curves import ForwardCurve, QuotedCurve, RateCurve, ShapedCurve
from torchfgmc.market.dynamics import Dynamics
from torchfgmc.market.model import MarketModel
from torchfgmc.market.multi_commodity import MultiCommodityModel
from torchfgmc.market.paths import MarketPaths
from torchfgmc.market.spot_model import SpotModel
from torchfgmc.market.underlyings import Forward, Future, Spot, Underlying

__all__ = [
    "Dynamics",
    "Forward",
    "ForwardCurve",
    "Future",
    "MarketModel",
    "MarketPaths",
    "MultiCommodityModel",
    "QuotedCurve",
    "RateCurve",
    "ShapedCurve",
    "Spot",
    "SpotModel",
    "Underlying",
]
