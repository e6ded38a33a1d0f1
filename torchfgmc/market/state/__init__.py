"""A model's state: blocks of factors, each on one clock, and the copula that ties them."""

from torchfgmc.market.state.blocks import Block, DailyBlock, RegimeBlock
from torchfgmc.market.state.joined import JoinedSampler, Ties

__all__ = ["Block", "DailyBlock", "JoinedSampler", "RegimeBlock", "Ties"]
