"""Base prices from a batch that has each hour's spot."""

from torch import Tensor, nn

from torchfgmc.calendars.grids import positions_in
from torchfgmc.learn.base import keep
from torchfgmc.market.days import MeanObservation


class DayMeans(nn.Module):
    """From ``[paths, grid]`` to ``[paths, days]``."""

    columns: Tensor
    weights: Tensor

    def __init__(self, days: MeanObservation, grid: Tensor) -> None:
        super().__init__()
        keep(self, columns=positions_in(grid, days.maturities), weights=days.weights)

    def forward(self, spot: Tensor) -> Tensor:
        return (spot[:, self.columns] * self.weights.to(spot)).sum(-1)

    def by_hour(self, weights: Tensor) -> Tensor:
        """Weights ``[..., days]``, shared out over each day's hours."""
        return (weights[..., None] * self.weights.to(weights)).flatten(-2)
