"""Engines, and what they give: prices, Greeks and risk."""

from torchfgmc.pricing.black import black76, implied_volatility
from torchfgmc.pricing.defaults import price
from torchfgmc.pricing.engine import BookResult, Engine, PriceResult
from torchfgmc.pricing.fourier import Fourier
from torchfgmc.pricing.monte_carlo import MonteCarlo
from torchfgmc.pricing.ppa_result import PPAResult
from torchfgmc.pricing.sensitivities import Greeks, greeks
from torchfgmc.pricing.settlement import Settlement
from torchfgmc.pricing.tail_risk import Risk, risk

__all__ = [
    "BookResult",
    "Engine",
    "Fourier",
    "Greeks",
    "MonteCarlo",
    "PPAResult",
    "PriceResult",
    "Risk",
    "Settlement",
    "black76",
    "greeks",
    "implied_volatility",
    "price",
    "risk",
]
