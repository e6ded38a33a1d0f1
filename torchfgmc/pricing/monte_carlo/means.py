"""Options on a few means of one price, which the CPU's kernel sums as it draws, so that no path is stored."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfgmc.contracts.index import moneyness
from torchfgmc.pricing.valuation import Position, Valuation
from torchfgmc.sampling.program import Readout

_MOST_MEANS, _MOST_COLUMNS = 4, 3  # beyond them, a loop over stored prices is quicker


def is_on_a_mean(position: Position) -> bool:
    """Whether it is one call or put on the arithmetic mean of some fixings, of which there may be just one."""
    index = position.index
    return index is not None and index.is_vanilla and index.weights == (1.0,) and position.discount.shape[-1] == 1


class PayoffsOnMeans:
    """A mean for each position of a valuation. ``readout`` gives their sums of fixings."""

    def __init__(self, positions: Sequence[Position], readout: Readout) -> None:
        self._positions = positions
        sums = readout.level.new_zeros(len(positions), len(readout.done))
        for row, position in zip(sums, positions, strict=True):
            row[position.columns[0][1]] = 1.0
        self.readout = readout._replace(sums=sums)

    @staticmethod
    def of(valuation: Valuation, readout: Readout | None, most_columns: int = _MOST_COLUMNS) -> "PayoffsOnMeans | None":
        """If the valuation is of that kind."""
        positions = valuation.positions
        dynamics = valuation.dynamics
        is_plain = readout is not None and not dynamics.batch_shape and dynamics.path_device.type == "cpu"
        is_small = len(positions) <= _MOST_MEANS and sum(valuation.widths) <= most_columns
        return (
            PayoffsOnMeans(positions, readout)
            if readout and is_plain and is_small and all(map(is_on_a_mean, positions))
            else None
        )

    def payoffs(self, sums: Tensor) -> Tensor:
        """``[paths, columns]``, discounted, from ``[paths, positions]``."""
        columns = []
        for position, total in zip(self._positions, sums.unbind(-1), strict=True):
            index = position.index
            assert index is not None
            mean = (total if index.past is None else total + index.past.sum()) / (
                len(position.fixings.times) + index.n_past
            )
            value = torch.relu(moneyness(mean, index.strike, index.kind)) * position.discount
            columns.append(value if position.parity is None else value + position.parity)
        return columns[0] if len(columns) == 1 else torch.cat(columns, -1)
