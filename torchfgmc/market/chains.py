"""The Markov chain of a model's regimes, as users give it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import constraints

from torchfgmc._common.checks import as_finite, as_real
from torchfgmc._common.parameters import CPU
from torchfgmc.calendars.timeline import DAY
from torchfgmc.processes import Factor

Probabilities = Sequence[float] | Sequence[Sequence[float]] | Tensor

_MOST_REGIMES = 32


class Chain(NamedTuple):
    transitions: Probabilities | None
    probabilities: Probabilities | None  # of today's regime; None for those of the long run

    def _checked(self) -> tuple[Tensor, Tensor]:
        matrix = _as_probabilities("transitions", self.transitions)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) > _MOST_REGIMES:
            raise ValueError(
                f"transitions must be a square matrix of at most {_MOST_REGIMES} regimes, but has shape "
                f"{list(matrix.shape)}."
            )
        if self.probabilities is None:
            return matrix, long_run(matrix)
        today = _as_probabilities("probabilities", self.probabilities)
        if today.shape != matrix.shape[:1]:
            raise ValueError(f"probabilities needs one for each of {len(matrix)} regimes, but got {today.tolist()}.")
        return matrix, today

    def check(self, levels: Tensor | None, factors: Sequence[Factor]) -> None:
        if levels is None or self.transitions is None:
            raise ValueError("Regimes need both levels and transitions. Give the other too, or neither.")
        shape = [len(factors), len(self._checked()[0])]
        found = list(as_real("levels", levels).shape)
        if found[-2:] != shape:
            raise ValueError(f"levels must be [factors, regimes] = {shape}, but has shape {found}.")
        if any(getattr(getattr(factor, "activity", None), "resolution", DAY) < DAY for factor in factors):
            raise ValueError("A RegimeModel steps once a day, so a factor's activity cannot change by the hour.")

    def from_each_regime(self) -> Tensor:
        """The transitions, and a last row for the step from today."""
        matrix, today = self._checked()
        return torch.cat([matrix, (today @ matrix)[None]])

    def after(self, days: int) -> Probabilities | None:
        """The probabilities some days on, with no news. Those of an earlier day are the long run's."""
        if days <= 0:
            return None if days else self.probabilities
        matrix, today = self._checked()
        return (today @ torch.linalg.matrix_power(matrix, days)).clamp(0, 1).tolist()


def long_run(transitions: Tensor) -> Tensor:
    """The probabilities that a chain settles at, from an even start."""
    power = (transitions + torch.eye(len(transitions), dtype=transitions.dtype, device=transitions.device)) / 2
    for _ in range(30):
        power = power @ power
        power = power / power.sum(1, keepdim=True)
    return power.mean(0)


def _as_probabilities(name: str, value: Any) -> Tensor:
    tensor = as_finite(name, value, constraints.unit_interval).to(CPU)
    if tensor.requires_grad:
        raise ValueError(f"{name} requires a gradient, but a path has none in it. Detach it, and bump it instead.")
    if not tensor.ndim or ((tensor.sum(-1) - 1).abs() > 1e-6).any():
        raise ValueError(f"{name} must add up to 1, in each row if it has several, but got {tensor.tolist()!r:.120}.")
    return tensor / tensor.sum(-1, keepdim=True)
