"""From a fit's standard errors to ranges of its model's parameters."""

import math
from collections.abc import Mapping

import pandas as pd
from torch.distributions import constraints

from torchfgmc._common.checks import as_number
from torchfgmc.market import MarketModel

_WIDEST = 3.0  # a positive parameter's range is at most this many times its value, either way


def ranges_of(
    model: MarketModel, parameters: pd.DataFrame, width: float, renamed: Mapping[str, str] | None = None
) -> dict[str, list[float]]:
    """``renamed`` has the model's name for a fitted one. A fitted variance stands for the model's sigma."""
    width = as_number("width", width, constraints.positive)
    values = model.named_parameters()
    found = {}
    limits = model.named_constraints()
    for fitted, (estimate, error) in parameters[["estimate", "stderr"]].dropna().iterrows():
        name = (renamed or {}).get(fitted, fitted)
        if name not in values or values[name].ndim:
            continue
        value = values[name].item()
        lowest = getattr(limits[name], "lower_bound", -math.inf)
        if lowest == 0 and value > 0 and estimate > 0:
            ratio = min(math.exp(min(width * error / estimate / (1 + fitted.endswith("variance")), 9)), _WIDEST)
            found[name] = [value / ratio, value * ratio]
        else:
            highest = getattr(limits[name], "upper_bound", math.inf)
            found[name] = [max(value - width * error, lowest), min(value + width * error, highest)]
    return found
