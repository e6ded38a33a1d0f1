"""Curves of forward prices and of interest rates."""

from torchfgmc.market.curves.coercion import as_curve, as_rate, zone_of
from torchfgmc.market.curves.forward import ForwardCurve, QuotedCurve
from torchfgmc.market.curves.rates import RateCurve
from torchfgmc.market.curves.shaped import ShapedCurve

__all__ = ["ForwardCurve", "QuotedCurve", "RateCurve", "ShapedCurve", "as_curve", "as_rate", "zone_of"]
