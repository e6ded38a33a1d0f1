"""Fitting a model to a price history."""

from torchfgmc.calibration.history.fitting import calibrate, compare_families
from torchfgmc.calibration.history.result import HistoryFit
from torchfgmc.calibration.history.sample import sample_prices

__all__ = ["HistoryFit", "calibrate", "compare_families", "sample_prices"]
