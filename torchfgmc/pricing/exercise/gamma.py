"""The gamma of a contract with decisions."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfgmc.market import MarketModel
from torchfgmc.pricing.bumps import shifted_curve
from torchfgmc.pricing.exercise.prices import PriceReader
from torchfgmc.pricing.exercise.problem import ExerciseProblem

_SHIFT = 0.01  # of the mean forward


def gammas(problem: ExerciseProblem, delta: Callable[[MarketModel, int], Tensor], n_groups: int) -> list[Tensor]:
    """``[groups, 1]`` for each curve: the change in ``delta(model, commodity)``, whose policy is found anew."""
    model = problem.model
    assert model is not None
    used = PriceReader(model.prepare(validate=False), problem.terms).commodities
    found = []
    for commodity, curve in enumerate(model.curves):
        change = curve.prices.new_zeros(n_groups)
        if commodity in used:
            shift = _SHIFT * problem.forward[:, used.index(commodity)].abs().mean().clamp(min=1e-6)
            shift = torch.minimum(shift, (curve.prices.min() - problem.links[used.index(commodity)].floor) / 4)
            up, down = (delta(shifted_curve(model, commodity, sign * shift), commodity) for sign in (1, -1))
            change = (up - down) / (2 * shift)
        found.append(change[:, None])
    return found
