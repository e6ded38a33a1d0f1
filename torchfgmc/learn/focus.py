"""The part of a model that bears on some of its prices."""

import warnings
from collections.abc import Iterable

from torch import Tensor

from torchfgmc.calendars.grids import SAME_TIME
from torchfgmc.market import Dynamics
from torchfgmc.market.factor_dynamics import FactorDynamics, narrowed
from torchfgmc.market.links import scaled_columns


class Focus:
    """Batches have the whole model's factors and spots. A network needs only those of the models that it trades on.

    Attributes:
        dynamics: With that part of the state alone.
        commodities: The positions of those that depend on nothing else.
    """

    def __init__(self, whole: Dynamics, names: Iterable[str | None]) -> None:
        names = list(names)
        self.dynamics = part = narrowed(whole, names)
        self._n_whole = whole.n_states
        self._states = part.numbers if isinstance(part, FactorDynamics) and part is not whole else None
        self.commodities = [
            position
            for position, series in enumerate(whole.series)
            if narrowed(whole, [*names, series.name]).n_states == part.n_states
        ]

    def warn_of_foresight(self, times: Tensor) -> None:
        """A daily model takes at midnight the step that is tied to the day's move of one that moves at all times."""
        part = self.dynamics
        if not isinstance(part, FactorDynamics) or part.ties is None:
            return
        clocks = {block.is_daily for block in part.blocks if set(block.numbers) & set(part.ties.numbers)}
        within_a_day = times[times - part.timeline.day_starts(times).clamp(min=0) > SAME_TIME]
        if len(clocks) > 1 and len(within_a_day) and part.ties.correlation.triu(1).any():
            warnings.warn(
                f"The hedge trades at {part.timeline.describe(within_a_day[0].item())}, when the model that moves at "
                "all times foretells the daily model's next step. It may learn a gain that no market offers. Trade at "
                "midnights, which is what dates mean.",
                RuntimeWarning,
                stacklevel=4,
            )

    def states(self, factors: Tensor) -> Tensor:
        """Of the whole model's, along the last dimension."""
        return factors[..., : self._n_whole] if self._states is None else factors[..., self._states]

    def scaled_spots(self, spot: Tensor) -> Tensor:
        """``[paths, times, commodities]``, as logs in the log form, from a batch's."""
        series = self.dynamics.series
        spots = spot.reshape(*spot.shape[:2], -1)
        spots = spots if len(self.commodities) == len(series) else spots[..., self.commodities]
        return scaled_columns([series[position].link for position in self.commodities], spots)
