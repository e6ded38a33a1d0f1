"""The stack form: a slow level times an increasing map of a score, which is a weighted sum of factors."""

from torchfgmc.market.stack.stack import Stack

__all__ = ["Stack"]
