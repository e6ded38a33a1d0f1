"""The network of a battery that bids."""

import torch
from torch import Tensor, nn
from torch.nn.functional import one_hot

from torchfgmc.learn.base import keep, perceptron
from torchfgmc.learn.clock import YEAR, on_circles

MEMORY = 28  # days
_LAGS = [1], [2], [7], range(1, 8), range(1, MEMORY + 1), range(7, MEMORY + 1, 7)  # each summary is a mean over some
_TABLE_SPEED = 0.1


class DayForecaster(nn.Module):
    """Each day's prices from those of the 28 days before it, the time of day, the weekday and the season.

    It works in units of last week's spread about last week's level, so it serves any level of prices and any date.
    Untrained, it gives the mean of last week's shape and last month's.
    """

    slots: Tensor

    def __init__(self, n_slots: int, width: int, depth: int) -> None:
        super().__init__()
        keep(self, slots=on_circles(torch.arange(n_slots) / n_slots, 1, 1 / 2, 1 / 3))
        n_own = 2 * len(_LAGS) + 4 + 7 + 2
        self.perceptron = perceptron(n_own + self.slots.shape[1], 1, width, depth)
        self.slopes = nn.Parameter(torch.zeros(n_slots, n_own, dtype=torch.float32))

    def forward(self, prices: Tensor, days: Tensor) -> Tensor:
        """``[paths, days, slots]``, from the prices from 28 days before the first of ``days`` to the eve of the last.

        ``days``, ``[paths or 1, days]``, count from 1970.
        """
        prices = prices.to(self.slopes)
        n_days = days.shape[1]

        def mean_over(values: Tensor, lags: range | list[int]) -> Tensor:
            return torch.stack([values[:, MEMORY - lag :][:, :n_days] for lag in lags]).mean(0)

        summaries = torch.stack([mean_over(prices, lags) for lags in _LAGS], -1)
        means = summaries.mean(2, keepdim=True)
        level = means[..., 3:4]
        spreads = (prices - prices.mean(2, keepdim=True)).abs().mean(2, keepdim=True)
        scale = mean_over(spreads, _LAGS[3])[..., None] + 0.01 * level.abs() + 1e-12
        shapes = (summaries - means) / scale
        yesterday = shapes[..., :1]
        of_day = torch.cat([means - level, level], -1) / scale
        neighbours = [yesterday.roll(1, 2), yesterday.roll(-1, 2), yesterday[:, :, -1:]]
        weekday = one_hot(days.long() % 7, 7).to(shapes)
        calendar = torch.cat([weekday, on_circles(days, YEAR).to(shapes)], -1)[:, :, None]

        def joined(parts: list[Tensor]) -> Tensor:
            return torch.cat([part.expand(*shapes.shape[:3], -1) for part in parts], -1)

        own = joined([2 * torch.asinh(joined([shapes, *neighbours, of_day]) / 2), calendar])
        learnt = self.perceptron(joined([own, self.slots]))[..., 0] + _TABLE_SPEED * (own * self.slopes).sum(-1)
        return level[..., 0] + scale[..., 0] * (shapes[..., 3:5].mean(-1) + learnt)


def with_memory(days: Tensor, stand_in: Tensor) -> Tensor:
    """``days [paths, days, slots]`` after 28 more, for which the first week of ``stand_in`` is repeated."""
    earlier = stand_in[:, torch.arange(MEMORY, device=stand_in.device) % 7 % stand_in.shape[1]]
    return torch.cat([earlier.expand(len(days), -1, -1), days], 1)
