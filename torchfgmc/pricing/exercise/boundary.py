"""The spot prices at which a decision changes."""

import torch
from torch import Tensor

from torchfgmc.contracts.control import locate
from torchfgmc.pricing.exercise.volumes import VolumeGrid

_MOST_LEVELS = 101


def ray(mean: Tensor, variance: Tensor, share: Tensor) -> Tensor:
    """``[points, factors]``: from 5 standard deviations below to 5 above, of the shock ``states @ share``."""
    deviations = torch.sinh(torch.linspace(-2.3, 2.3, 33, dtype=mean.dtype, device=mean.device))
    return mean + deviations[:, None] * share * variance / (share**2 * variance).sum().sqrt().clamp(min=1e-150)


class Boundary:
    """Collects, date by date, the spot at which a small move breaks even: NaN where there is no choice or no such spot.

    Attributes:
        prices: ``[times, levels]`` for each kind of decision.
    """

    def __init__(self, grid: VolumeGrid) -> None:
        self._grid, self.levels = grid, grid.levels[:: (len(grid.levels) - 1) // _MOST_LEVELS + 1]
        shape = len(grid.terms), len(self.levels)
        self.prices = {name: self.levels.new_full(shape, torch.nan) for name in grid.terms.triggers}

    def record(self, t: int, spot: Tensor, later: Tensor) -> None:
        """From increasing ``spot [points]``, and the next nodes' value ``[nodes, points]`` in money of time ``t``."""
        terms, levels, slack = self._grid.terms, self.levels, self._grid.terms.slack
        low, high = terms.reach(t, levels)
        can_stay = (levels > torch.maximum(low, terms.lower[t]) - slack) & (
            levels < torch.minimum(high, terms.upper[t]) + slack
        )
        moved = [(levels + side * self._grid.step).clamp(low, high) for side in terms.triggers.values()]
        targets = torch.stack([levels, *moved])
        left, right, share = locate(self._grid.nodes[t + 1], targets)
        exposure, fixed = terms.flows(t, levels, targets)
        worth = later.index_select(0, left.flatten()).lerp_(later.index_select(0, right.flatten()), share.view(-1, 1))
        worth = worth.view(*targets.shape, -1).addcmul_(exposure[..., None], spot).add_(fixed[..., None])
        gain = worth[1:] - worth[0]
        crosses = (gain > 0).diff()
        centrality = len(spot) - (torch.arange(len(spot) - 1, device=spot.device) - len(spot) // 2).abs()
        found, at = (crosses * centrality.to(torch.uint8)).max(-1, keepdim=True)
        before, after = gain.gather(-1, at), gain.gather(-1, at + 1)
        price = torch.lerp(spot[at], spot[at + 1], before / (before - after))[..., 0]
        is_real = (found[..., 0] > 0) & can_stay & ((targets[1:] - levels).abs() > slack)
        for prices, row in zip(self.prices.values(), torch.where(is_real, price, torch.nan), strict=True):
            prices[t] = row
