"""Risk measures of a sample of losses. Those with a threshold solve for it in each batch, so none has parameters."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, check_choice

Objective = Literal["variance", "expected_shortfall", "entropic", "soft_entropic"]

_SOFT_FROM = 2.0  # losses beyond this many times 1 / risk_aversion are weighed linearly


def shortfall_terms(losses: Tensor, level: float) -> Tensor:
    """Terms whose mean is the expected shortfall, and whose spread gives its standard error."""
    threshold = losses.detach().kthvalue(math.ceil(level * len(losses))).values
    return threshold + torch.relu(losses - threshold) / (1 - level)


def entropic(losses: Tensor, aversion: float) -> Tensor:
    return (torch.logsumexp(aversion * losses, 0) - math.log(len(losses))) / aversion


def soft_entropic(losses: Tensor, aversion: float) -> Tensor:
    """The optimised certainty equivalent of an exponential continued as a straight line: finite if the mean is."""
    scaled = aversion * losses
    with torch.no_grad():
        low, high = scaled.min(), scaled.max()
        for _ in range(40):
            middle = (low + high) / 2
            too_low = torch.exp((scaled - middle).clamp(max=_SOFT_FROM)).mean() > 1
            low = torch.where(too_low, middle, low)
            high = torch.where(too_low, high, middle)
    excess = scaled - middle
    penalty = torch.expm1(excess.clamp(max=_SOFT_FROM)) + math.exp(_SOFT_FROM) * torch.relu(excess - _SOFT_FROM)
    return (middle + penalty.mean()) / aversion


def risk_measure(objective: Objective, level: float, risk_aversion: float) -> Callable[[Tensor], Tensor]:
    as_finite("level", level, constraints.half_open_interval(0.5, 1.0))
    as_finite("risk_aversion", risk_aversion, constraints.positive)
    measures: dict[str, Callable[[Tensor], Tensor]] = {
        "variance": torch.var,
        "expected_shortfall": lambda losses: shortfall_terms(losses, level).mean(),
        "entropic": partial(entropic, aversion=risk_aversion),
        "soft_entropic": partial(soft_entropic, aversion=risk_aversion),
    }
    check_choice("objective", objective, list(measures))
    return measures[objective]
