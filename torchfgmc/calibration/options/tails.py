"""Coordinates in which every point has a finite forward.

The quotes often ask for an upper tail about as heavy as a finite forward allows. In a law's own parameters that limit
is a curved wall, against which a search stalls. So the search moves the tail rates, with the upper one in units of the
factor's largest loading, and the limit is then a side of its box.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchfgmc.calibration.coordinates import Coordinate, SearchBox
from torchfgmc.calibration.families import parameters
from torchfgmc.calibration.options.space import Space
from torchfgmc.market import MarketModel
from torchfgmc.market.factor_model import FactorModel
from torchfgmc.market.links import LINKS
from torchfgmc.processes import OUNTS

HEAVIEST = 1.05  # the least p_plus, over the largest loading
_LIGHTEST = 1e4


class _Swap(NamedTuple):
    """A factor, and the positions of the coordinates that stand for its two tail rates."""

    factor: int
    prefix: str
    upper: int
    lower: int | None  # None for a tempered stable law, whose beta_n may stay as it is


class TailChart:
    """The ``box`` of a space, with tail rates in place of the parameters that set them, where those are free."""

    def __init__(self, space: Space, model: MarketModel, bounded: Collection[str], heaviest: float = HEAVIEST) -> None:
        self._space, self._swaps = space, []
        coordinates = list(space.box.coordinates)
        free = {name: i for i, name in enumerate(space.box.names) if name not in bounded}
        has_limit = isinstance(model, FactorModel) and LINKS[model.form].least_tail_rate(1.0) > 0
        for i, prefix in enumerate(model.factor_prefixes() if has_limit else ()):
            p_minus, p_plus = (rate.item() for rate in model.factors[i].strip)
            if {prefix + "kappa", prefix + "theta"} <= free.keys():
                swap = _Swap(i, prefix, free[prefix + "kappa"], free[prefix + "theta"])
                coordinates[free[prefix + "theta"]] = Coordinate.within(prefix + "theta", p_minus, 0.0)
            elif prefix + "beta_p" in free:
                swap = _Swap(i, prefix, free[prefix + "beta_p"], None)
            else:
                continue
            room = p_plus / _largest_loading(model, i)
            coordinates[swap.upper] = Coordinate(coordinates[swap.upper].name, room, heaviest, max(_LIGHTEST, room))
            self._swaps.append(swap)
        self.box = SearchBox(coordinates)

    def own_point(self, point: np.ndarray) -> np.ndarray:
        """The same model, as a point of the space."""
        own = point.copy()
        model = self._space.model_at(point, validate=False)
        values = model.named_parameters()
        for factor, prefix, upper, lower in self._swaps:
            p_plus = math.exp(point[upper]) * _largest_loading(model, factor)
            if lower is None:
                own[upper] = math.log(p_plus)
                continue
            rest = {
                "b": 1.0,
                "alpha": values[prefix + "alpha"].item(),
                "variance": values[prefix + "sigma"].item() ** 2,
            }
            law = parameters(OUNTS, rest | {"p_plus": p_plus, "p_minus": math.exp(point[lower])})
            own[upper] = law["kappa"].log().item()
            own[lower] = law["theta"].item()
        return own


def _largest_loading(model: MarketModel, factor: int) -> float:
    loadings = [row[factor] for row in model.loading_rows()]
    sizes = [max(map(abs, [one] if isinstance(one, Tensor) else one.extremes())).item() for one in loadings]
    return max(sizes) or 1.0
