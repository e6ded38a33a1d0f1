"""Market models: prices built from factors and a forward curve."""

from torchfgmc.market.curves import ForwardCurve, QuotedCurve, RateCurve, ShapedCurve
from torchfgmc.market.day_ahead import DayAheadModel
from torchfgmc.market.dynamics import Dynamics
from torchfgmc.market.indices import MonthlyIndex
from torchfgmc.market.joint_model import JointModel
from torchfgmc.market.model import MarketModel
from torchfgmc.market.multi_commodity import MultiCommodityModel
from torchfgmc.market.paths import MarketPaths
from torchfgmc.market.regime_model import RegimeModel
from torchfgmc.market.spot_model import SpotModel
from torchfgmc.market.stack import Stack
from torchfgmc.market.underlyings import Forward, Future, Spot, Underlying

__all__ = [
    "DayAheadModel",
    "Dynamics",
    "Forward",
    "ForwardCurve",
    "Future",
    "JointModel",
    "MarketModel",
    "MarketPaths",
    "MonthlyIndex",
    "MultiCommodityModel",
    "QuotedCurve",
    "RateCurve",
    "RegimeModel",
    "ShapedCurve",
    "Spot",
    "SpotModel",
    "Stack",
    "Underlying",
]
