"""Prices from the characteristic function."""

from torchfgmc.pricing.fourier.engine import Fourier, obstacle

__all__ = ["Fourier", "obstacle"]
