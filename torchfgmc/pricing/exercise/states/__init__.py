"""A control problem's states as a grid, the moves between them, and the search for the best. It loads Numba."""

from torchfgmc.contracts.control import CommitmentProblem, ControlProblem, LevelProblem
from torchfgmc.pricing.exercise.states.commitment import CommitmentGrid
from torchfgmc.pricing.exercise.states.grid import StateGrid
from torchfgmc.pricing.exercise.states.levels import LevelGrid

_GRIDS = {LevelProblem: LevelGrid, CommitmentProblem: CommitmentGrid}


def grid_of(terms: ControlProblem, size: int, is_for_known_prices: bool = False) -> StateGrid:
    """An exact grid if a small one exists, and else one of about ``size`` levels."""
    if terms.site is not None:
        raise ValueError(
            "A battery beside a plant can only be planned a whole day at a time, on prices or their forecast. Use "
            "dispatch, price, or backtest_asset with 'hindsight', 'forecast' or a function."
        )
    return _GRIDS[type(terms)](terms, size, is_for_known_prices)
