"""Price histories and forward curves from CSV and xlsx files, as publishers and spreadsheets write them."""

from torchfgmc.io.reading.curves import read_forward_curve
from torchfgmc.io.reading.prices import read_prices

__all__ = ["read_forward_curve", "read_prices"]
