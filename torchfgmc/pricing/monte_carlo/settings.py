"""The choices of one Monte Carlo run."""

import math
from typing import NamedTuple

from torchfgmc.inversion.interface import Method
from torchfgmc.sampling.backends import Backend


class Settings(NamedTuple):
    """As ``MonteCarlo`` describes them, with a seed that every rank agrees on. Without Sobol there is 1 replicate."""

    seed: int
    antithetic: bool
    sobol: bool
    replicates: int
    control_variate: bool
    chunk_size: int | None
    backend: Backend
    tolerance: float
    method: Method | None
    distributed: bool

    def paths_each(self, n_paths: float, groups: int) -> int:
        """The paths in each of some groups, for at least that many in all."""
        each = max(math.ceil(n_paths / groups), 2)
        if self.sobol:
            return 1 << (each - 1).bit_length()
        return each + each % 2 if self.antithetic else each
