"""Why a position's value changed between two marks."""

from torchfgmc.pricing.explanation.causes import explain
from torchfgmc.pricing.explanation.result import Explanation

__all__ = ["Explanation", "explain"]
