"""Prices as means over paths."""

from torchfgmc.pricing.monte_carlo.engine import MonteCarlo

__all__ = ["MonteCarlo"]
