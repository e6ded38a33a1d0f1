"""Prices, output and forward curves from files, as publishers and spreadsheets write them."""

from torchfgmc.io.reading.curves import read_forward_curve
from torchfgmc.io.reading.option_quotes import read_option_quotes
from torchfgmc.io.reading.output import read_output
from torchfgmc.io.reading.prices import read_prices
from torchfgmc.io.reading.settlements import read_settlements
from torchfgmc.io.reading.several import read_table

__all__ = ["read_forward_curve", "read_option_quotes", "read_output", "read_prices", "read_settlements", "read_table"]
